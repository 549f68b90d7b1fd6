"""The loop that runs a method on one problem: take a step, keep the best answer, stop."""
