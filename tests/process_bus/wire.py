"""Frames made by hand, sockets to watch them with, and tshark to read them."""

import socket
import struct
import subprocess
from contextlib import suppress
from datetime import datetime

import numpy as np

from process_bus.pcap import Packet
from sv_ingest.block import Block

NS = 10**9
SECOND = 1_790_000_000


def tlv(tag, content):
    size = len(content)
    return bytes([tag]) + (bytes([size]) if size < 128 else b"\x82" + size.to_bytes(2)) + content


def time_of(index, rate):
    return (2 * index * NS + rate) // (2 * rate)


def asdu(
    index, rate, values=None, sv_id=b"MU", stamped=True, octets=2, quality=0, synch=2, data=None, conf_rev=1, **odd
):
    """The sample with this index. Its one value is by default the index itself, so that a misplaced one shows.

    `stamp_ns` and `count` replace its true refrTm and smpCnt.
    """
    if data is None:
        data = b"".join(struct.pack(">iI", value, quality) for value in values or [index % 2**31])
    ticks = (odd["stamp_ns"] << 24) // NS if "stamp_ns" in odd else (index << 24) // rate
    stamp = tlv(0x84, ticks.to_bytes(7) + b"\x0a") if stamped else b""
    count = (odd.get("count", index % rate) % 256**octets).to_bytes(octets)
    fields = tlv(0x80, sv_id), tlv(0x82, count), tlv(0x83, conf_rev.to_bytes(4)), stamp, tlv(0x85, bytes([synch]))
    return tlv(0x30, b"".join(fields) + tlv(0x87, data))


STAMPS = {
    "exact": lambda own_ns, first_ns, sent_ns: own_ns,
    "once a frame": lambda own_ns, first_ns, sent_ns: first_ns,
    "in milliseconds": lambda own_ns, first_ns, sent_ns: own_ns // 10**6 * 10**6,
    "zero": lambda own_ns, first_ns, sent_ns: 0,
    "at sending": lambda own_ns, first_ns, sent_ns: sent_ns,
    "20 µs late": lambda own_ns, first_ns, sent_ns: own_ns + 20_000,
    "of the last pulse": lambda own_ns, first_ns, sent_ns: own_ns // NS * NS,
    "frozen": lambda own_ns, first_ns, sent_ns: (SECOND - 3600) * NS,
}
"""What merging units put in refrTm, from the times of the sample, of the first in its frame, and of the sending."""


def sv_frame(*asdus, appid=0x4000, tags=b"", simulated=False):
    pdu = tlv(0x60, tlv(0x80, bytes([len(asdus)])) + tlv(0xA2, b"".join(asdus)))
    header = struct.pack(">HHHHH", 0x88BA, appid, 8 + len(pdu), 0x8000 * simulated, 0)
    return bytes.fromhex("010ccd040000 020000000001") + tags + header + pdu


def tap(interface):
    """Sees what an interface sends, VLAN tag included, and can send on it."""
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    sock.bind((interface, 3))
    sock.setblocking(False)
    return sock


def tapped(sock):
    packets = []
    with suppress(BlockingIOError):
        while True:
            frame, address = sock.recvfrom(4096)
            if address[2] == socket.PACKET_OUTGOING:
                packets.append(Packet(SECOND * NS + len(packets), frame))
    return packets


def joined(blocks):
    return Block(*map(np.concatenate, zip(*blocks, strict=True)))


class Collector:
    """Copies what streams give, since the next poll overwrites it."""

    def __init__(self, source, *streams):
        self.source, self.blocks = source, {stream: [] for stream in streams}

    def poll(self):
        """Drains the link, and returns how many frames it has ever taken."""
        while True:
            taken = self.source.poll()
            for stream, blocks in self.blocks.items():
                if block := stream.take():
                    blocks.append([part.copy() for part in block])
            if not taken:
                return self.source.status()["frames"]

    def all(self):
        return [joined(blocks) for blocks in self.blocks.values()]


def dissect(tshark, path, keep, *fields):
    """For each packet, each field's values as a list."""
    command = [tshark, "-r", path, "-Y", keep, "-o", "sv.decode_data_as_phsmeas:TRUE", "-T", "fields"]
    command += [f"-e{field}" for field in fields] + ["-Eaggregator=|"]
    lines = subprocess.run(command, check=True, capture_output=True, text=True, env={"TZ": "UTC"}).stdout.splitlines()
    return [
        {f: cell.split("|") if cell else [] for f, cell in zip(fields, line.split("\t"), strict=True)} for line in lines
    ]


def stamp_ns(text):
    """From tshark's "Sep 21, 2026 14:13:20.000010371 UTC"."""
    whole, fraction = text.removesuffix(" UTC").split(".")
    return int(datetime.strptime(whole + "Z", "%b %d, %Y %H:%M:%S%z").timestamp()) * NS + int(fraction)
