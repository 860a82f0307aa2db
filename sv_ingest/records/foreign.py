"""Formats that are not read, so that a refusal can name the format and say what to do."""

import re
from contextlib import suppress
from pathlib import Path

_COMTRADE = "export it as COMTRADE"
_EITHER = "export it as COMTRADE or CSV"
_CSV = "save it as CSV"
_UNPACK = "unpack it first"
_PCAP = "open it in Wireshark and save it as pcapng"
_PICTURE = "give the record that it was drawn from"

_FORMATS = (
    # What it is, its suffixes, how it begins, and what to do.
    ("an SEL compressed event report", ".cev", rb'(?s).{0,200}?"FID","', _COMTRADE),
    ("an SEL event report", ".eve .evt", None, _COMTRADE),
    ("PSCAD's binary output", ".psout", None, "have PSCAD write its legacy .out files, or COMTRADE"),
    ("PSCAD's index of channels", ".infx", None, "give the .inf file or a .out file"),
    ("a plot file of ATP or EMTP", ".pl4", None, "convert it to COMTRADE, CSV or .mat"),
    ("a plot file of EMTP", ".mda", None, "export it as COMTRADE, CSV or .mat"),
    ("a MATLAB 7.3 file", ".mat", rb"MATLAB 7\.", "save it again with save(..., '-v7')"),
    ("an Octave text file", ".mat", rb"# Created by Octave", "save it again with save -v7"),
    ("a Simulink model or session", ".slx .mdl .mldatx", None, "export its signals to a .mat file or CSV"),
    ("a MATLAB figure", ".fig", None, _PICTURE),
    ("a SPICE raw file", ".raw", rb"T\0?i\0?t\0?l\0?e\0?:(?s:.*)P\0?l\0?o\0?t\0?n\0?a\0?m\0?e", _CSV),
    ("a PQDIF file", ".pqd .pqdif", None, _COMTRADE),
    ("a LabVIEW TDMS file", ".tdms", rb"TDSm", _EITHER),
    ("an ASAM MDF file", ".mf4 .mdf", rb"MDF {5}", _EITHER),
    ("an oscilloscope's waveform file", ".wfm .trc .isf .wdf", None, _CSV),
    ("a sound file", ".wav", rb"(?s)RIFF....WAVE", _CSV),
    ("an HDF5 file", ".h5 .hdf5", rb"\x89HDF", _EITHER),
    ("a NumPy file", ".npy .npz", rb"\x93NUMPY", "give its arrays to ied.analyze.play, or save it as CSV"),
    ("a Parquet file", ".parquet", rb"PAR1", _CSV),
    ("a JSON file", ".json", None, _CSV),
    ("a spreadsheet", ".xlsx .xlsm .xlsb .xls .ods", None, _CSV),
    ("a Microsoft Office file", ".xls .doc", rb"\xd0\xcf\x11\xe0", _CSV),
    ("a zip archive", ".zip", rb"PK\x03\x04", _UNPACK),
    ("a 7-Zip archive", ".7z", rb"7z\xbc\xaf", _UNPACK),
    ("a RAR archive", ".rar", rb"Rar!\x1a", _UNPACK),
    ("a tar archive", ".tar", rb"(?s).{257}ustar", _UNPACK),
    ("packed by gzip", ".gz .tgz", rb"\x1f\x8b\x08", _UNPACK),
    ("packed by bzip2", ".bz2", rb"BZh\d1AY", _UNPACK),
    ("packed by xz", ".xz", rb"\xfd7zXZ", _UNPACK),
    ("packed by Zstandard", ".zst", rb"\x28\xb5\x2f\xfd", _UNPACK),
    ("packed by LZ4", ".lz4", rb"\x04\x22\x4d\x18", _UNPACK),
    ("a capture of snoop", ".snoop", rb"snoop\0", _PCAP),
    ("a capture of Network Monitor or Sniffer", ".cap", rb"GMBU|RTSS|XCP\0|TRSNIFF", _PCAP),
    ("a capture of Endace, Peek or Windows", ".erf .pkt .etl", None, _PCAP),
    ("a PDF document", ".pdf", rb"%PDF-", _PICTURE),
    ("a picture", ".png .jpg .jpeg", rb"\x89PNG|\xff\xd8\xff", _PICTURE),
    ("a pointer of Git LFS", "", rb"version https://git-lfs", "fetch the file itself with git lfs pull"),
)


def by_content(path: Path) -> str | None:
    """Why the file is not read, if it begins as one of these formats does. Many of them are archives inside."""
    with suppress(OSError):
        if path.is_file():  # Looking into a pipe would use up what it holds.
            with path.open("rb") as file:
                head = file.read(512)
            for what, suffixes, begins, cure in _FORMATS:
                if begins and re.match(begins, head):
                    own = path.suffix.lower() in suffixes.split() or not head.startswith((b"PK", b"\xd0"))
                    return (not own and by_name(path)) or _refusal(what, suffixes.partition(" ")[0], cure)
    return None


def by_name(path: Path) -> str | None:
    """The same by its suffix, which is weaker evidence: it only explains why reading has failed."""
    suffix = path.suffix.lower()
    found = (_refusal(what, suffix, cure) for what, suffixes, _, cure in _FORMATS if suffix in suffixes.split())
    return next(found, None)


def _refusal(what: str, suffix: str, cure: str) -> str:
    return f"is {what}{f' ({suffix})' * bool(suffix)}, which is not read; {cure}"
