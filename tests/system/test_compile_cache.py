"""JAX's own cache, which training uses."""

import os
import subprocess
import sys
from pathlib import Path

from deepfp_jax.system import compile_cache

SCRIPT = """
import jax
from deepfp_jax.system import compile_cache
with compile_cache.in_use():
    assert jax.jit(lambda x: x + 1)(1.0) == 2
"""


def test_the_cache_heals_itself_and_stays_bounded(tmp_path):
    folder = tmp_path / "deepfp-jax"
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"], environment["DEEPFP_CACHE"]

    def run():
        done = subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True)
        assert (done.returncode, done.stderr) == (0, b"")

    run()
    entries = list(filter(Path.is_file, folder.iterdir()))  # A GPU adds a folder.
    for entry in entries:
        os.truncate(entry, 100)
    for age in range(3):
        (old := folder / f"old-{age}-cache").touch()
        os.truncate(old, compile_cache.MAX_BYTES // 2)
        os.utime(old, (1000 - age, 1000 - age))
    run()
    assert entries
    assert all(entry.stat().st_size > 100 for entry in entries)
    assert set(filter(Path.is_file, folder.iterdir())) == {*entries, folder / "old-0-cache"}
