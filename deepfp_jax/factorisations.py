"""`linalg.factorisations` under the name that users' method files import."""

from deepfp_jax.linalg.factorisations import divide_by_shifted, eigh, largest_eigenvalue

__all__ = ["divide_by_shifted", "eigh", "largest_eigenvalue"]
