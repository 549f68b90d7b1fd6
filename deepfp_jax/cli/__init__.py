"""The `deepfp` command: arguments and printing only. JAX loads after the arguments parse."""
