"""Recognises a lack of memory or disk space, in whichever way a library reports it."""

import errno
import os
import re
from collections.abc import Iterator

_MEMORY = re.compile(r"out of memory|bad_alloc|cannot allocate memory|failed to allocate", re.I)
_FULL_DISK = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def lacks_memory(error: BaseException) -> bool:
    return any(isinstance(e, MemoryError) or _MEMORY.search(str(e)) for e in _causes(error))


def lacks_disk(error: BaseException) -> str | None:
    """The system's words for it. HDF5 and tensorstore give them only inside their messages."""
    text = " ".join(map(str, _causes(error)))
    return next((words for words in map(os.strerror, _FULL_DISK) if words in text), None)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__ or error.__context__
