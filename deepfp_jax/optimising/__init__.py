"""`optimise`: a goal that the user writes in JAX, by an augmented Lagrangian."""
