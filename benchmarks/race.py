"""`python -m benchmarks.race COMMIT`: this checkout against an earlier commit, taking turns."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import deepfp_jax as dfp
from benchmarks import command, crowded
from benchmarks.problems import paper_problems
from deepfp_jax.system import machine, storage, terminal

ROOT = Path(__file__).parent.parent
_BATCHES = {"deepfp-plus": 64, "deepfp": 64, "wmmse": 8}
_CROWDED = (
    (1, 24, 1, 8),
    (3, 10, 2, 4),
    (7, 16, 2, 8),
    (7, 6, 2, 16),
    (16, 1, 1, 1),
    (1, 128, 1, 64),
)
_SECONDS_PER_TURN = 0.5
_RUNNER = (sys.executable, "-P", str(ROOT / "benchmarks" / "runner.py"))
Side = dict[str, str]  # the environment in which a version runs


def install(commit: str, folder: Path) -> Path:
    """As a user would get it, with its kernels if it has any."""
    archive = subprocess.run(["git", "archive", commit, "--"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"error: git has no commit {commit!r} here; give one from `git log`")
    (source := folder / "source").mkdir()
    subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    subprocess.check_call([*pip, "--no-deps", "--target", str(folder / "installed"), str(source)])
    return folder / "installed"


def side(package: Path, cache: Path) -> Side:
    ours = ("JAX_COMPILATION_CACHE_DIR", "DEEPFP_CACHE")
    inherited = {name: value for name, value in os.environ.items() if name not in ours}
    return inherited | {"PYTHONPATH": str(package), "XDG_CACHE_HOME": str(cache)}


@contextlib.contextmanager
def serving(environment: Side) -> Iterator[Callable[[Path, str, int], list]]:
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(_RUNNER, env=environment, **pipes) as process:

        def turn(file: Path, method: str, count: int) -> list:
            assert process.stdin and process.stdout
            print(
                json.dumps([str(file), method, count, _SECONDS_PER_TURN]),
                file=process.stdin,
                flush=True,
            )
            return json.loads(process.stdout.readline())

        yield turn


def first_answer(environment: Side, file: Path, empty_cache: bool) -> float:
    if empty_cache:
        shutil.rmtree(environment["XDG_CACHE_HOME"], ignore_errors=True)
    begin = time.perf_counter()
    subprocess.check_call([*_RUNNER, str(file)], env=environment)
    return time.perf_counter() - begin


def _seconds(turn: Callable[..., list], case: tuple) -> float:
    return turn(*case)[0]


def compare(then: Callable[[], float], now: Callable[[], float], rounds: int, unit: float) -> dict:
    times = np.array([[then(), now()] for _ in range(rounds)])
    ratios = np.percentile(times[:, 0] / times[:, 1], [25, 50, 75]).round(2)
    before, after = (unit * np.median(times, 0)).round(2)
    return {"then": before, "now": after, "speed_up": ratios[1], "quartiles": [*ratios[::2]]}


def _stored(path: Path, problem: dfp.Problem, count: int) -> Path:
    levels = {"power": problem.power, "noise": problem.noise}
    storage.write_arrays(path, {"channels": problem.channels[:count], **levels})
    return path


def _cases(folder: Path) -> Iterator[tuple[Path, str, int]]:
    """The paper's network, then crowded ones that are named by cells, users, rx and tx."""
    paper = _stored(folder / "paper.npz", paper_problems(64), 64)
    for method, batch in _BATCHES.items():
        yield from ((paper, method, count) for count in (1, batch))
    for shape in _CROWDED:
        problem = dfp.Problem(crowded.rayleigh(shape, 32, 20, 10), 1.0, 1.0)
        file = _stored(folder / f"{'x'.join(map(str, shape))}.npz", problem, 32)
        yield from ((file, "deepfp-plus", count) for count in (1, 32))


def main(commit: str, /, rounds: int = 9, out: Path = Path("results/benchmarks")) -> None:
    """Milliseconds per problem, and seconds to a script's end. Keep the machine idle."""
    storage.prepare_folder(out)
    report: dict[str, Any] = {"format_version": 1, "machine": machine.describe(), "against": commit}

    def note(name: str, figures: dict) -> None:
        report[name] = figures
        terminal.show(f"{name}: {json.dumps(figures)}")
        storage.write_text(out / "race.json", json.dumps(report, indent=2) + "\n")

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sides = side(install(commit, folder), folder / "then"), side(ROOT, folder / "now")
        one = _stored(folder / "one.npz", paper_problems(1), 1)
        with serving(sides[0]) as then, serving(sides[1]) as now:
            for case in _cases(folder):
                change = np.divide(now(*case)[1], then(*case)[1]) - 1
                before, after = (partial(_seconds, turn, case) for turn in (then, now))
                figures = compare(before, after, rounds, 1e3 / case[2])
                percent = {"mean": 100 * change.mean(), "largest": 100 * abs(change).max()}
                note(
                    f"{case[0].stem}, {case[1]}, batch of {case[2]}",
                    figures | {"rate_change_percent": percent},
                )
        for name, empty in (("first answer", True), ("first answer, run again", False)):
            before, after = (partial(first_answer, s, one, empty) for s in sides)
            note(name, compare(before, after, max(rounds // 2, 1), 1))


if __name__ == "__main__":
    command.run(main)
