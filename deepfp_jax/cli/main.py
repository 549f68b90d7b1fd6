"""Picks the subcommand, and turns errors into one line."""

import dataclasses
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import Any

from deepfp_jax.errors import InputError
from deepfp_jax.system import runtime, terminal

_COMMANDS = {
    "solve": "Find beamformers for the channels in a file.",
    "train": "Train a learned method.",
    "evaluate": "Compare methods on the same channels.",
    "reproduce": "Regenerate the paper's tables and figures.",
    "generate": "Write a scenario's channels to a file.",
}
_USAGE = "\n".join(
    [
        "usage: deepfp COMMAND [--help]\n",
        "Weighted-sum-rate beamformers for the multicell MU-MIMO downlink.\n",
        *(f"  {name:10} {summary}" for name, summary in _COMMANDS.items()),
    ]
)


@dataclasses.dataclass(frozen=True)
class Cluster:
    """Several hosts: run the same command on each, with a shared file system."""

    coordinator: str | None = None
    """HOST:PORT on which process 0 listens."""
    processes: int = 1
    """How many processes take part."""
    process_id: int = 0
    """This one's number, from 0."""

    def start(self) -> None:
        """Takes all local cores, and joins the other processes if there are any."""
        if not 0 <= self.process_id < self.processes:
            raise InputError("--process-id must be from 0 to one less than --processes")
        if (self.processes > 1) != (self.coordinator is not None):
            raise InputError("several hosts need both --coordinator HOST:PORT and --processes N")
        import jax

        if jax.config.values["jax_num_cpu_devices"] < 0:
            runtime.use_all_cores()
        runtime.use_compilation_cache()
        if self.coordinator is not None:
            if not self.coordinator.rpartition(":")[2].isdigit():
                raise InputError(f"--coordinator is {self.coordinator!r}; give HOST:PORT")
            jax.distributed.initialize(
                self.coordinator,
                self.processes,
                self.process_id,
                cluster_detection_method="deactivate",
                coordinator_bind_address=self.coordinator,
            )


def main(arguments: Sequence[str] | None = None) -> int:
    name, *flags = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if name in ("-h", "--help"):
        print(_USAGE)
        return 0
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    try:
        if name not in _COMMANDS:
            raise InputError(f"unknown command {name!r}; choose from {', '.join(_COMMANDS)}")
        command = _parse(name, flags)
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: terminal.say(f"warning: {message}")
            command.run()
    except InputError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("out of memory; use fewer or smaller problems")
    except OSError as error:
        return _fail(f"{error}; check the path, its permissions and the free space")
    except KeyboardInterrupt:
        terminal.say("interrupted")
        return 130
    return 0


def _parse(name: str, flags: list[str]) -> Any:
    import tyro

    command = import_module(f"deepfp_jax.cli.{name}").Command
    return tyro.cli(
        command,
        args=flags,
        prog=f"deepfp {name}",
        description=_COMMANDS[name],
        config=(tyro.conf.OmitArgPrefixes, tyro.conf.DisallowNone, tyro.conf.FlagCreatePairsOff),
    )


def _fail(message: str) -> int:
    print("error:", *message.split("\n"), file=sys.stderr)
    return 1
