"""No run is lost or mistaken for another."""

import shutil
from pathlib import Path

import pytest

import deepfp_jax as dfp
from deepfp_jax.training import run_folder
from tests.support import FIXTURES, TINY_RUN, contents, deepfp, wait_until

NEW = ("train", *TINY_RUN, "--steps", 3)


@pytest.fixture
def run(tmp_path):
    return shutil.copytree(FIXTURES / "run-v1", tmp_path / "run")


def names(folder):
    return sorted(path.name for path in folder.iterdir())


@pytest.mark.slow
def test_overwrite_replaces_the_run_and_nothing_else(run, cli):
    (run / "notes.txt").write_text("mine")
    (run / "model.npz").chmod(0o600)
    cli(*NEW, "--out", run, "--overwrite", "--validate-every", 3)
    assert "--steps 3 " in dfp.load_model(run).command
    assert names(run / "checkpoints") == ["0", "3"]
    assert " ".join(names(run)) == "checkpoints curve.png metrics.csv model.npz notes.txt run.json"
    assert (run / "model.npz").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize("moves", range(6))
def test_a_replacement_that_is_cut_off_leaves_one_whole_run(run, monkeypatch, moves):
    old, draft = contents(run), shutil.copytree(run, run_folder.draft_of(run))
    for path in contents(draft):
        path.write_bytes(b"new")
    left = iter(range(moves))

    def mortal(move):
        def moved(*paths):
            if next(left, None) is None:
                raise KeyboardInterrupt
            return move(*paths)

        return moved

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        for name in ("rename", "replace"):
            patch.setattr(Path, name, mortal(getattr(Path, name)))
        run_folder.adopt_draft(run)
    assert (run / "model.npz").exists()
    with run_folder.claimed(run):
        pass
    assert contents(run) == (dict.fromkeys(old, b"new") if moves else old)


@pytest.mark.slow
def test_linked_checkpoints_are_never_resumed_or_deleted_by_overwrite(run, tmp_path, cli, refusal):
    elsewhere = (run / "checkpoints").rename(tmp_path / "elsewhere")
    (run / "checkpoints").symlink_to(elsewhere)
    before = contents(tmp_path)
    assert "is a link" in refusal(*NEW, "--out", run, "--overwrite")
    assert contents(tmp_path) == before
    shutil.rmtree(elsewhere / "2")
    cli(*NEW, "--out", run, "--overwrite", "--validate-every", 3)
    assert names(elsewhere) == ["0", "3"]


@pytest.mark.slow
def test_a_folder_in_use_is_refused_and_a_killed_run_frees_it(tmp_path, refusal):
    out = tmp_path / "run"
    with deepfp("train", *TINY_RUN, "--steps", 10**6, "--out", out) as first:
        wait_until((out / "run.json").exists, first)
        for mode in ("--resume", "--overwrite"):
            assert "in use" in refusal("train", "--out", out, mode)
    assert "differs" in refusal("train", "--out", out, "--resume", "--steps", 3)
    assert not (out / ".lock").exists()


def test_a_refused_command_leaves_no_folder(tmp_path, refusal):
    refusal("train", "--out", tmp_path / "runs" / "a", "--cells", 0)
    assert names(tmp_path) == []
