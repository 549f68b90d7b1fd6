"""`python -m benchmarks.race COMMIT`: this checkout against an earlier commit, taking turns."""

import contextlib
import importlib.util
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
from typing import Any, NamedTuple

import numpy as np

import deepfp_jax as dfp
from benchmarks import command, crowded, one_cell, sionna_channels
from benchmarks.problems import paper_problems, system_slot
from deepfp_jax.errors import require_choice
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
_SWEPT_ANTENNAS = (8, 16, 32, 64, 128)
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
    """Both sides may keep their bytecode, as an installed package does."""
    ours = ("JAX_COMPILATION_CACHE_DIR", "DEEPFP_CACHE", "PYTHONDONTWRITEBYTECODE")
    inherited = {name: value for name, value in os.environ.items() if name not in ours}
    places = {"PYTHONPATH": package, "XDG_CACHE_HOME": cache, "PYTHONPYCACHEPREFIX": f"{cache}.pyc"}
    return inherited | {name: str(place) for name, place in places.items()}


class Case(NamedTuple):
    name: str
    file: Path
    size: int  # of the first axis
    options: dict[str, Any]


@contextlib.contextmanager
def serving(environment: Side) -> Iterator[Callable[[Case], list]]:
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with subprocess.Popen(_RUNNER, env=environment, **pipes) as process:

        def turn(case: Case) -> list:
            assert process.stdin and process.stdout
            line = json.dumps([str(case.file), case.size, case.options, _SECONDS_PER_TURN])
            print(line, file=process.stdin, flush=True)
            return json.loads(process.stdout.readline())

        yield turn


def first_answer(environment: Side, files: list[Path], empty_cache: bool) -> float:
    if empty_cache:
        shutil.rmtree(environment["XDG_CACHE_HOME"], ignore_errors=True)
    begin = time.perf_counter()
    subprocess.check_call([*_RUNNER, *map(str, files)], env=environment)
    return time.perf_counter() - begin


def _seconds(turn: Callable[[Case], list], case: Case) -> float:
    return turn(case)[0]


def compare(then: Callable[[], float], now: Callable[[], float], rounds: int, unit: float) -> dict:
    """Each side's best round, since other work on the machine only ever adds time."""
    times = np.array([[then(), now()] for _ in range(rounds)])
    before, after = unit * times.min(0)
    return {
        "then": round(before, 2),
        "now": round(after, 2),
        "speed_up": round(before / after, 2),
        "quartiles": [*np.percentile(times[:, 0] / times[:, 1], [25, 50, 75]).round(2)],
    }


def _stored(path: Path, problem: dfp.Problem) -> Path:
    subband = {"subband": problem.subband} if problem.subband else {}
    storage.write_arrays(path, {"channels": problem.channels, **problem.fields, **subband})
    return path


def _paper(folder: Path) -> Iterator[Case]:
    file = _stored(folder / "paper.npz", paper_problems(64))
    for method, batch in _BATCHES.items():
        for count in (1, batch):
            yield Case(f"paper, {method}, batch of {count}", file, count, {"method": method})


def _crowded(folder: Path) -> Iterator[Case]:
    """They are named by cells, users, rx and tx."""
    for shape in _CROWDED:
        name = "x".join(map(str, shape))
        problem = dfp.Problem(crowded.rayleigh(shape, 32, 20, 10), 1.0, 1.0)
        file = _stored(folder / f"{name}.npz", problem)
        yield from (Case(f"{name}, batch of {count}", file, count, {}) for count in (1, 32))


def _matrices(folder: Path, count: int, users: int, tx: int) -> Path:
    arrays = {"H": one_cell.rayleigh(count, users, tx), "power": one_cell.POWER, "noise": 1.0}
    storage.write_arrays(path := folder / f"{count}x{users}x{tx}.npz", arrays)
    return path


def _one_cell(folder: Path) -> Iterator[Case]:
    for users, tx in one_cell.SHAPES:
        file = _matrices(folder, one_cell.BATCH, users, tx)
        for count in (1, one_cell.BATCH):
            yield Case(f"{users} x {tx}, batch of {count}", file, count, {})


def _slots(folder: Path) -> Iterator[Case]:
    """The sectors need the `sionna` extra."""
    system, few = system_slot(), {"links": 8, "iterations": 8}
    file = _stored(folder / "system.npz", system.known)
    yield Case("system", file, 1, {"objective": system.objective} | few)
    if importlib.util.find_spec("sionna"):
        file = _stored(folder / "sectors.npz", sionna_channels.slot(rings=1, seed=1))
        yield Case("21 sectors", file, 8, few)


_GROUPS = {"one-cell": _one_cell, "paper": _paper, "crowded": _crowded, "slots": _slots}


def main(
    commit: str,
    /,
    groups: tuple[str, ...] = (*_GROUPS, "first-answer"),
    rounds: int = 9,
    out: Path = Path("results/benchmarks"),
) -> None:
    """Milliseconds per call, and seconds to a script's end. Keep the machine idle."""
    groups = tuple(require_choice("group", name, [*_GROUPS, "first-answer"]) for name in groups)
    storage.prepare_folder(out)
    report: dict[str, Any] = {"format_version": 2, "machine": machine.describe(), "against": commit}

    def note(name: str, figures: dict) -> None:
        report[name] = figures
        terminal.show(f"{name}: {json.dumps(figures)}")
        storage.write_text(out / "race.json", json.dumps(report, indent=2) + "\n")

    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        sides = side(install(commit, folder), folder / "then"), side(ROOT, folder / "now")
        with serving(sides[0]) as then, serving(sides[1]) as now:
            for case in (x for group in groups if group in _GROUPS for x in _GROUPS[group](folder)):
                change = np.divide(now(case)[1], then(case)[1]) - 1
                before, after = (partial(_seconds, turn, case) for turn in (then, now))
                percent = {"mean": 100 * change.mean(), "largest": 100 * abs(change).max()}
                note(
                    case.name,
                    compare(before, after, rounds, 1e3) | {"rate_change_percent": percent},
                )
        if "first-answer" in groups:
            one = [_stored(folder / "one.npz", paper_problems(1))]
            sweep = [_matrices(folder, 200, 4, tx) for tx in _SWEPT_ANTENNAS]
            scripts = {
                "first answer": (one, True),
                "first answer, run again": (one, False),
                "sweep over antennas": (sweep, True),
            }
            for name, script in scripts.items():
                before, after = (partial(first_answer, s, *script) for s in sides)
                note(name, compare(before, after, max(rounds // 2, 1), 1))


if __name__ == "__main__":
    command.run(main)
