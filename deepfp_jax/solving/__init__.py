"""`solve` and `rates`. A problem passes through once: check, plan, scale, run, scale back."""
