"""Comparisons of methods, their tables and plots, and the experiments of the paper."""
