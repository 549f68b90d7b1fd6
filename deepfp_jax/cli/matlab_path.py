"""`deepfp matlab-path`."""

import contextlib
import dataclasses
import os
import shutil
import sys
import sysconfig
from importlib import metadata
from pathlib import Path

from deepfp_jax import matlab
from deepfp_jax.system import terminal


@dataclasses.dataclass(frozen=True)
class Command:
    def run(self) -> None:
        terminal.show(str(Path(matlab.__file__).parent))
        if not _is_read_with_output() and (command := _installed_command()):
            quoted = command.replace("'", "''")
            terminal.say("If the functions cannot find the deepfp command, run this in MATLAB:")
            terminal.say(f"setenv('DEEPFP_COMMAND', '{quoted}')")


def _installed_command() -> str | None:
    """The installer's record has it, wherever the kind of installation put it."""
    files = (file for x in metadata.distributions(name="deepfp-jax") for file in x.files or ())
    recorded = (str(file.locate()) for file in files if file.name in ("deepfp", "deepfp.exe"))
    usual = shutil.which("deepfp", path=sysconfig.get_path("scripts")) or shutil.which("deepfp")
    found = next(recorded, usual)
    return found and os.path.abspath(found)


def _is_read_with_output() -> bool:
    """As by `[~, folder] = system('deepfp matlab-path')`, which must get the folder alone."""
    with contextlib.suppress(OSError):
        is_merged = os.path.sameopenfile(sys.stdout.fileno(), sys.stderr.fileno())
        return is_merged and ("TOOLBOX" in os.environ or not sys.stdout.isatty())  # MATLAB sets it.
    return False
