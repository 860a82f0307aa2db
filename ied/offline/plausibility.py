"""Notices records whose polarity or scale cannot be right for the line. They are reported, never altered."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from logic.line.model import EndName, Line
from sv_ingest.block import Block

_STEADY_MS = 10
_LOADED_PU = 0.05
_VOLTAGE_PU = 0.6, 1.3
"""Reduced-voltage operation goes down to 0.7."""
_MOST_CURRENT_PU = 3
_FRONT_PU = 0.05

Levels = NDArray[np.complex128]


class Doubt(NamedTuple):
    end: EndName
    channel: str
    """The likeliest, where there are several."""
    text: str
    of_scale: bool = False


def doubts(line: Line, blocks: Mapping[EndName, Block], from_files: bool = True) -> list[str]:
    """Each block holds the line's channels, and has good samples. Only files can be put right with --map."""
    levels = {end: steady(line, block) for end, block in blocks.items()}
    found = []
    for end, block in blocks.items():
        found += (own := steady_doubts(line, end, levels))
        if all(doubt.of_scale for doubt in own) and gives_out_energy(line, end, block):
            found.append(wave_doubt(end))
    if all(doubt.of_scale for doubt in found):
        found += flow_doubts(line, levels)
    return [doubt.text + (_cure(doubt) if from_files else "") for doubt in found]


def _cure(doubt: Doubt) -> str:
    if doubt.of_scale:
        check = "; check the line file, and the channel's unit and ratio"
        return f"{check}, which --map {doubt.end}:{doubt.channel}=CHANNEL*SCALE corrects"
    return f"; --map {doubt.end}:{doubt.channel}=-CHANNEL turns one round"


def steady_doubts(line: Line, end: EndName, levels: Mapping[EndName, Levels], verb: str = "starts at") -> list[Doubt]:
    """Of one end. The other's currents, if they are known, tell which of two is wrong."""
    names, half, values, found = line.channels, len(line.channels) // 2, levels[end], []
    for name, pu in zip(names, np.abs(values), strict=True):
        if (not _VOLTAGE_PU[0] <= pu <= _VOLTAGE_PU[1]) if name[0] == "V" else pu > _MOST_CURRENT_PU:
            rating = f"{line.rated_kv:g} kV" if name[0] == "V" else f"{line.rated_ka:g} kA"
            text = f"{name} at {end} {verb} {pu:.3g} times the line's rating of {rating}"
            found.append(Doubt(end, name, text, of_scale=True))
    odd = [_odd_ones(values[:half]), _odd_ones(values[half:])]
    if half == 2:  # Of two poles alike, the sign says which voltage is wrong, and the far end which current.
        odd[0] = [k for k in odd[0] if (values[k].real < 0) == (k == 0)]
        odd[1] = [k for k in odd[1] if all(_alike(v[2 + k], values[2 + k]) for v in levels.values())] or odd[1]
    for group, suspects in zip((names[:half], names[half:]), odd, strict=True):
        if suspects:
            why = f"{' and '.join(group)} have the same sign" if half == 2 else "the three phases do not add up to 0"
            found.append(Doubt(end, group[suspects[0]], _reversed(" or ".join(group[k] for k in suspects), end, why)))
    return found


def flow_doubts(line: Line, levels: Mapping[EndName, Levels]) -> list[Doubt]:
    half = len(line.channels) // 2
    if len(levels) == 2 and all(map(_alike, *(values[half:] for values in levels.values()))):
        text = _reversed("the currents", "A or B", "both ends feed the line, or both draw")
        return [Doubt("B", line.channels[half], text)]
    return []


def wave_doubt(end: EndName) -> Doubt:
    return Doubt(end, "IP", _reversed("IP and IN", end, "they answer the first wave with the wrong sign"))


def _reversed(what: str, where: str, why: str) -> str:
    return f"the polarity of {what} at {where} looks reversed: {why}. Currents are positive into the line"


def turns(line: Line, time_ns: NDArray[np.int64]) -> Levels:
    """What a phasor of 1 is at these times. Whole minutes hold whole cycles, also of 16⅔ Hz."""
    if line.system != "ac":
        return np.ones(len(time_ns), complex)
    return np.asarray(np.sqrt(2) * np.exp(2j * np.pi * line.frequency_hz * (time_ns % (60 * 10**9)) / 1e9))


def steady(line: Line, block: Block) -> Levels:
    """Each channel at the start, per unit: its mean, or on AC its phasor against UTC."""
    time_ns, values = block.time_ns[block.valid], block.values[block.valid]
    ac = line.system == "ac"
    count = time_ns.searchsorted(time_ns[0] + round(1e9 / line.frequency_hz if ac else _STEADY_MS * 1e6))
    means = turns(line, time_ns[:count]).conj() @ values[:count] / count
    volts = 1e3 * line.rated_kv / (np.sqrt(3) if ac else 1)
    return np.asarray(means / np.repeat([volts, 1e3 * line.rated_ka], len(means) // 2))


def _odd_ones(group: Levels) -> list[int]:
    """Those whose reversal would balance a group that is far from it."""
    if np.abs(group).min() < _LOADED_PU:
        return []
    return [k for k, value in enumerate(group) if abs(group.sum() - 2 * value) < 0.3 * abs(group.sum())]


def _alike(one: complex, other: complex) -> bool:
    """In the direction of real current. Charging current enters an AC line at both ends, but is small beside load."""
    least_pu = _LOADED_PU if one.imag == other.imag == 0 else 0.3
    return min(abs(one), abs(other)) > least_pu and abs(one - other) < 0.5 * abs(one + other)


def gives_out_energy(line: Line, end: EndName, block: Block) -> bool | None:
    """A wave from the line leaves energy in the station, ∫Δu·Δi < 0. One from the station has Δu = Z·Δi until it
    comes back. Energy that flows out in any other way means that the currents are the wrong way round.

    None on AC, and if there is no wave to judge by."""
    if line.system == "ac":
        return None
    section = line.sections_from(end)[0]
    time_ns, (vp, vn, ip, in_) = block.time_ns[block.valid], block.values[block.valid].T
    u, zi = (vp - vn) / 2, (ip - in_) / 2 * section.aerial.surge_ohm
    # Means over a short span, so that neither noise nor ripple counts as a front.
    lag = max(int(time_ns.searchsorted(time_ns[0] + 100_000)), 1)
    u, zi = (np.convolve(x, np.ones(lag) / lag, "valid") for x in (u, zi))
    change = np.hypot(u[lag:] - u[:-lag], zi[lag:] - zi[:-lag])
    if not (steep := change > max(_FRONT_PU * 1e3 * line.rated_kv, 15 * np.median(change))).any():
        return None
    start = max(int(steep.argmax()) - lag, 0)

    def incident_over_outgoing(ms: float) -> float:
        span = slice(start, time_ns.searchsorted(time_ns[start] + round(ms * 1e6)) + 1)
        du, dzi = u[span] - u[start], zi[span] - zi[start]
        return float(np.linalg.norm(du - dzi) / (np.linalg.norm(du + dzi) + 1))

    # It takes milliseconds for a filter to stop looking like the line, and for a reactor to draw its energy.
    return incident_over_outgoing(min(4, 1.5 * section.travel_ms)) > 0.25 and incident_over_outgoing(4) < 0.9
