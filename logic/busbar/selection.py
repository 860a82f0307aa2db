"""Whether a link is the faulted one: what restrains its relay's trip, and the directional comparison of its two ends.

A small reactor lets a steep front through from the next link, so a relay alone may overreach. The direction at this
busbar and the far end's blocking signal hold such a trip back. Its permissive signal finds a fault that no relay has.
A place inside the link that both relays agree on outweighs any direction.
"""

import numpy as np

from logic.busbar.direction import LOOK_MS, NOTICED_APART_MS, Direction
from logic.busbar.earth_fault import LEAST_EARTH_PU, earth_current_pu
from logic.busbar.inputs import Feeder, FromUnit
from logic.busbar.meter import ROW_MS, Meter, Seen
from logic.busbar.signals import TeleprotectionSignal
from logic.events import Poles
from logic.line.boundary import through_ms
from logic.sequences.machine import LONG_AGO

FAR_SAW_IT_BEHIND = "the far end saw the disturbance behind it"
_TWO_ENDED = "comparison", "double_ended", "permissive", "differential"
_FIBRE_MS_PER_KM = 0.005
"""Light runs at about 200 km/ms in glass."""
_LEAST_BOUNDARY_MS = 0.5
"""A far reactor with this L/Z turns a wave from behind it into a ramp, which no relay trips on. Found by trial."""
_VERDICT_MS = 0.75
"""The least that a relay takes over a front."""
_SLOWEST_CHANNEL_MS = 25
"""Multiplexers and the long way round a ring. A fault that draws no overcurrent can wait so long for the far end."""
_LONGEST_VERDICT_MS = 3
"""Within this of a front, a relay has tripped on it, unless it is too small to tell."""
_FED_PU = 0.1
"""Above what swings between the links after a flash. A fault that draws less takes 20 ms to shift the poles."""
_STILL_FLOWS = 0.5
"""Of its mean. Such a fault's current falls only with the pole's voltage, and a flash's has gone."""
_REVERSED_PU = -0.2
"""A solid fault makes the voltage ring about nil. Only lightning can hold its mean below."""
_TRAIN_MS = 8
"""Strokes that are too close for their current to fall in between have ended by then. A breaker can wait to see that,
whereas blocking converters would take a fault's current away first."""
_LOOK_AGAIN_MS = 0.25
_INSIDE_KM = 10
"""A wave that runs through the link is placed at its end, give or take what clocks and sensors add."""


class Selection:
    def __init__(self, unit: FromUnit, feeder: Feeder, meter: Meter, poles: Poles, direction: Direction) -> None:
        self._unit, self._clock, self._direction, self._poles = unit, unit.clock, direction, poles
        self._name, self._line, self._meter, self._relay = feeder.name, feeder.line, meter, feeder.relay
        self.far = TeleprotectionSignal()
        self.relay_tripped_ns = self._tripped_ns = self._blocking_ns = self._fed_ns = LONG_AGO
        self._own_pole_ns = self._placed_ns = self._permissive_ns = self._faulted_ns = LONG_AGO
        self._overhead = all(section.kind == "overhead" for section in self._line.sections)
        self._exposed = any(section.kind == "overhead" for section in self._line.sections)
        self._may_overreach = through_ms(self._line, feeder.end) < _LEAST_BOUNDARY_MS
        self._breaker = unit.settings.strategy == "dc-breaker"

    @property
    def _by_relay(self) -> bool:
        return self._unit.settings.selection == "relay"

    @property
    def _signal_ms(self) -> float:
        """From a disturbance at one end to the signal of it at the other."""
        return LOOK_MS + ROW_MS + self._unit.settings.channel_ms + _FIBRE_MS_PER_KM * self._line.length_km

    @property
    def potential(self) -> bool:
        return self._direction.potential == self._name

    @property
    def far_faulted(self) -> bool:
        return self._poles[0] in self.far.faulted

    @property
    def far_clearing(self) -> bool:
        return self._poles[0] in self.far.clearing

    def hear(self, signal: TeleprotectionSignal) -> None:
        if signal.behind and not self.far.behind:
            self._blocking_ns = self._clock.now_ns
        if signal.ahead and not self.far.ahead:
            self._permissive_ns = self._clock.now_ns
        if self._poles[0] in signal.faulted and not self.far_faulted:
            self._faulted_ns = self._clock.now_ns
        self.far = signal

    def note_trip(self, element: str, this_pole: bool) -> None:
        self._tripped_ns = self._clock.now_ns
        if this_pole:
            self._own_pole_ns = self._clock.now_ns
        if element != "comparison" and self._by_relay:
            self.relay_tripped_ns = self._clock.now_ns

    def note_place(self, km: float) -> bool:
        """Both relays have placed a fault there. True if that bears out a trip of this pole."""
        if inside := _INSIDE_KM < km < self._line.length_km - _INSIDE_KM and self._by_relay:
            self._placed_ns = self._clock.now_ns
        return inside and self._own_pole_ns >= self._direction.began_ns

    @property
    def _far_ahead(self) -> bool:
        """For this disturbance. A signal may still stand from the last, or from before the channel failed."""
        earliest_ns = self._direction.began_ns - (self._line.travel_ms + NOTICED_APART_MS) * 1e6
        return self.far.ahead and (self._permissive_ns >= earliest_ns or self._faulted_ns >= self._direction.began_ns)

    @property
    def _placed(self) -> bool:
        return self._placed_ns >= self._direction.began_ns and self._placed_ns != LONG_AGO

    def _can_wait(self) -> bool:
        """A step may be the next link's, and there is no hurry to open.

        A disconnector must wait in any case, while the converters clear the fault. A breaker can while its overhead
        link carries no overcurrent.
        """
        if not (self._breaker and self._may_overreach and self._overhead):
            return not self._breaker
        return bool(np.abs(self._meter.currents(self._clock.now_ns)).max() < self._unit.settings.overcurrent_pu)

    def coordination_ms(self, element: str) -> float:
        """How long a switch waits for a blocking signal after this element's trip."""
        waits = (self._may_overreach or not self._breaker) and self._by_relay and element not in _TWO_ENDED
        if waits and not (self._far_ahead or self.far_faulted or self._placed) and self._can_wait():
            if self._breaker:
                self._clock.passed(self._clock.now_ns, ROW_MS)  # The current is looked at in every row.
            return _SLOWEST_CHANNEL_MS
        return max(0.0, self._signal_ms - self._line.travel_ms - _VERDICT_MS) if waits else 0

    def blocked(self) -> bool:
        """The far end saw the wave behind it. That does not count if it was here first, and got there another way.

        A slow channel makes the signal late too. But a wave that outran a cable is followed by the cable's own front,
        on which the far end says that the link is faulted.
        """
        if not (self.far.behind and self._by_relay) or self._placed:
            return False
        late = self._blocking_ns - self._direction.began_ns > 1e6 * self._signal_ms
        if not (late and self._direction.ahead(self._name)):
            return True
        if self.far_faulted or not self._can_wait():
            return False
        return self._overhead or self._clock.passed(self._blocking_ns, self._line.travel_ms + _LONGEST_VERDICT_MS)

    def restraint(self, element: str, blocked: bool) -> str | None:
        """What speaks against this element's trip. `blocked` is whether a blocking signal counts now."""
        # In a mesh, a fault's wave may come round by faster links first. Its own front then beats any echo,
        # and is far larger than what came round.
        round_trip = self._clock.now_ns - self._direction.began_ns >= 2e6 * self._line.travel_ms
        from_busbar = self._direction.behind(self._name, element) and not self._placed
        from_busbar = from_busbar and (round_trip or element == "permissive" or not self._direction.leads(self._name))
        restraints = {
            # When the whole grid restarts, a fault anywhere in it keeps the voltage from every link.
            "the link has not just been closed": element == "switch_onto_fault",
            "it is not the potential link": not self._by_relay and not self.potential,
            "the disturbance came from the busbar": from_busbar,
            FAR_SAW_IT_BEHIND: blocked,
        }
        return next((why for why, holds in restraints.items() if holds), None)

    def comparison_operates(self, seen: int) -> bool:
        """A link that is potential at both ends is where the disturbance began, whatever the shape of its waves."""
        began_ns = self._direction.began_ns
        if not (self._direction.ahead(self._name) and self._by_relay and self._tripped_ns < began_ns):
            return False
        # The healthy pole of a bipole may carry a large induced current.
        signs = Seen.UNDERVOLTAGE | (Seen.OVERCURRENT | Seen.UNBALANCED if len(self._poles) == 2 else 0)
        if seen & signs and self._fed_ns < began_ns:
            if not self._exposed or self._feeds_a_fault():
                self._fed_ns = self._clock.now_ns
            else:
                self._clock.passed(self._clock.now_ns, _LOOK_AGAIN_MS)
        return self._far_ahead and bool((seen & signs and self._fed_ns >= began_ns) or self.far_faulted)

    def _feeds_a_fault(self) -> bool:
        """A flash of lightning can leave a monopole's poles shifted too, but only a fault goes on drawing current.

        While the strokes last, they swing the voltage beyond nil and beyond its rating, which no resistance does.
        If they stop the converters, the load's current changes too, but that comes out again at the far end.
        """
        now_ns, before_ns, settings = self._clock.now_ns, self._direction.before_ns, self._unit.settings
        rows = self._meter.rows(now_ns - round(max(settings.detect_ms, _TRAIN_MS * self._breaker) * 1e6), now_ns)
        fed = (rows[:, 2:4] - self._meter.currents(before_ns)).min(0) > _FED_PU
        fed &= (lost_pu := self._relay.lost_pu) is None or lost_pu > _FED_PU
        held = (rows[:, :2].max(0) < settings.overvoltage_pu) & (rows[:, :2].mean(0) > _REVERSED_PU)
        earth_pu, to_earth = earth_current_pu(self._meter, now_ns), rows[:, 2] - rows[:, 3]
        count = round(settings.detect_ms / ROW_MS) + 1
        of_late_pu = min(abs(to_earth[:count].mean()), abs(to_earth[-count:].mean()))
        return bool((fed & held).any() or LEAST_EARTH_PU < earth_pu < of_late_pu / _STILL_FLOWS)
