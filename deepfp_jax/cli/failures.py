"""The one line that a failure gets."""

from deepfp_jax.errors import InputError, printable
from deepfp_jax.system import shortages


def explain(error: Exception) -> str | None:
    """The cause and the cure, or None for a fault of our own, which keeps its traceback."""
    if isinstance(error, InputError):
        line = str(error)
    elif shortages.lacks_memory(error):
        line = "out of memory; use fewer or smaller problems, or a machine with more"
    elif full := shortages.lacks_disk(error):
        line = f"{full}; free some space, or write elsewhere"
    elif isinstance(error, OSError):
        line = f"{error}; check the path and its permissions"
    else:
        return None
    return printable(" ".join(line.split("\n")))
