"""Derivatives of what the solver finds, and designs that follow them."""
