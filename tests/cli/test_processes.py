"""Real processes: two on loopback, and kill -9."""

import contextlib
import os
import socket
import subprocess
import sys
import time

import jax
import numpy as np

import deepfp_jax as dfp
from tests.support import ROOT, TINY_RUN, channels

TRAIN = ("train", *TINY_RUN, "--steps", 120, "--validate-every", 20, "--stage", "unsupervised")
PATIENCE = 240


@contextlib.contextmanager
def two_processes(folder, *arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "deepfp_jax", *map(str, arguments), "--processes", "2"]
    environment = {k: v for k, v in os.environ.items() if "proxy" not in k.lower()}
    with (folder / "log").open("a") as log:
        pair = [
            subprocess.Popen(
                [*command, "--coordinator", address, "--process-id", str(number)],
                env=environment | {"JAX_NUM_CPU_DEVICES": "1"},
                cwd=ROOT,
                stdout=log,
                stderr=log,
            )
            for number in range(2)
        ]
    try:
        yield pair
    finally:
        for process in pair:
            process.kill()
            process.wait()


def run_to_the_end(folder, *arguments):
    with two_processes(folder, *arguments) as pair:
        codes = [process.wait(PATIENCE) for process in pair]
    assert codes == [0, 0], (folder / "log").read_text()


def test_two_processes_survive_a_kill_and_train_like_one(tmp_path, cli):
    cli(*TRAIN, "--out", tmp_path / "one")
    out = tmp_path / "two"
    with two_processes(tmp_path, *TRAIN, "--out", out) as pair:
        deadline = time.monotonic() + PATIENCE
        while not (out / "checkpoints" / "20").exists():
            assert pair[0].poll() is None, (tmp_path / "log").read_text()
            assert time.monotonic() < deadline
            time.sleep(0.01)
        pair[1].kill()
    assert not (out / "checkpoints" / "120").exists()
    run_to_the_end(tmp_path, "train", "--resume", "--out", out)
    one, two = (jax.tree.leaves(dfp.load_model(tmp_path / n).params) for n in ("one", "two"))
    for a, b in zip(one, two, strict=True):
        np.testing.assert_allclose(a, b, atol=1e-5)


def test_two_processes_solve_like_one(tmp_path):
    np.save(tmp_path / "h.npy", h := channels(batch=(21,)))
    flags = ("--power", 10, "--noise", 1, "--method", "rzf", "--out", tmp_path / "r.npz")
    run_to_the_end(tmp_path, "solve", tmp_path / "h.npy", *flags)
    wanted = dfp.solve(dfp.Problem(h, 10.0, 1.0), "rzf").wsr
    np.testing.assert_allclose(np.load(tmp_path / "r.npz")["wsr"], wanted, rtol=1e-6)
