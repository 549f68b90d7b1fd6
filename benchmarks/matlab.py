"""The time of calls from Octave, in a loop over draws."""

import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from deepfp_jax import matlab

_CALLS = 200
_SCRIPT = f"""
for draw = 1:{_CALLS}
    H = (randn(4, 8) + 1i * randn(4, 8)) / sqrt(2);
    tic; deepfp_precode(H, 10, 1); fprintf('%g\\n', toc);
end
"""


def first_and_later(rounds: int) -> dict[str, Any]:
    """Each round is a new Octave. One more goes before them, so that programs are on disk."""
    if not (octave := shutil.which("octave")):
        return {"skipped": "Octave is not installed"}
    command = [octave, "--no-gui", "--norc", "--path", str(Path(matlab.__file__).parent)]
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    runs = (
        subprocess.check_output([*command, "--eval", _SCRIPT], env=os.environ | {"PATH": path})
        for _ in range(rounds + 1)
    )
    seconds = np.array([printed.split() for printed in runs][1:], float)
    first, later = seconds[:, 0], np.median(seconds[:, 1:], 1)
    return {
        "first_ms": 1e3 * np.median(first),
        "later_ms": 1e3 * np.median(later),
        "later_mean_ms": 1e3 * seconds[:, 1:].mean(),
        "first_over_later": np.median(first / later),
        "in_the_worst_round": min(first / later),
    }
