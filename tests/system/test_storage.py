import pytest

import deepfp_jax as dfp
from deepfp_jax.system import storage


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "r.npz").write_text("earlier")
    with pytest.raises(dfp.InputError, match="No space"), storage.atomic(path) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert [p.read_text() for p in tmp_path.iterdir()] == ["earlier"]
