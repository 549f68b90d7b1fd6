"""`python -m deepfp_jax` is `deepfp`."""

import sys

from deepfp_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
