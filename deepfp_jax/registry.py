"""`algorithms.registry` under the name that users' method files import."""

from deepfp_jax.algorithms.registry import DEFAULT_METHOD, TABLE, canonical, lookup, methods

__all__ = ["DEFAULT_METHOD", "TABLE", "canonical", "lookup", "methods"]
