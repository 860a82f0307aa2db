"""Sorts traffic, from a capture or from the wire, into SV streams and GOOSE control blocks."""

from array import array
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from process_bus.ber import Malformed
from process_bus.frame import Payload, Protocol
from process_bus.goose.codec import decode
from process_bus.goose.tally import ControlBlock
from process_bus.pcap import CaptureError, CutShort, read_capture
from sv_ingest.records.record import RecordError

if TYPE_CHECKING:
    from sv_ingest.streams.recover import Stream

MAX_SV_OCTETS = 1 << 29
MAX_BLOCKS = 4096


@dataclass
class Survey:
    packets: int = 0
    other: int = 0
    malformed: int = 0
    first_ns: int | None = None
    last_ns: int = 0
    goose: dict[tuple[str, int, bool], ControlBlock] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    _sv_octets: bytearray = field(default_factory=bytearray)
    _sv_messages: "array[int]" = field(default_factory=lambda: array("q"))

    def take(self, time_ns: int, payloads: list[Payload] | None) -> None:
        """One packet; None if it is malformed. Raises ValueError past a limit."""
        self.packets += 1
        self.first_ns, self.last_ns = time_ns if self.first_ns is None else self.first_ns, time_ns
        if not payloads:
            self.other += payloads is not None
            self.malformed += payloads is None
            return
        if not 0 <= time_ns < 10**9 << 32:
            raise ValueError(f"packet {self.packets}: its time is not between 1970 and 2106")
        for protocol, appid, simulated, apdu in payloads:
            if protocol is Protocol.SV:
                self._sv_octets += apdu
                self._sv_messages.extend((len(self._sv_octets), time_ns, appid, simulated))
                if len(self._sv_octets) + 8 * len(self._sv_messages) > MAX_SV_OCTETS:
                    raise ValueError(f"more than {MAX_SV_OCTETS >> 20} MiB of Sampled Values; take a shorter part")
            else:
                self._take_goose(time_ns, appid, simulated, apdu)

    def _take_goose(self, time_ns: int, appid: int, simulated: bool, apdu: bytes) -> None:
        try:
            message = decode(apdu)
        except Malformed:
            self.malformed += 1
            return
        key = message.gocb_ref, appid, simulated or message.simulation
        if key in self.goose:
            self.goose[key].take(message, time_ns)
        elif len(self.goose) == MAX_BLOCKS:
            raise ValueError(f"more than {MAX_BLOCKS} GOOSE control blocks")
        else:
            self.goose[key] = ControlBlock(*key[1:], message, time_ns)

    def streams(self) -> list["Stream"]:
        """Decodes the Sampled Values, once all packets are in. Raises ValueError past a limit."""
        if not self._sv_messages:
            return []
        from sv_ingest.streams.recover import recover  # The compiler takes half a second to load.

        streams, malformed = recover(self._sv_octets, self._sv_messages)
        self.malformed += malformed
        return streams


def survey_capture(path: Path) -> tuple[Survey, list["Stream"]]:
    survey, wrapped = Survey(), 0
    try:
        try:
            for packet in read_capture(path):
                try:
                    if not (payloads := packet.plain_payloads()):
                        wrapped += bool(payloads := packet.wrapped_payloads())
                except Malformed:
                    payloads = None
                survey.take(packet.time_ns, payloads)
        except CutShort:
            if not survey.packets:
                raise
            survey.notes.append(f"the file is cut short after packet {survey.packets}")
        if wrapped:
            survey.notes.append(f"{wrapped} packets hold their SV or GOOSE inside a tunnel or another wrapping")
        return survey, survey.streams()
    except ValueError as error:
        raise RecordError(str(error) if isinstance(error, CaptureError) else f"{path}: {error}") from None
