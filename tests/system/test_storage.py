import os

import pytest

import deepfp_jax as dfp
from deepfp_jax.system import storage
from tests.support import TINY_NETWORK


def test_a_failed_write_keeps_the_old_file(tmp_path):
    (path := tmp_path / "r.npz").write_text("earlier")
    with pytest.raises(dfp.InputError, match="No space"), storage.atomic(path) as temporary:
        temporary.write_text("half")
        raise OSError(28, "No space left on device")
    assert [p.read_text() for p in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.parametrize("name", ["g.npz", "g.mat", "g.h5"])
def test_outputs_are_written_through_links_and_keep_their_mode(tmp_path, cli, name):
    (target := tmp_path / "private").touch(0o600)
    (link := tmp_path / name).symlink_to(target)
    cli("generate", "--out", link, "--samples", 2, *TINY_NETWORK)
    assert link.is_symlink()
    assert target.stat().st_mode & 0o777 == 0o600
    assert dfp.load_channels(target).problem.batch_shape == (2,)


def test_a_private_file_is_private_while_it_is_rewritten_and_a_new_one_follows_the_umask(tmp_path):
    (path := tmp_path / "old").touch(0o600)
    with storage.atomic(path) as temporary:
        assert temporary.stat().st_mode & 0o077 == 0
    storage.write_text(tmp_path / "new", "")
    (tmp_path / "plain").touch()
    assert (tmp_path / "new").stat().st_mode == (tmp_path / "plain").stat().st_mode


def test_links_to_no_plain_file(tmp_path):
    (tmp_path / "ahead").symlink_to("later")
    storage.write_text(tmp_path / "ahead", "text")
    assert (tmp_path / "later").read_text() == "text"
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "to pipe").symlink_to("pipe")
    (tmp_path / "loop").symlink_to("loop")
    for name in ("to pipe", "loop"):
        with pytest.raises(dfp.InputError, match="choose another name"):
            storage.write_text(tmp_path / name, "text")


def test_only_the_partial_files_of_dead_writes_are_cleared(tmp_path):
    (tmp_path / ".0123456789ab.partial.npz").touch()
    (tmp_path / ".my.partial.npz").touch()
    with storage.atomic(tmp_path / "slow") as temporary:
        temporary.write_text("slow")
        storage.write_text(tmp_path / "quick", "quick")
    assert {path.name for path in tmp_path.iterdir()} == {".my.partial.npz", "quick", "slow"}


def test_a_lack_of_memory_is_not_called_damage(tmp_path):
    with pytest.raises(MemoryError), storage.reading(tmp_path, "an array"):
        raise MemoryError
