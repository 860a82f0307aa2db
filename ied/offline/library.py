"""Plays arrays through the relays of a line, with no files."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from ied.config.element_rules import check_element
from ied.files import InputError, explain, read_line
from ied.offline.arrays import Samples, check_scale, to_record
from ied.offline.decision import Decision, decision_of
from ied.offline.playing import Scheme, play_ends
from logic.core.element import Element
from logic.line.model import EndName, Line
from logic.settings import system_of

_MOST_RATE_HZ = 1e9
_MOST_START_NS = 7 * 10**18
"""The year 2191, which leaves room in 64 bits."""


@dataclass(frozen=True, eq=False)
class Analysis:
    """What the relays made of one event."""

    ends: Mapping[EndName, Decision]
    warnings: tuple[str, ...]
    line: Line = field(repr=False)

    def figure(self) -> Any:
        """A plotly figure of each end's voltages, currents and elements. A notebook shows it with no network."""
        from ied.offline.figure import draw

        return draw(self.line, self.ends)


def play(
    line: Line | Mapping[str, Any] | Path | str,
    a: Samples | None = None,
    b: Samples | None = None,
    *,
    rate_hz: float | tuple[float, float],
    start_ns: int | tuple[int, int] = 0,
    settings: Mapping[str, Any] | None = None,
    elements: Sequence[type[Element]] = (),
    channel: bool = True,
    check_units: bool = True,
) -> Analysis:
    """Plays the samples of one end or both through the line's relays. Raises InputError for what it cannot use.

    `line` is a Line, a dict with the keys of a line file, or such a file. `a` and `b` hold volts and amperes, by
    channel name or as columns in the order of `Line.channels`. `rate_hz` and `start_ns` are for both ends, or a pair
    for A and B. `settings` override the derived ones, as in {"wavelet": {"mode": "off"}}. `elements` are classes of
    your own. With `channel` false the ends decide alone.
    """
    if a is None and b is None:
        raise InputError("give the samples of end a, end b or both")
    if not isinstance(settings, Mapping | None):
        raise InputError("settings: give a dict of groups, as in {'wavelet': {'mode': 'off'}}")
    scheme = Scheme(_line(line), dict(settings or {}), _elements(elements), "line", "settings")
    given: dict[EndName, Samples | None] = {"A": a, "B": b}
    records, least_hz = {}, system_of(scheme.line).least_rate_hz
    for (end, samples), rate, start in zip(
        given.items(), _pair("rate_hz", rate_hz), _pair("start_ns", start_ns), strict=True
    ):
        if samples is None:
            continue
        if not isinstance(rate, Real) or not least_hz <= float(rate) <= _MOST_RATE_HZ:
            raise InputError(f"rate_hz: give samples a second, from {least_hz} to {_MOST_RATE_HZ:g}, not {rate!r}")
        if not isinstance(start, Integral) or abs(int(start)) > _MOST_START_NS:
            raise InputError(f"start_ns: give whole nanoseconds, within ±{_MOST_START_NS:.0e}, not {start!r}")
        records[end] = to_record(end.lower(), samples, scheme.line, float(rate), int(start))
        if check_units:
            check_scale(records[end], scheme.line)
    played = play_ends(scheme, records, channel=channel, from_files=False)
    return Analysis({end: decision_of(x) for end, x in played.ends.items()}, tuple(played.warnings), scheme.line)


def _line(line: Line | Mapping[str, Any] | Path | str) -> Line:
    if isinstance(line, Path | str):
        return read_line(Path(line))
    try:
        return Line.model_validate(dict(line) if isinstance(line, Mapping) else line)
    except ValidationError as error:
        raise InputError(f"line: {explain(error, Line)}") from None


def _elements(elements: Sequence[type[Element]]) -> tuple[type[Element], ...]:
    if not (isinstance(elements, Sequence) and all(isinstance(x, type) and issubclass(x, Element) for x in elements)):
        raise InputError("elements: give a list of subclasses of Element; load_elements reads them from files")
    try:
        for count, kind in enumerate(elements):
            check_element(kind, elements[:count])
    except ValueError as error:
        raise InputError(f"elements: {error}") from None
    return tuple(elements)


def _pair(name: str, value: object) -> tuple[object, object]:
    if not isinstance(value, tuple | list):
        return value, value
    if len(value) != 2:
        raise InputError(f"{name}: give one number, or two for ends A and B, not {len(value)}")
    return value[0], value[1]
