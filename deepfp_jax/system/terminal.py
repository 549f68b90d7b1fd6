"""Progress bars and messages. They go to standard error; standard output is for results."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from deepfp_jax.system import stopping
from deepfp_jax.system.processes import is_main_process

Advance = Callable[..., None]  # (done, total, note="")
_SECONDS_BETWEEN_LOG_LINES = 30


def say(message: str) -> None:
    if is_main_process():
        print(message, file=sys.stderr, flush=True)


def show(result: str) -> None:
    if is_main_process():
        print(result, flush=True)


@contextlib.contextmanager
def progress(label: str) -> Iterator[Advance]:
    """A bar with the time left on a terminal, and an occasional line in a log."""
    if not (is_main_process() and sys.stderr.isatty()):
        yield _log_lines(label)
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=Console(stderr=True), transient=True)
    with stopping.tidying(lambda _: bar.stop()), bar:  # The bar hides the cursor.
        task = bar.add_task(label, total=None)
        yield lambda done, total, note="": bar.update(
            task, completed=done, total=total, description=f"{label} {note}"
        )


def _log_lines(label: str) -> Advance:
    last: tuple[float, int] | None = None

    def advance(done: int, total: int, note: str = "") -> None:
        nonlocal last
        now = time.monotonic()
        last = last or (now, done)
        if now - last[0] >= _SECONDS_BETWEEN_LOG_LINES and done > last[1]:
            left = (total - done) * (now - last[0]) / (done - last[1])
            say(f"{label} {done}/{total}, about {left:.0f} s left {note}".strip())
            last = (now, done)

    return advance
