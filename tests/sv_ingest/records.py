"""COMTRADE files made by hand, in every form, with no help from the product."""

import struct

import numpy as np

NAMES = ("VP", "VN", "IP", "IN")
COUNTS = np.rint(1000 * np.sin(np.arange(60)[:, None] / 5 + np.arange(4))).astype(int) * 2
GAIN, OFFSET = 0.25, 1.5
START_NS = 1_772_600_767_123_456_000
_PACKED = {"BINARY": "h", "BINARY32": "i", "FLOAT32": "f"}


def comtrade_text(revision=1999, form="ASCII", rates=("1", "10000,60"), status=17):
    """4 March 2026, so that a swap of day and month shows."""
    rest = "" if revision == 1991 else ",1,1,P"
    date = "03/04/26" if revision == 1991 else "04/03/2026"
    lines = [
        "Station,Device" + ("" if revision == 1991 else f",{revision}"),
        f"{4 + status},4A,{status}D",
        *(f"{k},{n},,,{'kV' if k < 3 else 'kA'},{GAIN},{OFFSET},0,-32767,32767{rest}" for k, n in enumerate(NAMES, 1)),
        *(f"{k},S{k},0" if revision == 1991 else f"{k},S{k},,,0" for k in range(1, status + 1)),
        "50",
        *rates,
        *[f"{date},05:06:07.123456"] * 2,
        form,
        *["1"] * (revision != 1991),
        *["0,0", "0,0"] * (revision == 2013),
    ]
    return "".join(f"{line}\r\n" for line in lines)


def comtrade_data(form="ASCII", counts=COUNTS, stamps=None, status=17):
    stamps = 100 * np.arange(len(counts)) if stamps is None else stamps
    rows = [(k, stamp, *row) for k, (stamp, row) in enumerate(zip(stamps, counts, strict=True), 1)]
    if form == "ASCII":
        return "".join(",".join(map(str, [*row, *[0] * status])) + "\r\n" for row in rows).encode()
    return b"".join(struct.pack(f"<II4{_PACKED[form]}{2 * -(-status // 16)}x", *row) for row in rows)


def write_pair(folder, text=None, data=None, names=("r.cfg", "r.dat")):
    text = comtrade_text() if text is None else text
    (folder / names[0]).write_bytes(text if isinstance(text, bytes) else text.encode())
    (folder / names[1]).write_bytes(comtrade_data() if data is None else data)
    return folder / names[0]


def combined(revision, form):
    data = comtrade_data(form)
    head = f"--- file type: CFG ---\r\n{comtrade_text(revision, form)}--- file type: INF ---\r\n"
    size = "" if form == "ASCII" else f": {len(data)}"
    return f"{head}--- file type: HDR ---\r\nnotes\r\n--- file type: DAT {form}{size} ---\r\n".encode() + data


def values_of(record):
    return np.column_stack([channel.values for channel in record.channels])
