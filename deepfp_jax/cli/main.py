"""Picks the subcommand, and turns errors into one line."""

import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from deepfp_jax.cli import failures
from deepfp_jax.errors import require_choice
from deepfp_jax.system import stopping, terminal

_COMMANDS = {
    "solve": "Find beamformers for the channels in a file.",
    "inspect": "Show what a file holds, and the command that solves it.",
    "train": "Train a learned method.",
    "evaluate": "Compare methods on the same channels.",
    "reproduce": "Regenerate the paper's tables and figures.",
    "generate": "Write a scenario's channels to a file.",
    "matlab-path": "Print the folder of the functions for MATLAB and Octave.",
}
_INTERNAL = {
    "matlab-call": "Answer one call of those functions.",
    "matlab-worker": "Start, check or be the process that answers all their calls.",
}
_USAGE = "\n".join(
    [
        "usage: deepfp COMMAND [--help], or deepfp --version\n",
        "Weighted-sum-rate beamformers for the multicell MU-MIMO downlink.\n",
        *(f"  {name:12} {summary}" for name, summary in _COMMANDS.items()),
    ]
)


def main(arguments: Sequence[str] | None = None) -> int:
    name, *flags = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help"):
        print(_USAGE)
        return 0
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        with stopping.on_signals(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: terminal.say(f"warning: {message}")
            if name == "--version":
                _show_version()
            else:
                name = name if name in _INTERNAL else require_choice("command", name, _COMMANDS)
                _parse(name, flags).run()
    except KeyboardInterrupt:
        terminal.say("interrupted")
        return 130
    except Exception as error:
        if (line := failures.explain(error)) is None:
            raise
        # Writes that orbax gave up would each say so at exit.
        warnings.filterwarnings("ignore", "coroutine .* was never awaited")
        print(f"error: {line}", file=sys.stderr)
        return 1
    return 0


def _show_version() -> None:
    from importlib.metadata import version

    print(f"deepfp-jax {version('deepfp-jax')}", flush=True)
    from deepfp_jax.linalg.native import library

    print(f"linear algebra: {library.describe()}")


def _parse(name: str, words: list[str]) -> Any:
    from deepfp_jax.cli import flags

    command = import_module(f"deepfp_jax.cli.{name.replace('-', '_')}").Command
    return flags.parse(command, words, f"deepfp {name}", (_COMMANDS | _INTERNAL)[name])
