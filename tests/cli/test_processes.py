"""Two real processes on loopback: they agree with one, and stop together."""

import signal

import chex
import numpy as np
import pytest

import deepfp_jax as dfp
from tests.support import TINY_RUN, channels, ending, two_processes, wait_until

TRAIN = ("train", *TINY_RUN, "--steps", 160, "--validate-every", 40, "--stage", "unsupervised")
SOLVE = ("--power", 10, "--noise", 1, "--method", "rzf")


def run_to_the_end(*arguments, **options):
    with two_processes(*arguments, **options) as pair:
        first, second = map(ending, pair)
    assert (first[0], second) == (0, (0, "", [])), first
    assert "Gloo" not in first[1]


@pytest.mark.slow
def test_a_run_survives_sigterm_and_kill_and_ends_like_one_process(tmp_path, cli):
    cli(*TRAIN, "--out", tmp_path / "one")
    out = tmp_path / "two"
    with two_processes(*TRAIN, "--out", out) as pair:
        wait_until((out / "checkpoints" / "40").exists, pair[0])
        pair[1].send_signal(signal.SIGTERM)
        assert ending(pair[1]) == (143, "", ["terminated"])
        assert ending(pair[0]) == (1, "", ["error: process 1 was terminated"])
    with two_processes("train", "--resume", "--out", out) as pair:
        wait_until((out / "checkpoints" / "80").exists, pair[0])
        pair[0].kill()  # It takes JAX's coordinator with it.
        status, _, (line,) = ending(pair[1])
        assert status == 1
        assert "process 0 ended unexpectedly" in line
    assert not (out / "checkpoints" / "160").exists()
    run_to_the_end("train", "--resume", "--out", out)
    one, two = (dfp.load_model(tmp_path / name).params for name in ("one", "two"))
    chex.assert_trees_all_close(one, two, atol=1e-4)


@pytest.mark.parametrize(("count", "suffix"), [(21, ".npz"), (1, ".npy")])
@pytest.mark.slow
def test_each_process_reads_only_its_share_and_they_solve_like_one(tmp_path, count, suffix):
    h = channels(batch=(count,))
    first = (np.arange(count) < (count + 1) // 2).reshape(-1, 1, 1, 1, 1, 1)
    paths = [tmp_path / f"{number}{suffix}" for number in range(2)]
    for path, own in zip(paths, (first, ~first | (count == 1)), strict=True):
        (np.savez if suffix == ".npz" else np.save)(path, np.where(own, h, np.nan))
    flags = (*SOLVE, "--precision", "double", "--out", tmp_path / "r.npz")
    run_to_the_end("solve", *flags, each=[[path] for path in paths])
    wanted = dfp.solve(dfp.Problem(h, 10.0, 1.0), "rzf", precision="double")
    np.testing.assert_allclose(np.load(tmp_path / "r.npz")["wsr"], wanted.wsr, rtol=1e-12)


@pytest.mark.slow
def test_a_failure_in_one_process_is_named_by_both(tmp_path):
    h = channels(batch=(4,))
    h[3] = np.nan
    np.save(tmp_path / "h.npy", h)
    with two_processes("solve", tmp_path / "h.npy", "--layout", "native", *SOLVE) as pair:
        (status, out, (told,)), (own_status, _, (own,)) = map(ending, pair)
    assert (status, own_status, out) == (1, 1, "")
    assert "index (3, 0" in own
    assert told == own.replace("error:", "error: process 1 failed:")


def test_processes_that_disagree_on_their_number_stop_at_once():
    with two_processes("evaluate", each=[(), ("--processes", 3)]) as pair:
        for status, _, (line,) in map(ending, pair):
            assert status == 1
            assert "same --processes" in line
