"""Generic CPU kernels in C++, each bound to a twin in JAX."""
