"""Reads a record from whatever kind of file holds it."""

from pathlib import Path

from process_bus.pcap import is_capture
from sv_ingest.records.comtrade import beside, read_comtrade
from sv_ingest.records.record import Record, RecordError


def read_record(path: Path) -> Record:
    """COMTRADE, a table of text, PSCAD's output, or a capture. CAPTURE#SVID is one stream among several."""
    file, _, sv_id = (str(path), "", "") if is_capture(path) else str(path).rpartition("#")
    if file and is_capture(Path(file)):
        from sv_ingest.records.capture import read_stream

        return read_stream(Path(file), sv_id or None)
    suffix = path.suffix.lower()
    try:
        if suffix in (".cfg", ".cff") or (suffix in (".dat", ".hdr", ".inf") and beside(path, ".cfg")):
            return read_comtrade(path)
        from sv_ingest.records.pscad import read_pscad
        from sv_ingest.records.table import read_table

        if suffix in (".out", ".inf") and (record := read_pscad(path)):
            return record
    except OSError as error:
        raise RecordError(f"{path}: {error.strerror}") from None
    if suffix not in (".dat", ".hdr"):
        return read_table(path)
    # Other programs call their tables .dat too. But COMTRADE's counts, with no scales, must not pass for one.
    try:
        record = read_table(path)
    except RecordError:
        return read_comtrade(path)
    return read_comtrade(path) if record.rate_hz == 1 else record
