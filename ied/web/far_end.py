"""The far end's waveforms for the view of a fault, from files that a user gives.

They are read in a process of their own, so that no file can stall the station or take its memory. Nothing is kept.
"""

import io
import json
import os
import re
import resource
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ied.files import InputError
from ied.offline.maps import names_a_file, sources_by_end
from ied.store.database import nanoseconds, rfc3339
from ied.web.view import Json, waves_of
from logic.line.model import EndName, Line
from sv_ingest.formats import read_record
from sv_ingest.records.record import RecordError
from sv_ingest.text import printable

MOST_BYTES, MOST_FILES = 16 << 20, 16
"""In all. A zip file may unpack to four times as much."""
MOST_S, MOST_MEMORY = 45, 2 << 30
_AROUND_NS = 100_000_000
_LEADING = ".cfg", ".cff", ".inf"
_COMPANIONS = ".toml", ".json", ".hdr"
_MOST_RATE_HZ = 2e6


def far_waves(line: Line, end: EndName, time: str, files: Mapping[str, bytes], maps: str, stream: str) -> Json:
    """Of that `end`, in ms from the `time` of the fault here. Raises InputError, and OSError if the disk fails."""
    if names_a_file(maps):
        raise InputError("map: write it as in IP=-IDL, or give its file with the record's")
    with tempfile.TemporaryDirectory(prefix="far-end-") as folder:
        for name, data in files.items():
            _save(Path(folder), name, data)
        asked = {"line": line.model_dump(mode="json"), "end": end, "time": time, "maps": maps, "stream": stream}
        try:
            done = subprocess.run(
                [sys.executable, "-P", "-m", __name__, folder],
                input=json.dumps(asked).encode(),
                capture_output=True,
                timeout=MOST_S,
                check=True,
            )
        except subprocess.SubprocessError:
            raise InputError(f"it could not be read within {MOST_S} s and {MOST_MEMORY >> 30} GiB of memory") from None
    answer: Json = json.loads(done.stdout)
    if "error" in answer:
        raise InputError(answer["error"])
    return answer


def _save(folder: Path, name: str, data: bytes) -> None:
    if not (re.fullmatch(r"[^/\\.][^/\\]*", name) and name.isprintable() and len(name.encode()) <= 200):
        raise InputError(f"{printable(name, 60)!r} is not a plain file name of up to 200 octets")
    if (folder / name).exists():
        raise InputError(f"two files are named {name}")
    (folder / name).write_bytes(data)


def _unzip(path: Path) -> None:
    """As the far station's page gives its record."""
    try:
        with zipfile.ZipFile(io.BytesIO(path.read_bytes())) as archive:
            members = [x for x in archive.infolist() if not (x.is_dir() or Path(x.filename).name.startswith("."))]
            if len(members) > MOST_FILES or sum(member.file_size for member in members) > 4 * MOST_BYTES:
                raise ValueError(f"it holds over {MOST_FILES} files or {4 * MOST_BYTES >> 20} MiB")
            path.unlink()
            for member in members:
                _save(path.parent, Path(member.filename).name, archive.read(member))
    except Exception as error:  # Each method of packing has errors of its own.
        raise InputError(f"{path.name}: cannot be unpacked: {error}") from None


def _read(folder: Path, line: Line, end: EndName, time: str, maps: str, stream: str) -> Json:
    from ied.offline import clocks, short
    from ied.offline.plausibility import doubts

    given = sorted(folder.iterdir())
    map_files = [str(path) for path in given if path.suffix.lower() == ".toml"]
    for path in [path for path in given if path.suffix.lower() == ".zip"][:1]:
        _unzip(path)
    paths = [path for path in sorted(folder.iterdir()) if path.suffix.lower() not in _COMPANIONS]
    paths = [path for path in paths if path.suffix.lower() in _LEADING] or paths
    if len({path.stem.lower() for path in paths}) != 1:
        raise InputError(f"give the files of one record, not of {len(paths)}")
    sources = sources_by_end([*map_files, *filter(None, [maps.strip()])], line.channels)[end]
    record = read_record(Path(f"{paths[0]}#{stream}") if stream else paths[0])
    record = record.select(line.channels, sources, {"V": 1e3 * line.rated_kv, "I": 1e3 * line.rated_ka})
    record = record.evened(_MOST_RATE_HZ)
    block, zero_ns = record.block(line.channels), nanoseconds(time)
    if not block.valid.any():
        raise InputError(f"{record.path}: has no good sample")

    wave, here = short.first_wave(block, record.rate_hz), np.array([zero_ns - _AROUND_NS, zero_ns + _AROUND_NS])
    shift_ns, _ = clocks.align(here, block.time_ns, short.Wave(zero_ns, 0), wave, line.travel_ms)
    notes = [*record.notes, *[f"its clock is {-shift_ns // 10**9:+d} s out, which was corrected"] * bool(shift_ns)]
    if not clocks.overlap(here, block.time_ns + shift_ns, line.travel_ms):
        if not wave or record.start_ns > clocks.MAX_APART_S * 10**9:
            raise InputError(f"{record.path}: starts at {rfc3339(record.start_ns)}, so it is not of this fault")
        shift_ns = zero_ns - wave.time_ns
        notes.append("it has no date, so its first wave is drawn at 0 ms, whenever it came")
    warnings = [f"{record.path}: {note}" for note in notes]
    if not wave or wave.time_ns - record.start_ns > 1e6 * short.arming_ms(line):  # The checks need a steady line.
        warnings += doubts(line, {end: block}, from_files=False)
    waves = waves_of(line, block._replace(time_ns=block.time_ns + shift_ns), zero_ns)
    return {"end": end, "waves": waves, "warnings": warnings}


def _main(folder: Path, asked: dict[str, Any]) -> None:
    os.nice(19)
    resource.setrlimit(resource.RLIMIT_DATA, (MOST_MEMORY, MOST_MEMORY))
    line = Line.model_validate(asked.pop("line"))
    os.chdir(folder)  # Messages then name the files as the user does.
    try:
        print(json.dumps(_read(Path(), line, **asked)))
    except (InputError, RecordError) as error:
        print(json.dumps({"error": printable(str(error), 2000)}))


if __name__ == "__main__":
    _main(Path(sys.argv[1]), json.load(sys.stdin))
