"""Where on the sample grid a received sample belongs, and whether the stream runs at the rate that was set."""

from process_bus.sv import decode, grid
from process_bus.sv.decode import ABSENT, Record
from process_bus.sv.grid import NS
from sv_ingest.streams.compiled import kernel

sample_index, sample_time_ns = decode.kernel(grid.sample_index), decode.kernel(grid.sample_time_ns)

_WRAP = 1 << 16
_RATE_TOLERANCE = 0.02
"""The two nearest rates in use, 96 and 100 kHz, differ by 4 %."""
_SPANS_TO_AGREE = 3
"""A stall or a clock step spoils two spans at most, and in opposite senses."""
_MAX_STEP = 256


@kernel
def place(s: Record, asdu: Record, received_ns: int) -> int:
    """The index of a sample, or ABSENT if its count is impossible at this rate."""
    rate: int = s.rate_hz
    if asdu.time_at != ABSENT:
        return int(sample_index(asdu.time_ns, rate))
    if asdu.count >= rate:
        return ABSENT
    host = sample_index(received_ns, rate)
    if s.started:
        if _has_count(s.next, asdu.count, rate):
            index: int = s.next
        elif s.rival_frames and _has_count(s.rival_next, asdu.count, rate):
            index = s.rival_next
        elif asdu.count == 0 and s.last_count == (rate - 1) % _WRAP:
            # A second begins. This corrects a wrong first guess at how often the count had wrapped.
            index = (s.next + rate // 2) // rate * rate
        else:
            index = nearest(asdu.count, rate, s.newest + sample_index(received_ns - s.newest_ns, rate))
        # The margin over half a second keeps a free-running stream from hopping between two seconds.
        if abs(index - host) < rate * 3 // 4:
            return index
    return int(nearest(asdu.count, rate, host))


@kernel
def _has_count(index: int, count: int, rate: int) -> bool:
    k = index % rate
    return count in (k, k % _WRAP)


@kernel
def nearest(count: int, rate: int, guess: int) -> int:
    """The nearest sample with this count, which restarts each second and may also wrap at 65,536."""
    best = guess + 2 * rate
    for k in range(count, rate, _WRAP if count < _WRAP else rate):
        index = (guess - k + rate // 2) // rate * rate + k
        if abs(index - guess) < abs(best - guess):
            best = index
    return best


@kernel
def meter_rate(s: Record, asdu: Record, received_ns: int) -> None:
    """Compares the advance of smpCnt with that of refrTm over spans of 1 ms, or else of the host's clock over 100 ms.

    Delay only ever adds, so each span is timed by its least delayed sample.
    """
    stamped = asdu.time_at != ABSENT
    clock_ns = asdu.time_ns if stamped else received_ns
    step = asdu.count - s.last_count
    s.last_count = asdu.count
    if abs(step) > _MAX_STEP or not s.counted:  # The count has wrapped or jumped: measure afresh.
        s.counted = s.span_counted = s.best_counted = 1
        s.span_ns = s.best_ns = clock_ns
        s.mark_ns = ABSENT
        return
    s.counted += step
    span = max(s.rate_hz // 1000, 16) if stamped else s.rate_hz // 10
    if s.counted - s.span_counted >= span or (not stamped and abs(clock_ns - s.span_ns) >= NS // 10):
        _judge_span(s, span)
        s.span_counted = s.best_counted = s.counted
        s.span_ns = s.best_ns = clock_ns
    elif float(clock_ns - s.best_ns) * s.rate_hz < float(s.counted - s.best_counted) * NS:
        s.best_counted, s.best_ns = s.counted, clock_ns


@kernel
def _judge_span(s: Record, span: int) -> None:
    if s.mark_ns != ABSENT:
        # Lag gained since the last span, as a share of one.
        gained = (float(s.best_ns - s.mark_ns) * s.rate_hz / NS - (s.best_counted - s.mark_counted)) / span
        verdict = 0 if abs(gained) <= _RATE_TOLERANCE else -1 if gained > 0 else 1
        s.agreeing = s.agreeing + 1 if verdict == s.verdict else 1
        s.verdict = verdict
        if s.agreeing >= _SPANS_TO_AGREE:
            s.wrong_rate = verdict != 0
            s.measured_hz = float(s.best_counted - s.mark_counted) * NS / max(s.best_ns - s.mark_ns, 1)
    s.mark_counted, s.mark_ns = s.best_counted, s.best_ns
