import os

import numpy as np

from deepfp_jax.system import compile_cache
from tests.support import channels, deepfp, ending


def test_the_cache_heals_itself_and_stays_bounded(tmp_path):
    np.save(tmp_path / "h.npy", channels())
    folder = tmp_path / "deepfp-jax"

    def solve():
        arguments = ("solve", tmp_path / "h.npy", "--power", 1, "--noise", 1, "--method", "mrt")
        arguments += ("--layout", "native")
        with deepfp(*arguments, XDG_CACHE_HOME=tmp_path, JAX_COMPILATION_CACHE_DIR=None) as process:
            status, _, errors = ending(process)
        assert (status, errors) == (0, [])

    solve()
    entries = list(folder.iterdir())
    for entry in entries:
        os.truncate(entry, 100)
    for age in range(3):
        (old := folder / f"old-{age}-cache").touch()
        os.truncate(old, compile_cache.MAX_BYTES // 2)
        os.utime(old, (1000 - age, 1000 - age))
    solve()
    assert entries
    assert all(entry.stat().st_size > 100 for entry in entries)
    assert set(folder.iterdir()) == {*entries, folder / "old-0-cache"}
