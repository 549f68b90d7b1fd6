"""Generic CPU kernels in C++, each bound to a fallback in JAX."""
