"""The process that answers one MATLAB's calls. No JAX here.

The two talk through files, which is the one way that MATLAB and Octave share on every system. They
lie in a folder that only this user may enter:

    alive           Its number rises while the worker runs. Removing it ends the worker.
    pid, log        The worker's process, and what it prints.
    N.request.mat   The arguments of call N, counted from 1.
    N.call          The function's name, a space, MATLAB's folder and a zero byte, written last.
    N.reply.mat     The answer, which appears whole.
"""

import contextlib
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import psutil

from deepfp_jax.errors import InputError
from deepfp_jax.system import stopping

Answer = Callable[[str, Path, Path], None]  # of a function's name, its request and its reply
_BEAT = 0.25  # seconds, as below
_SHORTEST_NAP, _LONGEST_NAP = 1e-4, 0.02


def start(owner: int) -> Path:
    """The folder of a new worker, which ends with the process `owner`."""
    if not psutil.pid_exists(owner):
        raise InputError(f"there is no process {owner}; run deepfp on the same system as MATLAB")
    folder = Path(tempfile.mkdtemp(prefix="deepfp-")).absolute()
    # With -P, no file in MATLAB's folder can stand in for a module.
    command = [sys.executable, "-P", "-m", "deepfp_jax", "matlab-worker", "serve", str(owner)]
    apart: dict[str, Any] = {"start_new_session": True}  # from the Ctrl-C of MATLAB's terminal
    if sys.platform == "win32":
        apart = {"creationflags": subprocess.CREATE_NO_WINDOW | subprocess.CREATE_NEW_PROCESS_GROUP}
    try:
        (folder / "alive").touch()
        with (folder / "log").open("wb") as log:
            streams: dict[str, Any] = {"stdin": subprocess.DEVNULL, "stdout": log, "stderr": log}
            process = subprocess.Popen([*command, str(folder)], **streams, **apart)
        (folder / "pid").write_text(str(process.pid))
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise
    return folder


def is_running(folder: Path) -> bool:
    """Its number may since have gone to another process."""
    try:
        return str(folder) in psutil.Process(int((folder / "pid").read_text())).cmdline()
    except (OSError, psutil.Error):
        return False


@contextlib.contextmanager
def tied_to(owner: int, folder: Path) -> Iterator[None]:
    """Inside, the process ends with `owner`. After an error, the log stays for MATLAB to read."""

    def remove(_: stopping.Stop) -> None:
        if sys.platform == "win32":  # It cannot remove an open file.
            os.closerange(1, 3)
        shutil.rmtree(folder, ignore_errors=True)

    threading.Thread(target=_watch, args=(owner, folder), daemon=True).start()
    with stopping.tidying(remove):
        yield


def serve(folder: Path, answer: Answer) -> None:
    for number in itertools.count(1):
        os.chdir(folder.anchor)  # It keeps none of the user's folders in use.
        request, call, reply = _files(folder, number)
        function, _, place = _wait_for(call).partition(" ")
        with contextlib.suppress(OSError):  # Options may name files.
            os.chdir(place)
        answer(function, request, reply)
        for path in (request, call, *_files(folder, number - 1)):
            with contextlib.suppress(OSError):
                path.unlink()


def _files(folder: Path, number: int) -> list[Path]:
    return [folder / f"{number}.{name}" for name in ("request.mat", "call", "reply.mat")]


def _wait_for(call: Path) -> str:
    """It looks often while MATLAB is in a loop, and seldom once that has ended."""
    began = time.monotonic()
    while True:
        with contextlib.suppress(OSError):
            if (text := call.read_bytes()).endswith(b"\0"):
                return text[:-1].decode(errors="replace")
        time.sleep(min(max((time.monotonic() - began) / 20, _SHORTEST_NAP), _LONGEST_NAP))


def _watch(owner: int, folder: Path) -> None:
    """It ends the process even in the middle of a solve."""
    with contextlib.suppress(OSError, psutil.Error):
        matlab = psutil.Process(owner)
        for beat in itertools.count():
            if not matlab.is_running() or matlab.status() == psutil.STATUS_ZOMBIE:
                break
            with contextlib.suppress(PermissionError), (folder / "alive").open("r+") as file:
                file.write(str(beat))
            time.sleep(_BEAT)
    stopping.stop_now(stopping.Stop(0, "no longer needed", ""))
