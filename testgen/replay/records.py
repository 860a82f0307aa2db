"""Replays records as Sampled Values, several ends on one clock."""

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ied.config.keys import keyring_of
from ied.config.station import BUSBAR_VOLTAGE
from ied.config.streams import Sv, channel_name, per_count
from ied.files import InputError
from process_bus.link import checked_link
from process_bus.sv import AMPS_PER_COUNT, VOLTS_PER_COUNT, SvOutput, sample_index, sample_time_ns
from process_bus.sv.grid import NS, checked_rate
from process_bus.sv.publisher import asdus_that_fit
from sv_ingest.block import Block
from sv_ingest.records.record import Record, RecordError
from testgen.replay.player import FAULTLESS, Batch, Impairments, Outcome, Track, play
from testgen.replay.steady import Extended

DC_CHANNELS = ("IP", "IN", "VP", "VN")
AC_CHANNELS = ("IA", "IB", "IC", "VA", "VB", "VC")
MAX_SECONDS = 86_400
MAX_APART_S = 10

_START_NS = 20_000_000
"""Time to encode the first frames."""
_ON_GRID_NS = 10


@dataclass(frozen=True)
class Target:
    """Where and how a record is published. What is None is taken from the record."""

    link: str
    sv_id: str
    rate_hz: int | None = None
    channels: tuple[str, ...] | None = None
    appid: int | None = None
    amps_per_count: float = AMPS_PER_COUNT
    volts_per_count: float = VOLTS_PER_COUNT
    keys: Path | None = None
    conf_rev: int | None = None
    scales: Mapping[str, float] = field(default_factory=dict, hash=False)

    @classmethod
    def of(cls, sv: Sv) -> "Target":
        """What a terminal of a station listens for."""
        if sv.float32 or not sv.quality:
            raise InputError(f"{sv.sv_id}: only streams of INT32 with quality can be generated")
        return cls(**{each.name: getattr(sv, each.name) for each in fields(cls)})


def replay_records(
    records: Sequence[Record],
    targets: Sequence[Target],
    lead_in_s: float = 0.5,
    tail_s: float = 0.0,
    asdus: int | None = None,
    impairments: Impairments = FAULTLESS,
    on_start: Callable[[int], None] | None = None,
) -> Outcome:
    """Returns when all is sent. `on_start` is given the shift just before the first frame."""
    if not 0 < len(records) == len(targets):
        raise InputError(f"each record needs one stream, and there are {len(records)} and {len(targets)}")
    if len({(target.link, target.sv_id) for target in targets}) < len(targets):
        raise InputError("two records would be published with the same svID on the same link")
    if not (0 <= lead_in_s <= MAX_SECONDS and 0 <= tail_s <= MAX_SECONDS):
        raise InputError(f"the lead-in and the tail must be from 0 to {MAX_SECONDS} s, not {lead_in_s} and {tail_s}")
    earliest, latest = min(records, key=lambda r: r.start_ns), max(records, key=lambda r: r.start_ns)
    if (apart_s := (latest.start_ns - earliest.start_ns) / NS) > MAX_APART_S:
        raise InputError(f"{latest.path}: starts {apart_s:.0f} s after {earliest.path}; the limit is {MAX_APART_S} s")

    with ExitStack() as stack:
        ends = [
            stack.enter_context(closing(_End(record, target, asdus, impairments, extend=bool(lead_in_s or tail_s))))
            for record, target in zip(records, targets, strict=True)
        ]
        first_ns = earliest.start_ns - round(lead_in_s * NS)
        last_ns = max(int(end.block.time_ns[-1]) for end in ends) + round(tail_s * NS)
        shift_ns = _shift(ends, time.time_ns() + _START_NS - first_ns)
        tracks = []
        for number, end in enumerate(ends):
            random = np.random.default_rng([impairments.seed, number])
            span = first_ns if lead_in_s else None, last_ns if tail_s else None
            tracks.append(
                Track(end.output.sender, end.batches(shift_ns, *span, impairments, random), impairments, random)
            )
        if on_start:
            on_start(shift_ns)
        worst_delay_ms = play(tracks)
        return Outcome(shift_ns, [end.output.status() | {"resampled": end.resampled} for end in ends], worst_delay_ms)


def _shift(ends: Sequence["_End"], least_ns: int) -> int:
    """Puts the first record on its grid, then moves by a time that is a whole number of samples at every rate."""
    start_ns, rate_hz = int(ends[0].block.time_ns[0]), ends[0].output.rate_hz
    step_ns = NS // math.gcd(NS, *(end.output.rate_hz for end in ends))
    return sample_time_ns(sample_index(start_ns, rate_hz), rate_hz) - start_ns + -(-least_ns // step_ns) * step_ns


class _End:
    """One record and its stream."""

    def __init__(self, record: Record, target: Target, asdus: int | None, how: Impairments, extend: bool) -> None:
        try:
            rate_hz = checked_rate(target.rate_hz or record.rate_hz)
            if not math.isclose(record.rate_hz, rate_hz, rel_tol=1e-9):
                raise ValueError(
                    f"sampled at {record.rate_hz:.10g} Hz, but the station expects {target.sv_id} at {rate_hz} Hz; "
                    "set its rate_hz to the record's"
                )
            names = target.channels or (AC_CHANNELS if "IA" in map(str.upper, record.names) else DC_CHANNELS)
            self.block = _channels(record, [channel_name(name) for name in names])
            self._signal = _extended(self.block, rate_hz) if extend else self.block.values
            scales = [per_count(name, target.amps_per_count, target.volts_per_count, target.scales) for name in names]
            if asdus is None:
                # A datagram costs more than a frame, and an ordinary user's socket buffer holds only a few hundred.
                # The two copies of a PRP frame are sent one by one.
                frames_per_s = 100_000 if str(checked_link(target.link)).startswith("eth:") else 12_000
                asdus = min(-(-rate_hz // frames_per_s), asdus_that_fit(target.sv_id, len(names)))
            self.output = SvOutput(
                target.link,
                target.sv_id,
                rate_hz,
                target.appid or 0x4000,
                asdus,
                scales=scales,
                conf_rev=1 if target.conf_rev is None else target.conf_rev,
                simulated=how.simulated,
                test=how.test,
                keyring=keyring_of(target.keys),
            )
        except RecordError as error:
            raise InputError(str(error)) from None
        except ValueError as error:
            raise InputError(f"{record.path}: {error}") from None
        self.resampled = False

    def close(self) -> None:
        self.output.close()

    def batches(
        self, shift_ns: int, first_ns: int | None, last_ns: int | None, how: Impairments, random: np.random.Generator
    ) -> Iterator[Batch]:
        """Frames from `first_ns` to `last_ns` of record time, or else from and to the record's own ends."""
        rate_hz, asdus, count = self.output.rate_hz, self.output.asdus, len(self.block.time_ns)
        start_ns = int(self.block.time_ns[0]) + shift_ns
        origin = sample_index(start_ns, rate_hz)
        off_grid_ns = sample_time_ns(origin, rate_hz) - start_ns
        self.resampled = abs(off_grid_ns) > _ON_GRID_NS
        first = 0 if first_ns is None else sample_index(first_ns + shift_ns, rate_hz) - origin
        stop = count if last_ns is None else sample_index(last_ns + shift_ns, rate_hz) - origin + 1
        # Whole frames, at the cost of the lead-in or else by repeating the last sample.
        first += 0 if first_ns is None else min((stop - first) % asdus, -first)
        stop += (first - stop) % asdus
        size = asdus * max(rate_hz // 100 // asdus, 8)
        for begin in range(first, stop, size):
            k = np.arange(begin, min(begin + size, stop))
            time_ns = sample_time_ns(origin + k, rate_hz)
            values, valid = self._between(k, off_grid_ns * rate_hz / NS) if self.resampled else self._at(k)
            valid &= random.random(len(k)) >= how.bad_quality
            synced = self.block.synced[0] & how.synced(sample_time_ns(k - first, rate_hz))
            frames = self.output.encode(time_ns, values, valid, synced)
            yield Batch(time_ns[asdus - 1 :: asdus], frames, np.full(len(frames), frames.shape[1]))

    def _at(self, k: NDArray[np.int64]) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        within = k.clip(0, len(self.block.valid) - 1)
        return self._signal[k if isinstance(self._signal, Extended) else within], self.block.valid[within]

    def _between(self, k: NDArray[np.int64], fraction: float) -> tuple[NDArray[np.float64], NDArray[np.bool_]]:
        """The signal at k + fraction, by the cubic through the four nearest samples, which hardly rings."""
        nodes = range(math.floor(fraction) - 1, math.floor(fraction) + 3)
        values, valid = zip(*(self._at(k + node) for node in nodes), strict=True)
        weights = [math.prod((fraction - m) / (n - m) for m in nodes if m != n) for n in nodes]
        return np.tensordot(weights, values, 1), np.logical_and.reduce(valid)


def _channels(record: Record, names: Sequence[str]) -> Block:
    """The data set in order. Any member but the line's quantities and a recorded busbar voltage is sent as zeros."""
    quantities = AC_CHANNELS if "IA" in names else DC_CHANNELS
    offered = (*quantities, BUSBAR_VOLTAGE) if BUSBAR_VOLTAGE in record.names else quantities
    columns = [column for column, name in enumerate(names) if name in offered]
    if not columns:
        raise ValueError(f"the channels {', '.join(names)} include none of {', '.join(quantities)}")
    block = record.block([names[column] for column in columns])
    values = np.zeros((len(block.values), len(names)))
    values[:, columns] = block.values
    return block._replace(values=values)


def _extended(block: Block, rate_hz: int) -> Extended:
    try:
        return Extended(block.values, rate_hz)
    except ValueError as error:
        raise ValueError(f"cannot make a steady lead-in, as {error}; use --lead-in-s 0 and no tail") from None
