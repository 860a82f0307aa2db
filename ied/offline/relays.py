"""Runs the relays of a line on sample time, with a modelled channel between them."""

from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from logic.events import Event, Fault, PeerMessage, Transient
from logic.line.model import EndName, Line, other_end
from logic.relay import Relay
from logic.settings import Settings
from sv_ingest.block import Block

_LATE_ROUNDS = 6
"""An end fits one pair of fronts for each message that it gets, and has up to four fronts."""


def channel_delay_ns(line: Line) -> int:
    """0.5 ms in the equipment, and 5 µs a km in the fibre."""
    return round(500_000 + 5_000 * line.length_km)


def _places(event: Event) -> bool:
    return isinstance(event, Transient) or (isinstance(event, Fault) and bool(event.locations))


def _as_decided(fault: Fault, before: Fault | None) -> Fault:
    if before is None:
        return replace(fault, operated=(), trip_ns=None)
    return replace(fault, faulted=before.faulted, operated=before.operated, trip_ns=before.trip_ns)


class LineRelays:
    """The relays at one or both ends of a line. A `delay_ns` of None is a cut channel."""

    def __init__(
        self,
        line: Line,
        ends: Mapping[EndName, tuple[float, Settings]],
        delay_ns: int | None,
        on_event: Callable[[EndName, Event], None] | None = None,
    ) -> None:
        """`ends` gives each end's sample rate and settings."""
        self.events: dict[EndName, list[Event]] = {end: [] for end in ends}
        self.relays = {end: Relay(line, end, *ends[end], partial(self._emit, end)) for end in ends}
        self._delay_ns = delay_ns if len(ends) == 2 else None
        self._on_event = on_event
        self._on_the_way: dict[EndName, deque[tuple[int, PeerMessage]]] = {end: deque() for end in ends}

    def feed(self, blocks: Mapping[EndName, Block]) -> None:
        """Takes the next samples of each end. A message is read after the first sample that follows its arrival."""
        at = dict.fromkeys(blocks, 0)
        while waiting := {end: int(b.time_ns[at[end]]) for end, b in blocks.items() if at[end] < len(b.time_ns)}:
            end = min(waiting, key=waiting.__getitem__)
            block, inbox = blocks[end], self._on_the_way[end]
            stop = len(block.time_ns)
            if self._delay_ns is not None and other_end(end) in waiting:
                # Nothing that the peer has yet to send can arrive before this.
                stop = int(np.searchsorted(block.time_ns, waiting[other_end(end)] + self._delay_ns - 1000))
            if inbox:
                stop = min(stop, int(np.searchsorted(block.time_ns, inbox[0][0])) + 1)
            stop = max(stop, at[end] + 1)
            self.relays[end].feed(*block.cut(at[end], stop))
            at[end] = stop
            while inbox and inbox[0][0] <= self.relays[end].now_ns:
                self.relays[end].receive(inbox.popleft()[1])

    def finish(self) -> None:
        """The samples have ended. What is still on its way can place a fault, but comes too late to trip."""
        known = {end: len(events) for end, events in self.events.items()}
        latest: dict[EndName, PeerMessage] = {}
        for _ in range(_LATE_ROUNDS):
            for end, inbox in self._on_the_way.items():
                if inbox:
                    latest[end] = replace(inbox[-1][1], reading=None)
                    inbox.clear()
                if end in latest and latest[end].arrivals:
                    self.relays[end].receive(latest[end])
        for end, relay in self.relays.items():
            events, late = self.events[end], len(self.events[end])
            relay.record_ended()
            before = {event.number: event for event in events[: known[end]] if isinstance(event, Fault)}
            placing = [x for k, x in enumerate(events[known[end] :], known[end]) if k >= late or _places(x)]
            events[known[end] :] = [
                _as_decided(x, before.get(x.number)) if isinstance(x, Fault) else x for x in placing
            ]
        # Phasors need no common time, so they place a fault even from records that do not overlap.
        for end, events in self.events.items() if self._delay_ns is not None else ():
            told = next((event for event in reversed(events) if isinstance(event, PeerMessage)), None)
            if told and told.phasors:
                self.relays[other_end(end)].receive(PeerMessage(told.time_ns, (), phasors=told.phasors))

    def cut(self) -> None:
        """Cuts the channel. What is on its way still arrives."""
        self._delay_ns = None

    def _emit(self, end: EndName, event: Event) -> None:
        self.events[end].append(event)
        if isinstance(event, PeerMessage) and self._delay_ns is not None:
            self._on_the_way[other_end(end)].append((event.time_ns + self._delay_ns, event))
        if self._on_event:
            self._on_event(end, event)
