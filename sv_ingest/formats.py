"""Reads a record from whatever kind of file holds it."""

from pathlib import Path

from process_bus.pcap import is_capture
from sv_ingest.records import foreign
from sv_ingest.records.comtrade import beside, read_comtrade
from sv_ingest.records.record import Record, RecordError


def read_record(path: Path) -> Record:
    """COMTRADE, a table of text, PSCAD's output, a MATLAB file, or a capture.

    CAPTURE#SVID is one stream among several, and CAPTURE#SVID=LAYOUT also says what its data set holds.
    """
    file, _, choice = (str(path), "", "") if is_capture(path) else str(path).rpartition("#")
    if file and is_capture(Path(file)):
        from sv_ingest.records.capture import read_stream

        return read_stream(Path(file), choice)
    suffix = path.suffix.lower()
    try:
        if suffix in (".dat", ".hdr", ".inf") and beside(path, ".cfg"):
            return read_comtrade(path)
        if cause := foreign.by_content(path):
            raise RecordError(f"{path}: {cause}")
        return _read_by_suffix(path, suffix)
    except OSError as error:
        raise RecordError(f"{path}: {error.strerror}") from None


def _read_by_suffix(path: Path, suffix: str) -> Record:
    if suffix in (".cfg", ".cff"):
        return read_comtrade(path)
    if suffix == ".mat":
        from sv_ingest.records.matlab import read_matlab

        return read_matlab(path)
    from sv_ingest.records.pscad import read_pscad
    from sv_ingest.records.table import read_table

    if suffix in (".out", ".inf") and (record := read_pscad(path)):
        return record
    # Other programs call their tables .dat too. But COMTRADE's counts, with no scales, must not pass for one.
    comtrade = suffix in (".dat", ".hdr")
    try:
        record = read_table(path)
    except RecordError:
        if comtrade:
            return read_comtrade(path)
        if path.exists() and (cause := foreign.by_name(path)):
            raise RecordError(f"{path}: {cause}") from None
        raise
    return read_comtrade(path) if comtrade and record.rate_hz == 1 else record
