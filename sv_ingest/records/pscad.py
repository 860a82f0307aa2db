"""PSCAD's own output: CASE.inf names the channels, and CASE_01.out, CASE_02.out ... hold ten each, after the time."""

import re
from dataclasses import replace
from pathlib import Path

from sv_ingest.records.comtrade import MAX_CFG_BYTES, beside
from sv_ingest.records.record import MAX_VALUES, Channel, Record, RecordError, read_file
from sv_ingest.records.table import read_table
from sv_ingest.text import decode, printable

_CHANNEL = re.compile(r'^ *PGB\( *(\d{1,9})\).{0,40}?Desc="([^"\n]*)".{0,400}?Units="([^"\n]*)"', re.MULTILINE)


def read_pscad(path: Path) -> Record | None:
    """From its .inf file or any of its .out files. None if no .inf file describes it."""
    stem = re.sub(r"_\d+$", "", path.stem) if path.suffix.lower() == ".out" else path.stem
    inf = beside(path.with_name(stem + ".out"), ".inf")
    if not inf or not (labels := _CHANNEL.findall(decode(read_file(inf, MAX_CFG_BYTES))[0])):
        return None
    parts: list[Record] = []
    channels: list[Channel] = []
    while len(channels) < len(labels):
        name = f"{stem}_{len(parts) + 1:02d}.out"
        if not (out := beside(path.with_name(name), ".out") or (None if parts else beside(inf, ".out"))):
            raise RecordError(f"{inf}: names {len(labels)} channels, but {name} is missing")
        parts.append(part := read_table(out, described=True))
        channels += part.channels
        if (part.start_ns, part.samples, part.rate_hz) != (parts[0].start_ns, parts[0].samples, parts[0].rate_hz):
            raise RecordError(f"{out}: its times differ from those of {parts[0].path.name}")
        if len(channels) * part.samples > MAX_VALUES:
            raise RecordError(f"{inf}: holds over {MAX_VALUES} values, which is the limit")
    if len(channels) != len(labels):
        raise RecordError(f"{inf}: names {len(labels)} channels, but its .out files hold {len(channels)}")
    labels.sort(key=lambda label: int(label[0]))
    named = (Channel(printable(n), printable(unit), c.values) for (_, n, unit), c in zip(labels, channels, strict=True))
    notes = tuple(dict.fromkeys(note for part in parts for note in part.notes))
    return replace(parts[0], path=path, channels=tuple(named), form="PSCAD output", notes=notes)
