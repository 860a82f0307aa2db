"""The relay of one terminal: samples, peer messages and plant feedback go in, events come out."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from logic.core.engine import Analyst, Engine, Overhear
from logic.core.orders import STALE_MS, STOPPED
from logic.core.panel import CallersError, idle
from logic.core.port import Port
from logic.core.results import Result
from logic.events import Command, Event, PeerMessage, Plant
from logic.line.arrays import Floats, Marks, Times
from logic.line.model import EndName, Line
from logic.settings import Settings, outside_elements, system_of

_ROUND_TRIPS, _MARGIN_MS = 1.2, 10
"""What a record holds after a front, beyond the windows of the verdict and the elements."""


class Relay:
    """`emit` gets each event as it happens, and an order before anything that could delay it.

    It has the elements that its settings were derived with.
    """

    def __init__(
        self,
        line: Line,
        end: EndName,
        rate_hz: float,
        settings: Settings,
        emit: Callable[[Event], None],
        *,
        outside_here: bool = True,
        overhear: Overhear | None = None,
    ) -> None:
        """The last two are for a pair of twins: one runs the outside elements, and the other `adopt`s their results."""
        self._line, outside = line, outside_elements(settings)
        self._check(settings, outside)
        outside = outside if outside_here else tuple(map(idle, outside))
        try:
            self._engine = Engine(system_of(line), outside, (line, end, rate_hz), settings, emit, overhear)
        except CallersError as carried:
            raise carried.args[0] from None
        # Every kernel is compiled or loaded now, not in the middle of a fault.
        self.feed(np.empty(0, np.int64), np.empty((0, len(line.channels))), np.empty(0, bool), np.empty(0, bool))

    @property
    def now_ns(self) -> int:
        """The time of the latest sample."""
        return self._engine.history.now_ns

    @property
    def deciding(self) -> bool:
        """A decision is near, so samples should be passed on as they come."""
        return self._engine.deciding

    @property
    def settling(self) -> bool:
        """The line rings from a fault that is known."""
        return self._engine.trips.settling()

    @property
    def locating(self) -> bool:
        """A place that decides whether the line may be reclosed is still being worked out."""
        return self._engine.locating

    @property
    def lost_pu(self) -> float | None:
        """On a disturbed DC line, the most current that a pole loses between the ends, if the channel tells."""
        return self._engine.terminal.channel.lost_pu

    @property
    def history_ms(self) -> float:
        """How long after its first front the wave elements and the locator are done with a disturbance."""
        engine = self._engine
        window_ms = max(element.window_ms for element in engine.panel.elements[: len(system_of(self._line).elements)])
        watch_ms: float = engine.terminal.settings.front.watch_ms
        return 2 * _ROUND_TRIPS * self._line.travel_ms + window_ms + watch_ms + _MARGIN_MS

    @property
    def reclosing_blocked(self) -> bool:
        return self._engine.orders.reclosing_blocked

    @property
    def failed_sensors(self) -> tuple[str, ...]:
        return tuple(self._engine.sensors.failed)

    def feed(self, time_ns: Times, values: Floats, valid: Marks, synced: Marks) -> None:
        """Takes samples of the line's channels, in volts and amperes. On AC the busbar's VA may follow them."""
        whole = values.ndim == 2 and len(values) == len(valid) == len(synced) == len(time_ns)
        if not (whole and self._engine.history.accepts(values.shape[1])):
            raise ValueError("feed takes one time, a value of each channel and two marks for each sample")
        try:
            self._engine.feed(time_ns, values, valid, synced)
        except CallersError as carried:
            raise carried.args[0] from None

    def attach(self, time_ns: Times, values: Floats, valid: Marks, synced: Marks) -> Port:
        """In place of `feed`, for compiled code that fills these arrays and calls the step. `attend` follows a stop."""
        self._engine.history.accepts(values.shape[1])
        self._engine.history.port.point(time_ns, values, valid, synced)
        return self._engine.history.port

    def foresee(self) -> None:
        """Lets the step say by itself what is to trip. Whoever runs it must then give that order at once."""
        self._engine.foresee()

    def attend(self) -> None:
        try:
            self._engine.attend()
        except CallersError as carried:
            raise carried.args[0] from None

    def leave_analyses_to(self, analyst: Analyst) -> None:
        self._engine.analyst = analyst

    def adopt(self, element: str, result: Result, n: int, time_ns: int) -> None:
        """Acts on what a twin has overheard."""
        self._do(self._engine.adopt, element, result, n, time_ns)

    def hindrances(self, elements: Sequence[str]) -> dict[str, str | None]:
        """Why each could not operate now, apart from doubtful samples."""
        panel = self._engine.panel
        return {part.name: panel.blocked(part) for part in panel.elements if part.name in elements}

    def receive(self, message: PeerMessage) -> None:
        """Takes the peer's latest message. What cannot be of this line is left out."""
        self._do(self._engine.receive, message)

    def feedback(self, plant: Plant) -> None:
        """Takes the plant's report. An empty one also stands for a plant that is silent."""
        self._do(self._engine.feedback, plant)

    def command(self, kind: Command, poles: Sequence[str] | None = None, reason: str = "") -> None:
        """An operator's command, for all conductors unless some are named. Raises ValueError if it cannot be obeyed."""
        self._do(self._engine.orders.command, kind, tuple(poles or self._line.conductors), reason or "by command")
        self._engine.trips.closed_by_command |= kind == "reclose"

    def retune(self, settings: Settings) -> None:
        """Changes the settings between two samples: now, or once the fronts that are being judged have been."""
        self._check(settings, outside_elements(self._engine.terminal.settings))
        self._do(self._engine.retune, settings)

    def never_reclose_while(self, stale: Callable[[], bool]) -> None:
        """The relay knows only sample time. `stale` says whether the real time has run far ahead of it."""
        self._engine.orders.stale = stale

    def run_live(self, behind_ms: Callable[[], float]) -> None:
        """`behind_ms` is how long its samples have waited. Late, it sends fewer readings; very late, no reclose."""
        self._engine.terminal.behind_ms = behind_ms
        self.never_reclose_while(lambda: behind_ms() > STALE_MS)

    def samples_stopped(self, why: str = STOPPED) -> None:
        """By the host's clock. Whatever is in its dead time or closing locks out, so that no such order stands."""
        self._do(self._engine.orders.blind, why)

    def record_ended(self) -> None:
        """No more samples will come. A fault that is still being located is placed by those that there are."""
        self._do(self._engine.end)

    def resume(
        self, states: Mapping[str, str], reclosing_blocked: bool = False, failed_sensors: Sequence[str] = ()
    ) -> None:
        """Takes over from a relay that has stopped: each conductor's last state, and what it had latched.

        A conductor that was locked out or in its dead time locks out. One that was closing blocks reclosing.
        """
        self._engine.orders.reclosing_blocked = reclosing_blocked
        self._do(self._engine.orders.resume, states)
        self._do(self._engine.supervision.resume, failed_sensors)

    def why_unfit_to_close(self) -> str | None:
        """What forbids any closing now, if anything does."""
        return self._engine.orders.unfit()

    def why_no_reclosing(self, poles: Sequence[str]) -> str | None:
        """What forbids closing these conductors again after their latest fault, if anything does."""
        return self._engine.orders.unfit() or self._engine.forbidden(tuple(poles))

    def status(self) -> dict[str, Any]:
        engine, history, plant = self._engine, self._engine.history, self._engine.report.reported
        return {
            "armed": history.armed,
            "blocked": history.why_unarmed,
            "starter": {0: None, 1: "forward", -1: "reverse"}[history.direction],
            "wild": history.wild_samples,
            "noise_pu": history.edge_noise,
            "measured": dict(zip(self._line.channels, history.measured().tolist(), strict=True)),
            "reclosing_blocked": self.reclosing_blocked,
            "sensors": engine.sensors.failed,
            "clocks_doubt": engine.terminal.channel.clocks_doubt,
            "plant_doubt": engine.report.doubt,
            "elements": engine.panel.status(history.why_unarmed),
            "poles": {
                pole: state | {"blocked": pole in plant.blocked, "isolated": pole in plant.isolated}
                for pole, state in engine.orders.status().items()
            },
        }

    def _do(self, call: Callable[..., None], *arguments: Any) -> None:
        try:
            self._engine.attend()
            call(*arguments)
            self._engine.schedule()
        except CallersError as carried:
            raise carried.args[0] from None

    def _check(self, settings: Settings, outside: Sequence[Any]) -> None:
        system = system_of(self._line)
        names = [*system.groups, *(kind.name for kind in (*system.elements, *outside))]
        if missing := [name for name in names if name not in type(settings).model_fields]:
            raise ValueError(f"the settings have no {missing[0]}: derive them for this line, with the same elements")
