"""Which channel of a record is which quantity of the line, and in what unit."""

import math
import re
import shlex
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from sv_ingest.records.timebase import Floats

SV_COUNT, SV_FLOAT = "SV count", "SV float"
"""The units of Sampled Values, which do not say whether they are volts or amperes."""

_UNITS = {
    "V": {"v": 1.0, "volt": 1.0, "kv": 1e3, "kilovolt": 1e3, "в": 1.0, "кв": 1e3, "svcount": 0.01, "svfloat": 1.0},
    "I": {"a": 1.0, "amp": 1.0, "ampere": 1.0, "ka": 1e3, "kiloampere": 1e3, "а": 1.0, "ка": 1e3}
    | {"svcount": 0.001, "svfloat": 1.0},
}
_CASED_UNITS = {"V": {"mV": 1e-3, "MV": 1e6}, "I": {"mA": 1e-3}}
_KINDS = {"V": "(?:[vu]|voltage)", "I": "(?:i|current)"}
_CONDUCTORS = {
    "P": r"p|pos|positive|plus|\+(?!\w)",
    "N": r"n|neg|negative|minus|-(?!\w)",
    "A": "an?|l1[ne]?",
    "B": "bn?|l2[ne]?",
    "C": "cn?|l3[ne]?",
}
_NUMBERED = {"A": "1", "B": "2", "C": "3"}
_SOURCE = re.compile(r"([+-]?)\s*(.+?)(?:\s*\*\s*([+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?)?\s*([a-zA-Z]*))?")
_MOST_LISTED = 40
MOST_SIGNS, MOST_SOURCE = 16, 500
"""The plus and minus signs, and the characters, in one quantity's source."""


@dataclass(frozen=True)
class Channel:
    name: str
    unit: str
    values: Floats
    """The file's own values; NaN where one is missing."""
    to_primary: float = 1.0
    phase: str = ""
    skew_s: float = 0.0
    """How long after its time each sample was taken."""
    filler: float | None = None
    """A value that this recorder writes for a missing one, although the format makes it a number like any other."""

    def measured(self) -> Floats:
        return self.values if self.filler is None else np.where(self.values == self.filler, math.nan, self.values)


class _Term(NamedTuple):
    number: int
    scale: float | None = None
    unit: str = ""


def match(
    channels: Sequence[Channel],
    quantities: Sequence[str],
    sources: Mapping[str, str],
    rated: Mapping[str, float],
    times_s: Callable[[], Floats],
) -> tuple[tuple[Channel, ...], list[str]]:
    """A channel in primary volts or amperes for each quantity, and notes on what was inferred. Raises ValueError."""
    if not channels:
        raise ValueError("has no analog channel")
    told = {quantity: _terms(channels, quantity, sources[quantity]) for quantity in quantities if quantity in sources}
    taken = {terms[0].number for terms in told.values() if len(terms) == 1}
    fits = {q: [k for k in _candidates(channels, q) if k not in taken] for q in quantities if q not in told}
    if unsure := {quantity: found for quantity, found in fits.items() if len(found) != 1}:
        raise ValueError(_ask(channels, unsure))
    chosen: dict[int, str] = {}
    matched, renamed, guessed, unitless = [], [], [], {}
    for quantity in quantities:
        terms, parts = told.get(quantity) or [_Term(fits[quantity][0])], []
        base = "V" if quantity[0] == "V" else "A"
        for number, scale, unit in terms:
            channel, alone = channels[number], len(terms) == 1
            if alone and chosen.setdefault(number, quantity) != quantity:
                raise ValueError(f"channel {channel.name} cannot be both {chosen[number]} and {quantity}; see --map")
            given = unit or channel.unit
            factor = _factor(quantity[0], given)
            if not given:
                if alone and scale is not None and abs(scale) != 1:
                    factor = 1.0
                elif factor := _fitting_factor(channel, quantity[0], rated):
                    guessed.append(f"{quantity if alone else channel.name} in {'k' * (factor > 1)}{base}")
            if factor is None:
                said = f"is in {given!r}, not in {base} or k{base}" if given else "has no unit"
                term = f"{'-' * ((scale or 1) < 0)}{_handle(channels, number)}*1k{base}{'+...' * (not alone)}"
                unitless[f"channel {channel.name} {said}"] = f"--map {shlex.quote(f'{quantity}={term}')}"
                continue
            factor *= (scale or 1.0) * (1.0 if unit else channel.to_primary)
            with np.errstate(over="ignore", invalid="ignore"):
                values = channel.measured() if factor == 1 else channel.measured() * factor
            parts.append(Channel(quantity, base, values, skew_s=channel.skew_s))
        matched += [_added(parts, times_s)] if parts else []
        if quantity not in told and channel.name.upper() != quantity:
            renamed.append(f"{channel.name} as {quantity}")
    if unitless:
        raise ValueError(
            f"{', '.join(unitless)}; say what a value of 1 stands for, as in {' '.join(unitless.values())}"
        )
    notes = [f"took {', '.join(renamed)}"] if renamed else []
    fitted = ", ".join(dict.fromkeys(guessed))
    notes += [f"it gives no units; to fit the line's ratings, took {fitted}"] if guessed else []
    return tuple(matched), notes


def _added(parts: Sequence[Channel], times_s: Callable[[], Floats]) -> Channel:
    """At the instants of the first."""
    first, values = parts[0], parts[0].values
    for part in parts[1:]:
        late_s = part.skew_s - first.skew_s
        with np.errstate(over="ignore", invalid="ignore"):
            values = values + (np.interp(times_s(), times_s() + late_s, part.values) if late_s else part.values)
    return Channel(first.name, first.unit, values, skew_s=first.skew_s)


def find(channels: Sequence[Channel], name: str) -> int:
    """The channel that a user means by a name, or by # and its number. Raises ValueError."""
    found = [k for k, channel in enumerate(channels) if channel.name == name]
    found = found or [k for k, channel in enumerate(channels) if name.lower() in (channel.name.lower(), f"#{k + 1}")]
    if len(found) != 1:
        raise ValueError(f"{len(found) or 'no'} channels are named {name!r}; it has {_listing(channels)}")
    return found[0]


def _terms(channels: Sequence[Channel], quantity: str, text: str) -> list[_Term]:
    """Of a sum. Names can hold signs, as Udc+ does, so each sign is tried as the start of a term."""
    if len(text) > MOST_SOURCE or len(signs := [sign.start() for sign in re.finditer("[+-]", text)]) > MOST_SIGNS:
        raise ValueError(f"--map {quantity}: the limits are {MOST_SOURCE} characters and {MOST_SIGNS} signs")
    causes = []

    @cache
    def readings(start: int) -> list[list[_Term]]:
        found = []
        for stop in [*(at for at in signs if at > start), len(text)]:
            try:
                term = _term(channels, quantity, text[start:stop].strip(), later=start > 0)
            except ValueError as error:
                causes.append((start, -stop, str(error)))
                continue
            if stop == len(text):
                return [[term]]  # A name that is there goes before a sum that spells it.
            found += [[term, *rest] for rest in readings(stop)]
        return found[:2]

    if len(found := readings(0)) == 1:
        return found[0]
    cause = "it can be read in two ways; give the channels by # and their numbers" if found else max(causes)[2]
    raise ValueError(f"--map {quantity}={text}: {cause}")


def _term(channels: Sequence[Channel], quantity: str, text: str, later: bool) -> _Term:
    """[-]CHANNEL[*SCALE][UNIT]. The sign of a later term is never part of its name."""
    if not later and any(channel.name == text for channel in channels):  # A name can itself hold a sign or a star.
        return _Term(find(channels, text))
    parts = _SOURCE.fullmatch(text)
    if not parts or not 0 < abs(scale := float(parts[3] or 1)) < math.inf:
        raise ValueError(f"write a channel, and any scale but 0, as in {quantity}=-NAME*2.5")
    return _Term(find(channels, parts[2]), -scale if parts[1] == "-" else scale, parts[4] or "")


def _candidates(channels: Sequence[Channel], quantity: str) -> list[int]:
    """Those that fit by the surest sign that any shows: the very name, a usual name, the phase, or a number."""
    kind, conductor = quantity[0], quantity[1:]
    if (exact := [k for k, c in enumerate(channels) if c.name.upper() == quantity]) or conductor not in _CONDUCTORS:
        return exact

    def named(name: str, endings: str) -> bool:
        pattern = rf"(?<![a-z]){_KINDS[kind]}[ _.:(-]?(?:dc|d|l|line|pole|ph)?[ _.-]?(?:{endings})(?![a-z])"
        return bool(re.search(pattern, name.lower()))

    others = "|".join(
        names for c, names in _CONDUCTORS.items() if c != conductor and (c in "PN") == (conductor in "PN")
    )
    by_name, despite_phase, by_phase, by_number = [], [], [], []
    for k, channel in enumerate(channels):
        phase = next((c for c, names in _CONDUCTORS.items() if re.fullmatch(names, channel.phase.lower())), None)
        if not (in_unit := _factor(kind, channel.unit) is not None) and channel.unit:
            continue
        # PSCAD's recorder gives its channels the phases A, B and C in turn, whatever they hold.
        if phase not in (None, conductor):
            despite_phase += [k] * (phase in _NUMBERED and named(channel.name, _CONDUCTORS[conductor]))
            continue
        by_name += [k] * named(channel.name, _CONDUCTORS[conductor])
        by_phase += [k] * (in_unit and phase == conductor and not named(channel.name, others))
        by_number += [k] * (conductor in _NUMBERED and named(channel.name, _NUMBERED[conductor] + r"(?!\d)"))
    return by_name or despite_phase or by_phase or by_number


def _factor(kind: str, unit: str) -> float | None:
    return _CASED_UNITS[kind].get(unit) or _UNITS[kind].get(re.sub(r"(s|\s?dc)$", "", unit.lower()).replace(" ", ""))


def _fitting_factor(channel: Channel, kind: str, rated: Mapping[str, float]) -> float | None:
    """The ranges are under a thousand wide, so that only one prefix can fit."""
    if kind not in rated:
        return None
    peak_pu = np.fmax.reduce(np.abs(channel.measured())) * channel.to_primary / rated[kind]
    least, most = (0.3, 10) if kind == "V" else (0.05, 40)
    return next((factor for factor in (1.0, 1e3) if least / factor <= peak_pu <= most / factor), None)


def _ask(channels: Sequence[Channel], unsure: Mapping[str, list[int]]) -> str:
    options = (f"{q}={_handle(channels, found[0]) if found else 'CHANNEL'}" for q, found in unsure.items())
    doubts = (f"{len(found) or 'none'} could be {quantity}" for quantity, found in unsure.items())
    return (
        f"of its channels, {', '.join(doubts)}. It has {_listing(channels)}. "
        f"Choose by name or number, as in {' '.join(f'--map {shlex.quote(option)}' for option in options)}"
    )


def _handle(channels: Sequence[Channel], number: int) -> str:
    name = channels[number].name
    plain = re.fullmatch(r"\w[^*,]*", name) and sum(channel.name == name for channel in channels) == 1
    return name if plain else f"#{number + 1}"


def _listing(channels: Sequence[Channel]) -> str:
    listed = [f"#{k} {c.name}" + f" [{c.unit}]" * bool(c.unit) for k, c in enumerate(channels[:_MOST_LISTED], 1)]
    more = len(channels) - len(listed)
    return ", ".join(listed) + f" and {more} more, which `ied inspect` lists" * bool(more)
