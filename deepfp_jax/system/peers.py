"""A line from every process of a run to process 0, on which they learn that one has stopped.

JAX has none: its collectives wait for a lost process, or end in a crash dump.
"""

import contextlib
import json
import queue
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from deepfp_jax.errors import InputError
from deepfp_jax.system import stopping
from deepfp_jax.system.stopping import Stop

_SECONDS_TO_MEET = 300
_SECONDS_BETWEEN_BEATS = 2
_SECONDS_OF_SILENCE = 20


class _Line:
    """A connection that carries one JSON object per line, and stops this process if it breaks."""

    def __init__(self, connection: socket.socket) -> None:
        connection.settimeout(_SECONDS_OF_SILENCE)
        self._connection, self._reader = connection, connection.makefile("rb")
        self._arrived: queue.Queue[None] = queue.Queue()

    def send(self, **message: Any) -> None:
        with contextlib.suppress(OSError):  # The listener reports a broken line.
            self._connection.sendall(json.dumps(message).encode() + b"\n")

    def receive(self) -> dict[str, Any]:
        return dict(json.loads(self._reader.readline(2**16)))

    def watch(self, peer: int) -> None:
        threading.Thread(target=self._listen, args=[peer], daemon=True).start()
        threading.Thread(target=self._beat, daemon=True).start()

    def wait(self) -> None:
        """Until the other end sends `arrived`."""
        self._arrived.get()

    def _listen(self, peer: int) -> None:
        finished = False
        try:
            while "stop" not in (message := self.receive()):
                if message.get("arrived"):
                    self._arrived.put(None)
                finished = finished or bool(message.get("last"))
            cause = str(message["stop"])
        except TimeoutError:
            cause = f"process {peer} has not answered for {_SECONDS_OF_SILENCE} s; check its host"
        except (OSError, ValueError, TypeError):
            cause = f"process {peer} ended unexpectedly; check its host and its memory"
        if not finished:
            stopping.stop_now(Stop(1, f"error: {cause}", cause, relayed=True))

    def _beat(self) -> None:
        while True:
            time.sleep(_SECONDS_BETWEEN_BEATS)
            self.send()


@contextlib.contextmanager
def together(
    host: str, port: int, count: int, index: int, fail: Callable[[Exception], NoReturn]
) -> Iterator[None]:
    """Enters once all `count` processes have come, and leaves once all are done.

    The port is free again inside the block, for JAX's coordinator. Any error goes to `fail`, whose
    call of `stopping.stop_now` reaches the others.
    """
    lines: list[_Line] = []

    def tell(stop: Stop) -> None:
        for line in lines:
            line.send(stop=stop.cause if stop.relayed else f"process {index} {stop.cause}")

    def meet(last: bool) -> None:
        for line in lines if index == 0 else ():
            line.wait()
        for line in lines:
            line.send(arrived=True, last=last)
        if index != 0:
            lines[0].wait()

    with stopping.tidying(tell):
        try:
            if index == 0:
                _accept_all(host, port, count, lines)
            else:
                lines.append(_call(host, port, count, index))
            meet(last=False)
            yield
            meet(last=True)
        except Exception as error:
            fail(error)


def _accept_all(host: str, port: int, count: int, lines: list[_Line]) -> None:
    missing, deadline = set(range(1, count)), time.monotonic() + _SECONDS_TO_MEET
    try:
        family, _, _, _, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        server = socket.create_server(address, family=family, backlog=count)
    except OSError as error:
        raise InputError(
            f"cannot listen on {host}:{port} ({error.strerror}); give --coordinator a name of "
            "process 0's host, and a free port"
        ) from None
    with server:
        while missing:
            server.settimeout(max(deadline - time.monotonic(), 0.01))
            try:
                line = _Line(server.accept()[0])
            except TimeoutError:
                raise _never_came(min(missing), host, port) from None
            try:
                hello = line.receive()
                peer, theirs = int(hello["index"]), int(hello["count"])
            except (OSError, ValueError, TypeError, KeyError):  # Not one of ours.
                continue
            lines.append(line)
            if theirs != count or peer not in missing:
                raise InputError(
                    f"process {peer} of {theirs} does not fit this run of {count}; give all the "
                    "same --processes, and each its own --process-id"
                )
            missing.remove(peer)
            line.watch(peer)


def _call(host: str, port: int, count: int, index: int) -> _Line:
    deadline = time.monotonic() + _SECONDS_TO_MEET
    while time.monotonic() < deadline:
        try:
            line = _Line(socket.create_connection((host, port), _SECONDS_OF_SILENCE))
        except socket.gaierror:
            raise InputError(f"cannot find the host {host!r}; check --coordinator") from None
        except OSError:
            time.sleep(0.05)
        else:
            line.send(index=index, count=count)
            line.watch(0)
            return line
    raise _never_came(0, host, port)


def _never_came(peer: int, host: str, port: int) -> InputError:
    return InputError(
        f"process {peer} did not come to {host}:{port} in {_SECONDS_TO_MEET} s; start every "
        "process, with the same --coordinator"
    )
