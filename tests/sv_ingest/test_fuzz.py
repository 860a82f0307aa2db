"""Damaged files are read or refused: never a crash, nor a numerical warning.

For a longer run: python -m tests.sv_ingest.test_fuzz ROUNDS SEED, with NUMBA_BOUNDSCHECK=1 and a new NUMBA_CACHE_DIR.
"""

import json
import os
import random
import re
import struct
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import pytest

from ied.commands.inspect.command import summarise
from ied.files import InputError
from process_bus import ber
from process_bus.frame import EthernetEnvelope, Protocol, SessionEnvelope
from process_bus.goose import BitString, Quality, UtcTime
from process_bus.goose.codec import Encoder
from process_bus.pcap import Packet, write_pcap
from process_bus.values import decode_values, encode_values
from sv_ingest.formats import read_record
from sv_ingest.records.record import RecordError
from tests.conftest import ROOT
from tests.process_bus.wire import SECOND, asdu, sv_frame, time_of
from tests.sv_ingest.records import NAMES, combined, comtrade_data, comtrade_text
from tests.sv_ingest.test_matlab import SAVED as WORKSPACES
from tests.sv_ingest.test_matlab import mat_file
from tests.sv_ingest.test_table import SAVED

WORDS = b'|0|-1|1e308|-1e308|1e-320|nan|inf|99999999999999999999|4294967295|\xff|,|\n|1.5|\xd9\xa3|"|1e999'.split(b"|")
DATA = encode_values([True, -5, 1.5, "text", b"\1", Quality.TEST, BitString("10"), UtcTime(1), (1, [2.0, (False,)])])


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 4])):
        at, how = rng.randrange(len(data) + 1), rng.randrange(8)
        if how < 3:
            data[at : at + 1] = [rng.choice([0, 1, 0x7F, 0x80, 0x81, 0x84, 0xFF, rng.randrange(256)])]
        elif how < 6 and (numbers := list(re.finditer(rb"[\d.]+", data[: rng.choice([700, None])]))):
            data[slice(*rng.choice(numbers).span())] = rng.choice(WORDS)
        elif how == 6:
            data[at : at + rng.randrange(30)] = data[rng.randrange(at + 1) :][: rng.randrange(30)]
        else:
            del data[at:]
    return bytes(data)


def documents(rng, folder):
    revision, form = rng.choice([1991, 1999, 2013]), rng.choice(["ASCII", "BINARY", "BINARY32", "FLOAT32"])
    rates = rng.choice([("1", "10000,60"), ("0", "0,60"), ("2", "10000,30", "2000,60")])
    table = rng.choice(list(SAVED.values()))
    files = rng.choice(
        [
            {"r.cfg": comtrade_text(revision, form, rates, 1).encode(), "r.dat": comtrade_data(form, status=1)},
            {"r.cff": combined(revision, form)},
            {"r.csv": table if isinstance(table, bytes) else table.encode()},
        ]
    )
    victim = rng.choice(list(files))
    for name, data in files.items():
        (folder / name).write_bytes(damaged(data, rng) if name == victim else data)
    return folder / victim


def workspaces(rng, folder):
    data = mat_file(
        WORKSPACES[rng.choice(["vectors", rng.choice(list(WORKSPACES))])][0], do_compression=rng.random() < 0.1
    )
    (folder / "r.mat").write_bytes(damaged(data, rng))
    return folder / "r.mat"


def captures(rng, folder):
    rate, stamped, packets = rng.choice([4000, 96_000]), rng.random() < 0.5, []
    for k in range(SECOND * rate - 12, SECOND * rate + 12, 2):
        protocol, apdu = Protocol.SV, sv_frame(*(asdu(k + n, rate, [n] * 4, stamped=stamped) for n in (0, 1)))[22:]
        if rng.random() < 0.3:
            protocol, apdu = (
                Protocol.GOOSE,
                bytes(8).join(Encoder("g", "d", "i", 1).heads(10, 1, k % 99, 9, len(DATA))) + DATA,
            )
        if rng.random() < 0.5:
            frame = EthernetEnvelope(protocol, 1, bytes(6), None, 5, 4).wrap(apdu)
        else:
            frame = bytes(12) + b"\x08\0\x45" + bytes(8) + b"\x11" + bytes(18) + SessionEnvelope(protocol, 1).wrap(apdu)
        packets.append(Packet(time_of(k, rate), damaged(frame, rng) if rng.random() < 0.3 else frame))
    write_pcap(folder / "c", packets)
    data = rng.choice([(folder / "c").read_bytes(), pcapng(packets)])
    (folder / "c").write_bytes(damaged(data, rng) if rng.random() < 0.5 else data)
    return folder / "c"


def pcapng(packets):
    blocks = [(0x0A0D0D0A, struct.pack("<IHHq", 0x1A2B3C4D, 1, 0, -1)), (1, struct.pack("<HHIHHI", 1, 0, 0, 9, 1, 9))]
    for time_ns, frame in packets:
        head = struct.pack("<5I", 0, *divmod(time_ns, 1 << 32), len(frame), len(frame))
        blocks.append((6, head + frame + bytes(-len(frame) % 4)))
    return b"".join(struct.pack(f"<II{len(b)}sI", kind, len(b) + 12, b, len(b) + 12) for kind, b in blocks)


def fuzz(make, rounds, seed):
    outcomes = Counter()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="error", category=RuntimeWarning):
        for number in range(rounds):
            path = make(random.Random(f"{seed}/{number}"), Path(folder))
            try:
                json.dumps(summarise(str(path)), allow_nan=False)
                outcomes["summarised"] += 1
                block = read_record(path).block(NAMES)
                assert (abs(block.values) < 1e15).all()
                outcomes["read"] += 1
            except (RecordError, InputError) as error:
                assert str(error).startswith(folder), (seed, number)  # noqa: PT017
                assert str(error).isprintable(), (seed, number)  # noqa: PT017
                outcomes["refused"] += 1
            except Exception as error:
                error.add_note(f"{make.__name__}, seed {seed}, round {number}")
                raise
    assert min(outcomes["read"], outcomes["refused"]) > rounds / 20, outcomes
    return outcomes


def test_records():
    assert fuzz(documents, 600, 0)["summarised"] > 200


def test_matlab_files():
    assert fuzz(workspaces, 400, 0)["summarised"] > 50


def test_captures_with_bounds_checks_on(tmp_path):
    env = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0", "NUMBA_CACHE_DIR": str(tmp_path)}
    code = "from tests.sv_ingest.test_fuzz import *; fuzz(captures, 600, 0)"
    done = subprocess.run([sys.executable, "-c", code], cwd=ROOT, env=env, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_values_that_decode_survive_a_round_trip():
    rng, decoded = random.Random(0), 0
    for _ in range(3000):
        try:
            octets = encode_values(decode_values(damaged(DATA, rng)))
        except ber.Malformed:
            continue
        assert encode_values(decode_values(octets)) == octets
        decoded += 1
    assert decoded > 300


@pytest.mark.parametrize("octets", [b"\x30\x84\xff\xff\xff\xff", b"\x30\x88" + b"\xff" * 8, b"\x30\x80"])
def test_a_huge_or_endless_element_is_refused(octets):
    with pytest.raises(ber.Malformed):
        ber.read(octets + bytes(99), 0)


if __name__ == "__main__":
    for maker in (documents, workspaces, captures):
        print(maker.__name__, dict(fuzz(maker, int(sys.argv[1]), sys.argv[2])))
