"""`deepfp inspect`."""

import dataclasses
from pathlib import Path

from deepfp_jax.cli.flags import Positional
from deepfp_jax.files import inspection
from deepfp_jax.system import terminal


@dataclasses.dataclass(frozen=True)
class Command:
    file: Positional[tuple[Path, ...]]
    """NumPy, MATLAB, Octave, HDF5, NetCDF, JSON or text files."""
    variable: str | None = None
    """Show the layouts of this variable, in place of the likeliest."""

    def run(self) -> None:
        terminal.show("\n\n".join(inspection.report(path, self.variable) for path in self.file))
