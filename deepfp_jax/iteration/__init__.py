"""Solvers of one problem: the loop of steps, and the combinators that make solvers from solvers."""
