"""Lock files that one live process owns. A lock ends with its process, however that dies."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

from deepfp_jax.system import stopping


@contextlib.contextmanager
def claim(path: Path, *guarded: Path, wait: bool = False) -> Iterator[bool]:
    """Locks `path`, and afterwards removes it and the files that it guards.

    Yields False on a file system that has no locks. Raises `TimeoutError` if another process holds
    the lock, unless `wait`.
    """
    import filelock

    def remove(*_: object) -> None:
        for file in (*guarded, path):
            with contextlib.suppress(OSError):
                file.unlink()

    lock = filelock.FileLock(path, blocking=wait)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(lock)
        except TimeoutError:
            raise
        except (OSError, NotImplementedError):
            pass
        stack.callback(remove)
        with stopping.tidying(remove):
            yield lock.is_locked
