"""The same as `deepfp evaluate`."""

import sys

from deepfp_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["evaluate", *sys.argv[1:]]))
