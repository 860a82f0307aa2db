"""Notices records whose polarity or scale cannot be right for the line. They are reported, never altered."""

from collections.abc import Mapping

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


def doubts(line: Line, blocks: Mapping[EndName, Block], from_files: bool = True) -> list[str]:
    """Each block holds the line's channels, and has good samples. Only files can be put right with --map."""
    return [doubt + (cure if from_files else "") for doubt, cure in _doubts(line, blocks)]


def _doubts(line: Line, blocks: Mapping[EndName, Block]) -> list[tuple[str, str]]:
    names, half = line.channels, len(line.channels) // 2
    steady = {end: _steady(line, block) for end, block in blocks.items()}
    found = []
    for end, values in steady.items():
        for name, pu in zip(names, np.abs(values), strict=True):
            if (not _VOLTAGE_PU[0] <= pu <= _VOLTAGE_PU[1]) if name[0] == "V" else pu > _MOST_CURRENT_PU:
                rating = f"{line.rated_kv:g} kV" if name[0] == "V" else f"{line.rated_ka:g} kA"
                doubt = f"{name} at {end} starts at {pu:.3g} times the line's rating of {rating}"
                check = "; check the line file, and the channel's unit and ratio"
                found.append((doubt, f"{check}, which --map {end}:{name}=CHANNEL*SCALE corrects"))
        odd = [_odd_ones(values[:half]), _odd_ones(values[half:])]
        if half == 2:  # Of two poles alike, the sign says which voltage is wrong, and the far end which current.
            odd[0] = [k for k in odd[0] if (values[k].real < 0) == (k == 0)]
            odd[1] = [k for k in odd[1] if all(_alike(v[2 + k], values[2 + k]) for v in steady.values())] or odd[1]
        for group, suspects in zip((names[:half], names[half:]), odd, strict=True):
            if suspects:
                why = (
                    f"{' and '.join(group)} have the same sign" if half == 2 else "the three phases do not add up to 0"
                )
                found.append(_reversed(" or ".join(group[k] for k in suspects), end, why, group[suspects[0]]))
        if half == 2 and not any(odd) and _gives_out_energy(line, end, blocks[end]):
            found.append(_reversed("IP and IN", end, "they answer the first wave with the wrong sign", "IP"))
    if len(steady) == 2 and not any("polarity" in doubt for doubt, _ in found):
        a, b = (values[half:] for values in steady.values())
        if all(map(_alike, a, b)):
            found.append(_reversed("the currents", "A or B", "both ends feed the line, or both draw", names[half]))
    return found


def _reversed(what: str, where: str, why: str, example: str) -> tuple[str, str]:
    return (
        f"the polarity of {what} at {where} looks reversed: {why}. Currents are positive into the line",
        f"; --map {where[-1]}:{example}=-CHANNEL turns one round",
    )


def _steady(line: Line, block: Block) -> NDArray[np.complex128]:
    """Each channel at the start, per unit: its mean, or on AC its phasor against UTC."""
    time_ns, values = block.time_ns[block.valid], block.values[block.valid]
    ac = line.system == "ac"
    count = time_ns.searchsorted(time_ns[0] + round(1e9 / line.frequency_hz if ac else _STEADY_MS * 1e6))
    # Whole minutes hold whole cycles, also of 16⅔ Hz.
    turn = np.sqrt(2) * np.exp(-2j * np.pi * line.frequency_hz * (time_ns[:count] % (60 * 10**9)) / 1e9)
    means = (turn if ac else np.ones(count, complex)) @ values[:count] / count
    volts = 1e3 * line.rated_kv / (np.sqrt(3) if ac else 1)
    return np.asarray(means / np.repeat([volts, 1e3 * line.rated_ka], len(means) // 2))


def _odd_ones(group: NDArray[np.complex128]) -> list[int]:
    """Those whose reversal would balance a group that is far from it."""
    if np.abs(group).min() < _LOADED_PU:
        return []
    return [k for k, value in enumerate(group) if abs(group.sum() - 2 * value) < 0.3 * abs(group.sum())]


def _alike(one: complex, other: complex) -> bool:
    """In the direction of real current. Charging current enters an AC line at both ends, but is small beside load."""
    least_pu = _LOADED_PU if one.imag == other.imag == 0 else 0.3
    return min(abs(one), abs(other)) > least_pu and abs(one - other) < 0.5 * abs(one + other)


def _gives_out_energy(line: Line, end: EndName, block: Block) -> bool:
    """A wave from the line leaves energy in the station, ∫Δu·Δi < 0. One from the station has Δu = Z·Δi until it
    comes back. Energy that flows out in any other way means that the currents are the wrong way round."""
    section = line.sections_from(end)[0]
    time_ns, (vp, vn, ip, in_) = block.time_ns[block.valid], block.values[block.valid].T
    u, zi = (vp - vn) / 2, (ip - in_) / 2 * section.aerial.surge_ohm
    # Means over a short span, so that neither noise nor ripple counts as a front.
    lag = max(int(time_ns.searchsorted(time_ns[0] + 100_000)), 1)
    u, zi = (np.convolve(x, np.ones(lag) / lag, "valid") for x in (u, zi))
    change = np.hypot(u[lag:] - u[:-lag], zi[lag:] - zi[:-lag])
    if not (steep := change > max(_FRONT_PU * 1e3 * line.rated_kv, 15 * np.median(change))).any():
        return False
    start = max(int(steep.argmax()) - lag, 0)

    def incident_over_outgoing(ms: float) -> float:
        span = slice(start, time_ns.searchsorted(time_ns[start] + round(ms * 1e6)) + 1)
        du, dzi = u[span] - u[start], zi[span] - zi[start]
        return float(np.linalg.norm(du - dzi) / (np.linalg.norm(du + dzi) + 1))

    # It takes milliseconds for a filter to stop looking like the line, and for a reactor to draw its energy.
    return incident_over_outgoing(min(4, 1.5 * section.travel_ms)) > 0.25 and incident_over_outgoing(4) < 0.9
