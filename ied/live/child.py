"""A process that protection forks for work that must not hold up a trip. Protection never waits for it."""

import ctypes
import os
import pickle
import select
import signal
import socket
import traceback
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

_PR_SET_PDEATHSIG = 1
_NICE = 5
_RESTART_S = 1
_AT_ONCE = 1 << 16
_CORES = os.sched_getaffinity(0)
"""As they were before protection was given its own."""


def end_with_parent(name: str) -> None:
    """Names this process, and has the kernel kill it when the one that forked it ends."""
    ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
    with suppress(OSError):
        Path(f"/proc/{os.getpid()}/comm").write_text(f"ied-{name}")


class Pipe:
    """Carries objects of any size, and never blocks. It raises EOFError once the other end has gone."""

    def __init__(self, end: socket.socket) -> None:
        end.setblocking(False)
        self.socket, self.unsent, self._unread = end, bytearray(), bytearray()

    def put(self, message: Any) -> None:
        """It goes with the next `flush`."""
        data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
        self.unsent += len(data).to_bytes(4)
        self.unsent += data

    def flush(self) -> bool:
        """False if there was no room for any of it."""
        try:
            del self.unsent[: self.socket.send(self.unsent[:_AT_ONCE], socket.MSG_NOSIGNAL)]
        except BlockingIOError:
            return False
        except OSError:
            raise EOFError from None
        return True

    def take(self) -> Iterator[Any]:
        """The messages that have come whole."""
        try:
            if not (octets := self.socket.recv(_AT_ONCE)):
                raise EOFError
        except BlockingIOError:
            return
        except OSError:
            raise EOFError from None
        self._unread += octets
        while len(self._unread) >= (stop := 4 + int.from_bytes(self._unread[:4])):
            data = self._unread[4:stop]
            del self._unread[:stop]
            yield pickle.loads(data)

    def exchange(self, timeout_s: float | None) -> Iterator[Any]:
        """For the child, which may wait."""
        if select.select([self.socket], [self.socket] * bool(self.unsent), (), timeout_s)[1]:
            self.flush()
        return self.take()


class Child:
    """It starts as a copy of protection, so the kernels and the line models need not be made again."""

    def __init__(self, name: str, serve: Callable[[Pipe], None], avoid: tuple[int, ...]) -> None:
        """It keeps off the cores to `avoid`, if there are others."""
        own, other = socket.socketpair()
        self._pid = os.fork()
        if self._pid:
            other.close()
            self.pipe = Pipe(own)
            return
        try:
            own.close()
            end_with_parent(name)
            with suppress(OSError):
                os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))  # On waking it never displaces another.
                os.nice(_NICE)
                os.sched_setaffinity(0, _CORES - set(avoid) or _CORES)
            with suppress(EOFError):
                serve(Pipe(other))
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(0)

    def end(self) -> None:
        self.pipe.socket.close()
        os.kill(self._pid, signal.SIGKILL)

    def reap(self) -> bool:
        """Whether it is gone, after `end`."""
        return bool(os.waitpid(self._pid, os.WNOHANG)[0])


class Kept:
    """A child that is replaced when it dies or falls silent."""

    def __init__(self, name: str, avoid: tuple[int, ...]) -> None:
        self.name, self._avoid = name, avoid
        self.pipe: Pipe | None = None
        self.restarts = 0
        self._child: Child | None = None
        self._ended_s = 0.0

    def start(self) -> None:
        """With no memory or no process to spare it stays without one, and `watch` tries again."""
        with suppress(OSError):
            self._child = Child(self.name, self._serve, self._avoid)
            self.pipe = self._child.pipe

    @property
    def busy(self) -> bool:
        """It has something to do at its next turn."""
        return bool(self.pipe and self.pipe.unsent)

    def turn(self, readable: bool, now_s: float) -> bool:
        """True if it has sent anything."""
        sent = False
        try:
            sent = bool(self.pipe and self.pipe.unsent and self.pipe.flush())
            for message in self.pipe.take() if readable and self.pipe else ():
                self._hear(message)
        except EOFError:
            self._lose(now_s)
        return sent

    def watch(self, now_s: float, calm: bool) -> None:
        """A fork stops protection for milliseconds, so it waits until the lines are `calm`."""
        if self.pipe:
            if self._overdue():
                self._lose(now_s)
        elif calm and now_s - self._ended_s > _RESTART_S and (not self._child or self._child.reap()):
            self._child, self._ended_s = None, now_s
            self.start()

    def _lose(self, now_s: float) -> None:
        assert self._child is not None
        self._child.end()
        self.pipe, self._ended_s, self.restarts = None, now_s, self.restarts + 1

    def _serve(self, pipe: Pipe) -> None:
        """The child's whole life."""
        raise NotImplementedError

    def _hear(self, message: Any) -> None:
        raise NotImplementedError

    def _overdue(self) -> bool:
        """Asked at each `watch`. It should count those, so that a pause of the whole host is no silence."""
        raise NotImplementedError
