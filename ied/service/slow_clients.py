"""Cuts off HTTP clients that stall. uvicorn would keep their connections for ever, and has only so many."""

import asyncio
from collections.abc import Callable
from typing import Any

from uvicorn.protocols.http.h11_impl import H11Protocol

STALL_S = 5


def impatient(stalled: Callable[[], None]) -> type[asyncio.Protocol]:
    """uvicorn's protocol, which also ends a connection that waits for its client at two looks running."""

    class Impatient(H11Protocol):
        def connection_made(self, transport: Any) -> None:
            super().connection_made(transport)
            self._half_asked = False
            self._look(None)

        def connection_lost(self, exc: Exception | None) -> None:
            self._next_look.cancel()
            super().connection_lost(exc)

        def data_received(self, data: bytes) -> None:
            cycle = self.cycle
            super().data_received(data)
            self._half_asked = self.cycle is cycle and self._answered()

        def _answered(self) -> bool:
            return self.cycle is None or self.cycle.response_complete

        def _look(self, before: tuple[object, int] | None) -> None:
            unsent = self.transport.get_write_buffer_size()
            now = (self.cycle, unsent) if unsent or self._answered() else None
            if now and now == before:
                if unsent or self._half_asked:  # A browser opens connections that it never uses.
                    stalled()
                self.transport.abort()
            else:
                self._next_look = self.loop.call_later(STALL_S, self._look, now)

    return Impatient
