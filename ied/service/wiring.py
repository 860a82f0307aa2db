"""Gives a running terminal the checks of polarity and scale that `ied analyze` makes of a record."""

from collections import deque

import numpy as np

from ied.config.station import Bay
from ied.live.channel import Json
from ied.live.ring import Ring
from ied.offline import plausibility
from ied.offline.plausibility import Doubt, Levels
from logic.line.arrays import Floats
from logic.line.model import EndName, other_end
from sv_ingest.block import Block

_LOOK_S = 0.25
_BACK_S, _SPAN_S = 0.2, 0.07
"""It looks so far back that the peer's readings have come, and for over a cycle of 16⅔ Hz."""
_BEFORE_NS, _AFTER_NS, _FEWEST_READINGS, _READINGS_KEPT = 100_000_000, 50_000_000, 3, 512
"""The peer's readings around the start of a block. A record has at least 50 ms before its trigger."""
_STILL_PU = 0.05
"""The line is steady if no channel has moved by this since the last look."""
_DEAD_PU, _CLEAR = 0.05, 5
"""A conductor is dead with less current than this, and a voltage that is as low and not so many times its noise."""
_IN_SERVICE = "in_service", "reclaim"


class WiringWatch:
    """It only raises an alarm: a wrong guess that turned a channel round could trip the line."""

    def __init__(self, bay: Bay, ring: Ring) -> None:
        self._line, self._end, self._rate_hz, self._ring = bay.line, bay.terminal.end, bay.terminal.sv.rate_hz, ring
        self._far: deque[tuple[int, list[float]]] = deque(maxlen=_READINGS_KEPT)
        self._looked_s, self._count, self._sizes = 0.0, 0, np.full(len(self._line.channels), np.nan)
        self._standing: list[Doubt] | None = None
        """None until the line has been seen live."""
        self._of_wave: list[Doubt] = []
        self._proved: set[str] = set()
        """Voltages that have been seen at their rating. If one leaves it later, that is the line's doing."""

    @property
    def problem(self) -> str | None:
        return ". ".join(map(_with_cure, self._standing or self._of_wave)) or None

    def hear(self, readings: list[tuple[int, list[float]]]) -> None:
        self._far.extend(readings)

    def look(self, status: Json, now_s: float) -> None:
        """Takes the terminal's status. What was found stands while the line is dead or disturbed."""
        if now_s - self._looked_s < _LOOK_S or self._ring.count == self._count:
            return
        self._looked_s, self._count = now_s, self._ring.count
        first = self._count - round(_BACK_S * self._rate_hz)
        if first >= 0 and (start := self._start(self._ring.read(first, self._count)[1], status)):
            sizes, self._sizes = self._sizes, np.abs(plausibility.steady(self._line, start))
            still = np.allclose(sizes, self._sizes, rtol=_STILL_PU, atol=_STILL_PU)
            if still and (found := self._judge(start, status)) is not None:
                self._standing = found

    def record(self, block: Block, status: Json) -> None:
        """A wrong channel may trip the line before it has been seen steady. Its record then starts with the proof."""
        if not (start := self._start(block, status)) or (found := self._judge(start, status)) is None:
            return
        if self._standing is None:
            self._standing = found
        own = block._replace(values=block.values[:, : len(self._line.channels)])
        wave = None if found or status["sensors"] else plausibility.gives_out_energy(self._line, self._end, own)
        if wave is not None:
            self._of_wave = [plausibility.wave_doubt(self._end)] * wave

    def _start(self, block: Block, status: Json) -> Block | None:
        """The line's channels at the start of a block, if they are real samples and none is missing."""
        start = block.cut(0, round(_SPAN_S * self._rate_hz))
        whole = len(start.valid) > 1 and start.valid.all() and np.ptp(np.diff(start.time_ns)) < 5e8 / self._rate_hz
        real = status["behaviour"] == "on"
        return start._replace(values=start.values[:, : len(self._line.channels)]) if whole and real else None

    def _judge(self, block: Block, status: Json) -> list[Doubt] | None:
        """None if the line is dead."""
        line, half = self._line, len(self._line.conductors)
        own = plausibility.steady(line, block)
        volts, noise = _fit(plausibility.turns(line, block.time_ns), block.values[:, :half])
        excused = set(status["sensors"])  # They have an alarm of their own.
        for k, name in enumerate(line.conductors):
            pole = status["poles"][name]
            no_voltage = abs(own[k]) < _DEAD_PU and abs(volts[k]) <= _CLEAR * noise[k]
            idle = abs(own[half + k]) < _DEAD_PU and (no_voltage or pole["state"] not in _IN_SERVICE)
            if idle or pole["blocked"] or pole["isolated"]:
                excused.add(line.channels[k])
        if excused >= set(line.channels[:half]):
            return None
        levels = {self._end: own} | self._far_levels(int(block.time_ns[0]))
        found = plausibility.steady_doubts(line, self._end, levels, "stands at")
        if all(doubt.of_scale for doubt in found):
            found += plausibility.flow_doubts(line, levels)
        self._proved |= set(line.channels[:half]) - {doubt.channel for doubt in found if doubt.of_scale}
        return [doubt for doubt in found if not (doubt.of_scale and doubt.channel in excused | self._proved)]

    def _far_levels(self, start_ns: int) -> dict[EndName, Levels]:
        """Of its currents alone, if enough readings have come."""
        near = {time_ns: x for time_ns, x in self._far if -_BEFORE_NS <= time_ns - start_ns <= _AFTER_NS}
        if len(near) < _FEWEST_READINGS:
            return {}
        half = len(self._line.conductors)
        middles_ns = np.array(list(near)) - 1_000_000  # On AC each is the mean of the 2 ms before its time.
        currents = _fit(plausibility.turns(self._line, middles_ns), np.array(list(near.values()))[:, :half])[0]
        return {other_end(self._end): np.concatenate([np.zeros(half), currents])}


def _fit(turns: Levels, values: Floats) -> tuple[Levels, Floats]:
    """The phasor, or on DC the level, of each column, and the RMS of what it leaves."""
    basis = np.column_stack([turns.real, -turns.imag])
    parts = np.linalg.lstsq(basis, values, rcond=None)[0]
    return parts[0] + 1j * parts[1], np.sqrt(np.mean((values - basis @ parts) ** 2, axis=0))


def _with_cure(doubt: Doubt) -> str:
    if doubt.of_scale:
        return f"{doubt.text}; check the line file and the scale, which sv.scales.{doubt.channel} sets"
    return f'{doubt.text}; "-{doubt.channel}" in sv.channels turns one round'
