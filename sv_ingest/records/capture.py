"""One SV stream of a capture, as a record."""

import shlex
from pathlib import Path

import numpy as np

from process_bus.sv.grid import sample_time_ns
from sv_ingest.records.matching import SV_COUNT, SV_FLOAT
from sv_ingest.records.record import MAX_VALUES, Channel, Record, RecordError
from sv_ingest.records.survey import survey_capture
from sv_ingest.streams.layout import stated
from sv_ingest.streams.recover import USUAL_HZ, Stream

_LAYOUTS = {
    4: ("IP", "IN", "VP", "VN"),
    6: ("IA", "IB", "IC", "VA", "VB", "VC"),
    8: ("IA", "IB", "IC", "I0", "VA", "VB", "VC", "V0"),
}
"""The wire names no channel. These are the orders that a station expects by default, and that of 9-2LE."""
_SCALES = {SV_FLOAT: "in V and A", SV_COUNT: "at 10 mV and 1 mA a count"}
_MOST_LOST = 100
"""For each sample that there is."""


def read_stream(path: Path, choice: str) -> Record:
    """`choice` is what follows the # in CAPTURE#SVID=LAYOUT. Either part may be left out."""
    survey, streams = survey_capture(path)
    if not streams:
        raise RecordError(f"{path}: none of its {survey.packets} packets is a sound frame of Sampled Values")
    named = "=" not in choice or any(stream.sv_id == choice for stream in streams)
    sv_id, _, letters = (choice, "", "") if named else choice.rpartition("=")
    stream, notes = _choose(path, streams, sv_id or None), survey.notes
    try:
        layout = stream.layout if named else stated(letters, stream.octets.shape[1])
    except ValueError as error:
        raise RecordError(f"{path}: stream {stream.sv_id}: {error}") from None
    notes += [stream.layout_doubt] if layout.doubt else []
    if not stream.rate_hz or not layout.floats:
        raise RecordError(f"{path}: stream {stream.sv_id} has too few samples or values to tell its rate and channels")
    breaks = np.union1d(stream.restarts, np.flatnonzero(np.abs(np.diff(stream.index)) > stream.rate_hz) + 1)
    rows = max(np.split(np.arange(len(stream.index)), breaks), key=len)
    if len(breaks):
        notes.append(f"its time breaks off {len(breaks)} times, so only the longest part is used")
    first, at = int(stream.index[rows].min()), stream.index[rows] - stream.index[rows].min()
    count, width = int(at.max()) + 1, len(layout.floats)
    if count > _MOST_LOST * len(rows) or count * width > MAX_VALUES:
        raise RecordError(f"{path}: stream {stream.sv_id} has only {len(rows)} of {count} samples")
    sent, valid = layout.read(stream.octets[rows])
    sent[~valid] = np.nan
    values = np.full((width, count), np.nan)
    values[:, at] = sent.T
    values[:, at[(sent != values[:, at].T).any(axis=1, where=sent == sent)]] = np.nan  # Two versions of one sample.
    if not (synced := bool(stream.clock) and bool((stream.synch[rows] == 2).all())):
        notes.append("its samples are not all synchronised to a global clock")
    if stream.clock != "refrTm" and stream.rate_hz not in USUAL_HZ:
        notes.append(f"its rate of {stream.rate_hz} Hz is not a usual one, and rests on the capturing host's clock")
    names = _LAYOUTS.get(width) or tuple(f"channel {k + 1}" for k in range(width))
    units = [SV_FLOAT if floating else SV_COUNT for floating in layout.floats]
    scale = " or ".join(_SCALES[unit] for unit in dict.fromkeys(units))
    order = f"as {' '.join(names)}, " * (width in _LAYOUTS)
    notes.append(
        f"stream {stream.sv_id}, of layout {layout.short}, is read {order}{scale}, where --map does not say otherwise"
    )
    channels = tuple(map(Channel, names, units, values))
    start_ns = sample_time_ns(first, stream.rate_hz)
    return Record(path, start_ns, stream.rate_hz, channels, synced, form="Sampled Values", notes=tuple(notes))


def _choose(path: Path, streams: list[Stream], sv_id: str | None) -> Stream:
    """By svID, or by its place in the list where that is not enough. A real stream goes before its simulated twin."""
    found = [s for s in streams if sv_id in (None, s.sv_id)]
    found = found or [s for number, s in enumerate(streams, 1) if sv_id == str(number)]
    found = [s for s in found if not s.simulated] or found
    if len(found) == 1:
        return found[0]
    listed = ", ".join(f"{k}: {s.sv_id} (APPID 0x{s.appid:04X})" for k, s in enumerate(streams[:20], 1))
    example = shlex.quote(f"{path}#{streams[0].sv_id if len({s.sv_id for s in streams}) == len(streams) else 1}")
    raise RecordError(f"{path}: holds the streams {listed}; choose one by svID or number, as in {example}")
