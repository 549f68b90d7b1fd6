"""Progress bars and messages. They go to standard error; standard output is for results."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from deepfp_jax.errors import printable
from deepfp_jax.system import stopping
from deepfp_jax.system.processes import is_main_process

Advance = Callable[..., None]  # (done, total, note="", compiled=False)
_SECONDS_BETWEEN_LOG_LINES = 30


def say(message: str) -> None:
    if is_main_process():
        print(_as_text(message), file=sys.stderr, flush=True)


def show(result: str) -> None:
    if is_main_process():
        print(_as_text(result), flush=True)


def _as_text(lines: str) -> str:
    return "\n".join(map(printable, lines.split("\n")))


@contextlib.contextmanager
def progress(label: str) -> Iterator[Advance]:
    """A bar with the time left on a terminal, and an occasional line in a log.

    After a step that `compiled`, the estimate starts anew.
    """
    if not (is_main_process() and sys.stderr.isatty()):
        yield _log_lines(label)
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    bar = Progress(*columns, console=Console(stderr=True), transient=True)
    with stopping.tidying(lambda _: bar.stop()), bar:  # The bar hides the cursor.
        task = bar.add_task(escape(printable(label)), total=None)

        def advance(done: int, total: int, note: str = "", compiled: bool = False) -> None:
            if compiled:
                bar.reset(task, completed=done)
            description = escape(printable(f"{label} {note}"))
            bar.update(task, completed=done, total=total, description=description)

        yield advance


def _log_lines(label: str) -> Advance:
    said = time.monotonic()
    since: tuple[float, int] | None = None  # The estimate uses the steps after this one.

    def advance(done: int, total: int, note: str = "", compiled: bool = False) -> None:
        nonlocal said, since
        now = time.monotonic()
        since = (now, done) if compiled or since is None else since
        if now - said >= _SECONDS_BETWEEN_LOG_LINES:
            line = f"{label} {done}/{total}"
            if done > since[1]:
                line += (
                    f", about {(total - done) * (now - since[0]) / (done - since[1]):.0f} s left"
                )
            say(f"{line} {note}".strip())
            said, since = now, (now, done)

    return advance
