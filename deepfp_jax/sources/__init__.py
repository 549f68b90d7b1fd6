"""Numbered problems for training and evaluation, from a scenario or from a file."""
