"""Where a disturbance came from, by the sign and size of each link's change of current (Dantas, 4.3.2)."""

from typing import TYPE_CHECKING

import numpy as np

from logic.busbar.machine import LONG_AGO
from logic.busbar.meter import ROW_MS, SPAN_MS, Seen
from logic.busbar.tables import State
from logic.events import Finding

if TYPE_CHECKING:
    from logic.busbar.link import Link
    from logic.busbar.station import Station

_LOOK_MS = 0.3
"""Shorter than a relay needs for its verdict."""
_PERMISSION_MS = 500
"""For so long a relay may act on what its peer took for a fault."""
_LEAST_SHARE = 0.05
"""Of the largest change. Less than this has no sign to speak of."""


class Direction:
    def __init__(self, station: "Station") -> None:
        self._station, self._clock = station, station.clock
        self.potential: Link | None = None
        """The one link that may be faulted: (4.15), and the largest change."""
        self.began_ns = LONG_AGO
        self._reverse: list[Link] = []
        self._looking = self._fresh = False

    def disturbed(self) -> None:
        """Only the first wave tells: after it, currents ring in every link."""
        station = self._station
        calm = sum(bool(link.seen & Seen.DISTURBED) for link in station.links) == 1
        if calm and station.state in (State.IN_SERVICE, State.STARTING) and not self._looking:
            self.began_ns, self._looking = self._clock.now_ns, True

    def told(self, link: "Link") -> None:
        """A neighbour's word of a fault has come before any wave that could be measured."""
        if not (self._fresh or self._looking):
            self.potential, self._reverse, self._fresh, self.began_ns = link, [], True, self._clock.now_ns

    def behind(self, link: "Link", element: str = "") -> bool:
        """(4.16). It is soon forgotten, so that it cannot hold back the trip of a second fault."""
        settings = self._station.settings
        if link not in self._reverse:
            return False
        if element == "permissive":
            return not self._clock.passed(self.began_ns, _PERMISSION_MS)
        stopped = settings.strategy != "dc-breaker" and self._fresh
        return stopped or not self._clock.passed(self.began_ns, settings.memory_ms)

    def step(self) -> None:
        station = self._station
        if self._looking:
            if self._clock.passed(self.began_ns, _LOOK_MS):
                self._looking, self._fresh = False, True
                self._pick()
        elif self._fresh and station.at_rest and self._clock.passed(self.began_ns, station.settings.memory_ms):
            self.potential, self._fresh = None, False

    def _pick(self) -> None:
        station, before_ns = self._station, self.began_ns - round((SPAN_MS + ROW_MS) * 1e6)
        links, now_ns = station.links, self._clock.now_ns
        changes = np.array([link.meter.currents(now_ns) - link.meter.currents(before_ns) for link in links])
        blind = any(link.connected for link, own in zip(links, changes, strict=True) if np.isnan(own).any())
        changes = np.nan_to_num(changes)
        changes = changes[:, np.abs(changes).max(axis=0).argmax()]
        least = _LEAST_SHARE * np.abs(changes).max()
        self._reverse = [link for link, change in zip(links, changes, strict=True) if change < -least]
        self.potential = links[int(changes.argmax())] if changes.max() > least and not blind else None
        if self.potential:
            values = {"slope_pu_per_ms": float(changes.max() / _LOOK_MS)}
            why = "the potential link: its current rose the most"
            station.emit(self.potential.name, Finding(station.time_ns, "busbar", "started", why, values))
