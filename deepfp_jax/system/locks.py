"""Files that one live process owns. The kernel ends a claim with its process, however that dies."""

import contextlib
import os
import sys
from collections.abc import Iterator
from pathlib import Path

from deepfp_jax.system import stopping


@contextlib.contextmanager
def claim(path: Path, mode: int = 0o666, wait: bool = False) -> Iterator[None]:
    """Makes the file, locks it where the system has locks, and removes it afterwards.

    Raises `BlockingIOError` if another holds it, unless `wait`.
    """

    def remove(*_: object) -> None:
        with contextlib.suppress(OSError):
            path.unlink()

    with contextlib.ExitStack() as stack:
        while True:
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, mode)
            with contextlib.ExitStack() as attempt:
                attempt.callback(os.close, descriptor)
                if not _lock(descriptor, wait):
                    break
                if os.fstat(descriptor).st_nlink:  # Otherwise its last owner has just removed it.
                    stack.push(attempt.pop_all())
                    break
        stack.callback(remove)
        with stopping.tidying(remove):
            yield


def remove_if_abandoned(path: Path) -> None:
    with contextlib.suppress(OSError), path.open("rb+") as file:
        if _lock(file.fileno(), wait=False):
            path.unlink()


def _lock(descriptor: int, wait: bool) -> bool:
    """False where there are no locks: on Windows, and on some network file systems."""
    if sys.platform == "win32":
        return False
    import fcntl

    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except BlockingIOError:
        raise
    except OSError:
        return False
    return True
