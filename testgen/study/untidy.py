"""Makes a drawn event as untidy as real ones are: slow to begin, spreading to the other pole, or a flash of strokes."""

import math

from logic.line.model import POLES
from testgen.simulator import BusFault, Event, Fault, Lightning, Network
from testgen.simulator.corona import section_at
from testgen.simulator.network import Link, peak_v
from testgen.study.conditions import Lot

_ONSET_MS, _CREEPING_MS, _CREEPING = (0.1, 5), (5, 100), 0.2
"""Through a fire or polluted insulation; through a tree; and the share of those."""
_SPREAD_MS, _AT_ONCE, _SECOND_OHM = (1, 50), 0.2, (1, 200)
"""When the second pole follows; the share in which both begin together; and its resistance."""
_AFTER_STROKE_MS, _STROKE_KA = (1, 30), (2, 15)
_LONG_TAIL_US = 200, 500
_STROKES, _INTERVAL_MS, _LATER_SHARE = (2, 3, 4, 5), (0.4, 100), (0.3, 1.0)
_CORONA_PU = 1.4, 2.0
"""A bundle is designed to work at half to seven tenths of its onset."""
_WITHSTAND_PU, _LONG_WITHSTAND_PU = 5.0, 2.5
"""The surge that insulation stands from a short stroke, and from one as long as a switching surge."""


def surge_pu_per_ka(link: Link, km: float) -> float:
    """The current parts both ways, each into the conductor's own surge impedance."""
    section = section_at(link.line, km)
    return (section.aerial.surge_ohm + section.ground.surge_ohm) / 4 * 1e3 / peak_v(link.line)


def withstood(stroke: Lightning, link: Link, withstand_pu: float = _WITHSTAND_PU) -> Lightning:
    """A stroke that does not flash over is no larger than the insulation stands."""
    most_ka = math.inf if stroke.flashover else withstand_pu / surge_pu_per_ka(link, stroke.km)
    return stroke.model_copy(update={"peak_ka": math.copysign(min(abs(stroke.peak_ka), most_ka), stroke.peak_ka)})


def on_live_pole(event: Event, poles: tuple[str, ...]) -> Event:
    """With one pole in service, only that one has the voltage to flash over."""
    if len(poles) > 1 or getattr(event, "circuit", 1) == 2:
        return event
    if isinstance(event, Lightning):
        return event.model_copy(update={"conductor": poles[0]}) if event.flashover else event
    if getattr(event, "conductors", ()):
        earthed = {"earthed": None} if isinstance(event, Fault | BusFault) else {}
        return event.model_copy(update={"conductors": poles} | earthed)
    return event


def untidy(lot: Lot, network: Network, event: Event, poles: tuple[str, ...]) -> tuple[Event, ...]:
    """`poles` are those in service. A cable breaks down at once and by itself, so its faults stay as they are."""
    if not isinstance(event, Fault | Lightning):
        return (event,)
    link = event.link_in(network)
    if section_at(link.line, event.km).kind == "cable":
        return (event,)
    if isinstance(event, Lightning):
        return (_flash(lot, link, event),)
    before: tuple[Event, ...] = ()
    if dice := lot.draw("after_stroke"):
        place = event.model_dump(include={"at_ms", "link", "km", "circuit"})
        stroke = Lightning(conductor=event.conductors[0], peak_ka=-dice.by_decades(*_STROKE_KA), **place)
        before, wait_ms = (withstood(stroke, link),), dice.by_decades(*_AFTER_STROKE_MS)
        event = event.model_copy(update={"at_ms": event.at_ms + wait_ms})
        lot.drawn["after_stroke"] = f"{wait_ms:g} ms"
    if dice := lot.draw("slow_onset"):
        onset_ms = dice.by_decades(*(_CREEPING_MS if dice.chance(_CREEPING) else _ONSET_MS))
        event, lot.drawn["slow_onset"] = event.model_copy(update={"onset_ms": onset_ms}), f"{onset_ms:g} ms"
    # A symmetric monopole is switched as one, so its second pole tests nothing.
    spreads = event.circuit == 1 and len(event.conductors) < len(poles) and link.line.system.endswith("bipole")
    if spreads and (dice := lot.draw("evolving")):
        wait_ms, ohm = 0.0 if dice.chance(_AT_ONCE) else dice.by_decades(*_SPREAD_MS), dice.by_decades(*_SECOND_OHM)
        other = tuple(pole for pole in POLES if pole not in event.conductors)
        second = {"at_ms": event.at_ms + wait_ms, "conductors": other, "ohm": ohm, "onset_ms": 0.0}
        lot.drawn["evolving"] = f"{ohm:g} Ω after {wait_ms:g} ms"
        return *before, event, event.model_copy(update=second)
    return *before, event


def _flash(lot: Lot, link: Link, stroke: Lightning) -> Lightning:
    if dice := lot.draw("long_tail"):
        stroke = withstood(stroke.model_copy(update={"tail_us": dice.even(*_LONG_TAIL_US)}), link, _LONG_WITHSTAND_PU)
        lot.drawn["long_tail"] = f"{stroke.tail_us:g} µs"
    # After a flashover, a later stroke could meet the restarted line, and would be an event of its own.
    if not stroke.flashover and (dice := lot.draw("several_strokes")):
        later = {"strokes": dice.pick(_STROKES), "interval_ms": dice.by_decades(*_INTERVAL_MS)}
        stroke = stroke.model_copy(update=later | {"later_share": dice.even(*_LATER_SHARE)})
        lot.drawn["several_strokes"] = f"{stroke.strokes}, {stroke.interval_ms:g} ms apart"
    if dice := lot.draw("corona"):
        onset_pu = dice.even(*_CORONA_PU)
        if 1 + abs(stroke.peak_ka) * surge_pu_per_ka(link, stroke.km) > onset_pu:
            stroke, lot.drawn["corona"] = stroke.model_copy(update={"corona_pu": onset_pu}), f"above {onset_pu:g} pu"
    return stroke
