"""Ctrl-C, a full disk and too little memory, in real processes."""

import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import deepfp_jax as dfp
from deepfp_jax.files import results
from tests.support import (
    FIXTURES,
    PATIENCE,
    ROOT,
    TINY_NETWORK,
    TINY_RUN,
    channels,
    contents,
    deepfp,
    ending,
    needs_linux,
    wait_until,
)

STUCK = {
    "in a gc callback": "gc.callbacks.append(lambda *_: stuck(time.sleep)); gc.collect()",
    "in native code": "stuck(lambda n: hashlib.pbkdf2_hmac('sha256', b'', b'', n * 10**6))",
}


@pytest.mark.parametrize("where", STUCK)
@pytest.mark.parametrize(("number", "status"), [("SIGINT", 130), ("SIGTERM", 143)])
def test_a_signal_stops_a_command_and_its_partial_file_goes(tmp_path, where, number, status):
    program = f"""
import gc, hashlib, os, signal, sys, threading, time
from deepfp_jax.cli.main import main
from deepfp_jax.scenarios.hexagonal import Scenario
signal.signal(signal.SIGINT, signal.default_int_handler)
def stuck(wait):
    threading.Timer(0.1, os.kill, [os.getpid(), signal.{number}]).start()
    wait(2000)
def draw(*_):
    {STUCK[where]}
Scenario.draw = draw
sys.exit(main(["generate", "--out", "g.h5"]))
"""
    done = subprocess.run(
        [sys.executable, "-c", program], cwd=tmp_path, capture_output=True, timeout=PATIENCE
    )
    assert (done.returncode, len(done.stderr.splitlines())) == (status, 1)
    assert not list(tmp_path.iterdir())


@needs_linux
@pytest.mark.parametrize("replacing", [False, True])
@pytest.mark.slow
def test_the_command_printed_after_an_early_ctrl_c_runs_what_was_asked(tmp_path, cli, replacing):
    out = tmp_path / "a run"
    if replacing:
        shutil.copytree(FIXTURES / "run-v1", out)
    flags = (*TINY_RUN, "--steps", 3, "--out", out, *["--overwrite"] * replacing)
    with deepfp("train", *flags) as process:
        wait_until(lambda: "jaxlib" in Path(f"/proc/{process.pid}/maps").read_text(), process)
        process.send_signal(signal.SIGINT)
        status, _, (advice, last) = ending(process)
    assert (status, last) == (130, "interrupted")
    cli(*shlex.split(advice.removeprefix("To continue: deepfp ")))
    assert "--steps 3 " in dfp.load_model(out).command


@needs_linux
@pytest.mark.slow
def test_a_full_disk_is_one_line_and_the_old_run_stays_whole(tmp_path):
    run = shutil.copytree(FIXTURES / "run-v1", tmp_path / "run")
    shutil.copy(ROOT / "deepfp_jax" / "pretrained" / "deepfp-plus.npz", run / "model.npz")
    before = contents(run)
    flags = ("--out", run, "--init-from", run, "--overwrite", "--method", "deepfp-plus")
    with deepfp("train", *flags, *TINY_NETWORK, limits="-f 8") as process:
        status, _, (line,) = ending(process)
    assert status == 1
    assert "checkpoints/0: File too large; free some space" in line
    # Orbax's threads may outlive its error and leave a draft, which the next command clears.
    assert {p: data for p, data in contents(run).items() if ".draft" not in p.parts} == before


@needs_linux
@pytest.mark.slow
def test_a_problem_too_large_for_memory_is_refused_with_the_cure(tmp_path):
    np.save(tmp_path / "h.npy", np.ones((1, 4000, 1, 4, 64), np.complex64))
    flags = ("--power", 1, "--noise", 1, "--streams", 4)
    with deepfp(
        "solve", tmp_path / "h.npy", "--layout", "native", *flags, limits="-v 6000000"
    ) as process:
        status, _, (line,) = ending(process)
    assert status == 1
    assert "GB of memory" in line
    assert "fewer users or streams" in line


def test_memory_that_runs_out_in_xla_is_one_line(tmp_path, refusal, monkeypatch):
    monkeypatch.setattr(results, "solve", lambda *_, **__: jnp.ones(2**48).block_until_ready())
    np.save(tmp_path / "h.npy", channels())
    assert "out of memory" in refusal("solve", tmp_path / "h.npy", "--power", 1, "--noise", 1)
