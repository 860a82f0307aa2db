"""Records of a few milliseconds, as travelling-wave recorders make them.

The relay arms on a steady line that such a record does not hold, so what comes before its wave is carried back. And
it may end before the relay has judged the wave, which can still be timed and placed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ied.views import first_fault
from logic.events import Event, Finding, Location, Transient
from logic.line.model import EndName, Line, other_end
from logic.location.monitor import nearest_tower
from logic.location.onset import Floats, find_onset
from logic.location.travel import distance_km
from sv_ingest.block import Block

_ARMS_MS, _ARMS_CYCLES = 15, 2.5
_QUIET_SHARE, _QUIET_WITHOUT_WAVE = 0.9, 0.1
"""Of the time before the wave, whose foot comes early; and of a record in which no wave stands out."""
_LEAST_QUIET = 8
_PULSES, _RIPPLE_HARMONICS = 12, 4
_LENGTH_DOUBT = 0.005
"""A front spreads as it travels, so its foot is as early as if the wave were up to 1 % faster."""


class Wave(NamedTuple):
    """The first that stands out in a record."""

    time_ns: int
    blur_ns: float


def first_wave(block: Block, rate_hz: float) -> Wave | None:
    return wave_in(list(np.where(block.valid, block.values.T, np.nan)), int(block.time_ns[0]), rate_hz)


def wave_in(channels: Sequence[Floats], start_ns: int, rate_hz: float) -> Wave | None:
    onset = find_onset(channels, rate_hz)
    return onset and Wave(start_ns + round(1e9 * onset.first_s), 1e9 * onset.blur_s)


def arming_ms(line: Line) -> float:
    return 1e3 * _ARMS_CYCLES / line.frequency_hz if line.system == "ac" else _ARMS_MS


def ready_to_arm(line: Line, block: Block, rate_hz: float, wave: Wave | None) -> tuple[Block, list[str]]:
    """With a lead-in and a warning, if its wave or its end comes too soon for the relay to arm. Raises ValueError."""
    span_ns = (wave.time_ns if wave else block.time_ns[-1]) - block.time_ns[0]
    if span_ns >= 1e6 * arming_ms(line):
        return block, []
    quiet_ns = _QUIET_SHARE * (span_ns - wave.blur_ns) if wave else _QUIET_WITHOUT_WAVE * span_ns
    quiet = max(int(block.time_ns.searchsorted(block.time_ns[0] + round(quiet_ns))), _LEAST_QUIET)
    if block.valid[:quiet].sum() < _LEAST_QUIET:
        raise ValueError(f"under {_LEAST_QUIET} good samples come before its wave")
    return _with_lead_in(line, block, rate_hz, quiet), [
        f"the relay needs {arming_ms(line):g} ms of steady line to arm, which were made from its first "
        f"{1e3 * quiet / rate_hz:.2f} ms; a verdict assumes that the line was so"
    ]


def ends_too_soon(block: Block, wave: Wave | None, needed_ms: float) -> str | None:
    """The warning for an end that has not tripped."""
    after_ms = (int(block.time_ns[-1]) - (wave.time_ns if wave else int(block.time_ns[0]))) / 1e6
    since = "its first wave" if wave else "it begins, with no wave that stands out"
    too_short = "which is too short for a verdict by all the elements: the relay might yet have tripped"
    return f"it ends {after_ms:.2f} ms after {since}, {too_short}" if after_ms < needed_ms else None


def _with_lead_in(line: Line, block: Block, rate_hz: float, quiet: int) -> Block:
    """The steady state that fits the first `quiet` samples, carried back, with their own noise mirrored over it."""
    count, good = round(arming_ms(line) * rate_hz / 1e3), block.valid[:quiet]
    k = np.arange(-count, quiet)
    if line.system == "ac":
        harmonics = [1]
    else:  # Less than a period of a converter's ripple cannot be told from a slope.
        rippled = line.line_commutated and quiet / rate_hz * _PULSES * line.frequency_hz >= 1
        harmonics = [0, *(_PULSES * n for n in range(1, 1 + _RIPPLE_HARMONICS * rippled))]
    angles = 2 * np.pi * line.frequency_hz * np.outer(k / rate_hz, harmonics)
    basis = np.hstack([np.cos(angles), np.sin(angles)])
    steady = basis @ np.linalg.lstsq(basis[count:][good], block.values[:quiet][good], rcond=1e-6)[0]
    noise = (block.values[:quiet] - steady[count:])[good]
    lead = Block(
        block.time_ns[0] + np.rint(k[:count] * 1e9 / rate_hz).astype(np.int64),
        steady[:count] + np.pad(noise, ((count, 0), (0, 0)), "reflect")[:count],
        np.ones(count, bool),
        np.full(count, block.synced[0]),
    )
    return Block._make(np.concatenate(parts) for parts in zip(lead, block, strict=True))


def by_first_waves(
    line: Line, end: EndName, events: Mapping[EndName, list[Event]], waves: Mapping[EndName, Wave | None], timed: bool
) -> list[Event]:
    """The fault, with the arrival and the two-ended place that the relay did not get to. `timed` is of both clocks."""
    known, wave, far = first_fault(events[end]), waves[end], waves.get(other_end(end))
    if not wave or any(isinstance(event, Transient) for event in events[end]):
        return []
    fault = replace(known, arrival_ns=known.arrival_ns or wave.time_ns)
    verdicts = [
        [x.outcome for x in own if isinstance(x, Finding) and x.element == "wavefront"] for own in events.values()
    ]
    dismissed = all(own and "operated" not in own for own in verdicts)
    if far and timed and not dismissed and fault.double_ended_km is None:
        km = distance_km(line.sections_from(end), wave.time_ns - far.time_ns)
        km_per_ns = max(section.aerial.km_per_ms for section in line.sections) / 2e6
        doubt_km = max(wave.blur_ns, far.blur_ns) * km_per_ns + _LENGTH_DOUBT * abs(km - line.length_km / 2)
        # Whatever lies beyond an end is placed at that end.
        if 2 * doubt_km < km < line.length_km - 2 * doubt_km:
            place = Location("double_ended", km, doubt_km, nearest_tower(line, end, km))
            fault = replace(fault, double_ended_km=km, locations=(place, *fault.locations))
    return [] if fault == known else [fault]
