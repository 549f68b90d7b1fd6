"""Stops the process at once, on a signal or when another process of the run has stopped.

Python raises KeyboardInterrupt only between bytecodes, so never during a compilation, and drops it
inside a garbage-collector callback. So a thread waits for the signal and ends the process itself.
That is safe because every write already survives `kill -9`.
"""

import contextlib
import os
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from typing import NamedTuple, NoReturn

_SECONDS_TO_TIDY = 1.0


class Stop(NamedTuple):
    status: int
    line: str  # for standard error
    cause: str  # for the other processes
    signalled: bool = False
    relayed: bool = False  # It began in another process.


SIGNALS = {
    signal.SIGINT: Stop(130, "interrupted", "was interrupted", signalled=True),
    signal.SIGTERM: Stop(143, "terminated", "was terminated", signalled=True),
}
_tidiers: list[Callable[[Stop], object]] = []
_stopping = threading.Lock()


@contextlib.contextmanager
def tidying(tidy: Callable[[Stop], object]) -> Iterator[None]:
    """Has `tidy` called, from any thread, if the process is stopped inside the block."""
    _tidiers.append(tidy)
    try:
        yield
    finally:
        _tidiers.remove(tidy)


def stop_now(stop: Stop) -> NoReturn:
    _stopping.acquire()  # Never released: the first reason is the one reported.
    threading.Timer(_SECONDS_TO_TIDY, os._exit, [stop.status]).start()
    try:
        for tidy in _tidiers[::-1]:
            with contextlib.suppress(Exception):
                tidy(stop)
        print(stop.line, file=sys.stderr, flush=True)
    finally:
        os._exit(stop.status)


@contextlib.contextmanager
def on_signals() -> Iterator[None]:
    """Inside the block, Ctrl-C and SIGTERM stop the process, unless they were being ignored."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    inbox, outbox = socket.socketpair()
    outbox.setblocking(False)

    def watch() -> None:
        while number := inbox.recv(1):
            if number[0] in SIGNALS:
                stop_now(SIGNALS[signal.Signals(number[0])])

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    with contextlib.ExitStack() as restore:
        restore.callback(inbox.close)
        restore.callback(watcher.join)
        restore.callback(outbox.close)
        restore.callback(signal.set_wakeup_fd, signal.set_wakeup_fd(outbox.fileno()))
        for number in SIGNALS:
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                restore.callback(signal.signal, number, signal.signal(number, lambda *_: None))
        yield
