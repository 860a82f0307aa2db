"""Draws how a DC line is run and how it was built: its mode, its neighbours, sensors, clocks, channel and line file."""

import math
from collections import defaultdict
from collections.abc import Container
from typing import Any

from logic.line.model import POLES, End, Line, Mode, Section, Sensor
from logic.location.bands import USUAL_BAND
from testgen.simulator import Induced, MergingUnit, Network, SensorError, SensorErrors
from testgen.simulator.channel import DIRECT, Channel
from testgen.simulator.network import Link
from testgen.study.conditions import Dice, Lot

_REDUCED_PU = 0.7, 0.8
"""The two levels at which schemes run with polluted or damaged insulation."""
_INDUCED_KV = 0.2, 2.0
"""From 10 V/km over 20 km beside a loaded AC line, to 20 V/km over 100 km."""
_STATED_HZ = 3000, 5000, 10_000, 20_000
"""From a zero-flux transformer or an old divider, to an optical sensor."""
_STATED_DELAYS_US = 0, 15, 60, 150
_SKEW_US = 2, 50
_DIVIDER_HZ = 5000, 20_000
_OVERSHOOT = 0.08, 0.3
"""Of a divider whose compensation is off. A Butterworth filter has 0.04."""
_RATIO = 0.01, 0.05
_CLOCK_US, _HOLDOVER_US, _IN_HOLDOVER = (0.2, 5), (5, 100), 0.1
"""A clock that is locked; one that has lost its source for hours; and the share of those."""
_DETOUR_MS = 2, 20
"""Multiplexers, and the long way round a ring."""
_CUT_WITH_EVENT, _CUT_AFTER_MS = 0.3, (0, 5)
"""The share of cuts that come with the event, as when the fibre lies in the earth wire."""
FILE_ERRORS = -0.15, -0.1, 0.1, 0.15
GUESSED_GROUND = Mode(surge_ohm=500, km_per_ms=240), Mode(surge_ohm=400, km_per_ms=270)
"""What handbooks give for an overhead line."""


def operating_mode(lot: Lot, line: Line) -> dict[str, Any]:
    """As options of `two_terminal`."""
    mode: dict[str, Any] = {}
    for name in ("metallic_return", "earth_return") if line.system.endswith("bipole") else ():
        if not mode and (dice := lot.draw(name)):
            mode = {"poles": (dice.pick(POLES),), "metallic_return": name == "metallic_return"}
            lot.drawn[name] = f"on pole {mode['poles'][0]}"
    if line.line_commutated and lot.draw("reversed_polarity"):
        mode["reversed_polarity"], lot.drawn["reversed_polarity"] = True, ""
    if line.line_commutated and (dice := lot.draw("reduced_voltage")):
        mode["voltage_pu"] = dice.pick(_REDUCED_PU)
        lot.drawn["reduced_voltage"] = f"{mode['voltage_pu']} pu"
    return mode


def as_built(lot: Lot, network: Network, rate_hz: float = math.inf) -> Network:
    links = network.links
    if dice := lot.draw("induced_ac"):
        links = _with_induced(lot, dice, links)
    # What the user has stated is left as it is.
    if all(not link.relay_line for link in links):
        if not any(end.lag_us for link in links for end in link.line.ends.values()):
            links = _with_stated_sensors(lot, links, USUAL_BAND * rate_hz)
        if dice := lot.draw("rough_line_file"):
            surge, reactor, ground = dice.pick(FILE_ERRORS), dice.pick(FILE_ERRORS), dice.pick(GUESSED_GROUND)
            links = tuple(k.model_copy(update={"relay_line": rough(k.line, surge, reactor, ground)}) for k in links)
            lot.drawn["rough_line_file"] = f"surge {surge:+.0%}, reactors {reactor:+.0%}, ground {ground.surge_ohm:g} Ω"
    return network.model_copy(update={"links": links})


def rough(line: Line, surge_error: float, reactor_error: float, ground: Mode) -> Line:
    """The line file of someone who has no drawings. Shared towers keep their geometry, since only that states them."""

    def section(true: Section) -> Section:
        aerial = true.aerial.model_copy(update={"surge_ohm": true.aerial.surge_ohm * (1 + surge_error)})
        if true.twin:
            return true.model_copy(update={"aerial": aerial, "ground": ground})
        guessed = aerial if true.kind == "cable" else ground
        return Section(kind=true.kind, length_km=true.length_km, aerial=aerial, ground=guessed)

    ends = {k: e.model_copy(update={"reactor_mh": e.reactor_mh * (1 + reactor_error)}) for k, e in line.ends.items()}
    return line.model_copy(update={"sections": tuple(map(section, line.sections)), "ends": ends})


def _with_induced(lot: Lot, dice: Dice, links: tuple[Link, ...]) -> tuple[Link, ...]:
    if not (exposed := [link for link in links if any(s.kind == "overhead" for s in link.line.sections)]):
        return links
    link = dice.pick(exposed)
    if link.induced:
        return links
    sections = link.line.sections
    number = dice.pick([k for k, section in enumerate(sections) if section.kind == "overhead"])
    km = sum(section.length_km for section in sections[:number]) + dice.even(0.1, 0.9) * sections[number].length_km
    induced = Induced(km=round(km, 2), kv=dice.by_decades(*_INDUCED_KV))
    lot.drawn["induced_ac"] = f"{induced.kv:g} kV at {induced.km:g} km of {link.name}"
    return tuple(each.model_copy(update={"induced": induced}) if each is link else each for each in links)


def _with_stated_sensors(lot: Lot, links: tuple[Link, ...], widest_hz: float) -> tuple[Link, ...]:
    """A station has one make of each sensor in all of its bays. Its band is no wider than the merging unit's."""
    if not (dice := lot.draw("stated_sensors")):
        return links
    buses = dict.fromkeys(bay.bus for link in links for bay in (link.A, link.B))
    makes = {
        bus: {
            name: Sensor(delay_us=dice.pick(_STATED_DELAYS_US), bandwidth_hz=min(dice.pick(_STATED_HZ), widest_hz))
            for name in ("voltage_sensor", "current_sensor")
        }
        for bus in buses
    }
    lot.drawn["stated_sensors"] = ", ".join(
        f"{bus} {name.removesuffix('_sensor')} {sensor.bandwidth_hz:g} Hz {sensor.delay_us:g} µs"
        for bus, own in makes.items()
        for name, sensor in own.items()
    )

    def fitted(link: Link) -> Link:
        ends: dict[str, End] = {t.end: t.line.end(t.end).model_copy(update=makes[t.bay.bus]) for t in link.terminals}
        return link.model_copy(update={"line": link.line.model_copy(update={"ends": ends})})

    return tuple(map(fitted, links))


def measuring(lot: Lot, network: Network, unit: MergingUnit) -> MergingUnit:
    """What no file states. Each error is at one terminal, or at each with a value of its own."""
    errors: dict[str, dict[str, dict[str, Any]]] = defaultdict(lambda: defaultdict(dict))
    stated = {t.name: t.line.end(t.end).voltage_sensor.bandwidth_hz for t in network.terminals}
    for name in "sensor_skew", "slow_divider", "overshoot", "ratio_error":
        if not (dice := lot.draw(name)):
            continue
        words = []
        for terminal in [dice.pick(list(stated))] if dice.chance(0.5) else stated:
            sensor, key, value = _sensor_error(name, dice)
            # A divider that is stated to be slower is no faster than that.
            if key != "bandwidth_hz" or value < (stated[terminal] or value + 1):
                errors[terminal][sensor][key] = value
                words.append(f"{terminal} {sensor} {key} {value:g}")
        if words:
            lot.drawn[name] = ", ".join(words)
    for terminal, own in errors.items():
        # A ratio is one divider's own error. The others come with the make, and so are on both poles.
        if list(own["voltage"]) == ["ratio_error"] and (dice := lot.draw("ratio_error")):
            own["voltage"]["conductors"] = pole = dice.pick(POLES)
            lot.drawn["ratio_error"] += f", at {terminal} only on {pole}"
    sensors = {t: SensorErrors(**{k: SensorError(**fields) for k, fields in own.items()}) for t, own in errors.items()}
    return unit.model_copy(update={"sensors": sensors, "clock_offset_us": clocks(lot, network)})


def _sensor_error(condition: str, dice: Dice) -> tuple[str, str, float]:
    if condition == "sensor_skew":
        return dice.pick(("voltage", "current")), "delay_us", dice.even(*_SKEW_US)
    if condition == "slow_divider":
        return "voltage", "bandwidth_hz", dice.by_decades(*_DIVIDER_HZ)
    if condition == "overshoot":
        return "voltage", "overshoot", dice.even(*_OVERSHOOT)
    return "voltage", "ratio_error", dice.sign() * dice.even(*_RATIO)


def clocks(lot: Lot, network: Network) -> dict[str, float]:
    """One station's clock is off, at all of its terminals."""
    if not (dice := lot.draw("clock_error")):
        return {}
    bus = dice.pick(network.terminals).bay.bus
    offset_us = dice.sign() * dice.by_decades(*(_HOLDOVER_US if dice.chance(_IN_HOLDOVER) else _CLOCK_US))
    lot.drawn["clock_error"] = f"{offset_us:+g} µs at {bus}"
    return {terminal.name: offset_us for terminal in network.terminals if terminal.bay.bus == bus}


def told(drawn: Container[str], settings: dict[str, Any]) -> dict[str, Any]:
    """The owner of clocks that may be off sets what they keep to while locked, and knows nothing of a holdover."""
    location = settings.get("location", {})
    if "clock_error" not in drawn or not isinstance(location, dict):
        return settings
    return settings | {"location": {"clock_us": _CLOCK_US[1]} | location}


def channel_of(lot: Lot, event_ms: float) -> Channel:
    if dice := lot.draw("cut_channel"):
        cut_at_ms = round(event_ms + dice.even(*_CUT_AFTER_MS), 2) if dice.chance(_CUT_WITH_EVENT) else 0.0
        lot.drawn["cut_channel"] = f"at {cut_at_ms:g} ms"
        return Channel(cut_at_ms=cut_at_ms)
    if dice := lot.draw("slow_channel"):
        channel = Channel(extra_ms=dice.by_decades(*_DETOUR_MS))
        lot.drawn["slow_channel"] = f"{channel.extra_ms:g} ms more"
        return channel
    return DIRECT
