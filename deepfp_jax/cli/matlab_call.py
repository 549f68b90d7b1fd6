"""The answer to one call of the `.m` functions. Errors and warnings go into its reply.

The command `deepfp matlab-call` gives it with no worker, for users' copies of released functions.
"""

import dataclasses
import warnings
from pathlib import Path
from typing import Any, Literal

import numpy as np
from scipy.io import savemat

from deepfp_jax.cli import failures
from deepfp_jax.cli.cluster import Cluster
from deepfp_jax.cli.flags import Positional
from deepfp_jax.errors import InputError
from deepfp_jax.matlab import messages
from deepfp_jax.system import storage


@dataclasses.dataclass(frozen=True)
class Command:
    function: Positional[Literal["precode", "solve"]]
    folder: Positional[Path]
    """It holds request.mat, and gets reply.mat."""

    def run(self) -> None:
        with Cluster().computing():
            answer(self.function, self.folder / "request.mat", self.folder / "reply.mat")


def answer(function: str, request: Path, reply: Path) -> None:
    def as_bytes(message: str) -> np.ndarray:
        """The user knows nothing of the temporary file."""
        message = message.replace(f" in {request}", "").replace(str(request), "the call")
        return np.frombuffer(messages.in_matlab(message).encode(errors="replace"), np.uint8)

    with warnings.catch_warnings(record=True) as caught:
        warnings.filterwarnings("ignore", ".* first at flat index")  # The status's own follows.
        try:
            found = _results(function, request)
        except Exception as error:
            if (line := failures.explain(error)) is None:
                raise
            found = {"error": as_bytes(line)}
    found["warnings"] = np.empty(len(caught), object)
    for place, warning in enumerate(caught):
        found["warnings"][place] = as_bytes(str(warning.message))
    # It need not outlast a crash, and waiting for the disk would take longer than a small solve.
    with storage.writing(reply):
        savemat(partial := reply.with_suffix(".partial"), found, False, oned_as="column")
        partial.replace(reply)


def _results(function: str, request: Path) -> dict[str, Any]:
    from deepfp_jax.matlab import calls

    found = getattr(calls, function)(request)
    if found["beamformers"].nbytes >= storage.MAT_ARRAY_BYTES:
        raise InputError("the beamformers are over 2 GB; pass fewer draws in one call")
    return found
