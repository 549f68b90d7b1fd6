"""The same as `deepfp train`."""

import sys

from deepfp_jax.cli.main import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
