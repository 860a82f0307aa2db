"""Publishes Sampled Values. Every frame of a stream has one layout, so whole arrays are written into copies of it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from process_bus import ber
from process_bus.frame import MAX_APDU, Protocol, identifier
from process_bus.sender import Sender, number_datagrams
from process_bus.signing import Keyring
from process_bus.sv.grid import checked_rate, sample_index
from process_bus.values import TIME_GOOD, TIME_UNSYNCHRONISED, Quality

AMPS_PER_COUNT, VOLTS_PER_COUNT = 0.001, 0.01
_FULL_SCALE = 2**31 - 1
_INVALID, _OVERFLOW = int(Quality.INVALID), int(Quality.INVALID | Quality.OVERFLOW)

Flags = bool | NDArray[np.bool_]


class SvOutput:
    """One stream of INT32 channels, each with a quality word. `scales` gives each one's amperes or volts a count."""

    def __init__(
        self,
        link: str,
        sv_id: str,
        rate_hz: int,
        appid: int = 0x4000,
        asdus: int = 1,
        *,
        scales: Sequence[float] = (AMPS_PER_COUNT, AMPS_PER_COUNT, VOLTS_PER_COUNT, VOLTS_PER_COUNT),
        conf_rev: int = 1,
        mac: str | None = None,
        vlan: int | None = None,
        priority: int = 4,
        simulated: bool = False,
        test: bool = False,
        keyring: Keyring | None = None,
    ) -> None:
        """`simulated` sets the flag of each frame, and `test` the test bit of each quality word."""
        self._marks = int(Quality.TEST) * test
        self.rate_hz, self.asdus = checked_rate(rate_hz), asdus
        self._scales = np.array(scales, float)
        if not (0 < len(scales) <= MAX_APDU // 8 and np.isfinite(self._scales).all() and self._scales.all()):
            raise ValueError(f"a stream has 1 to {MAX_APDU // 8} channels, each with a finite scale other than 0")
        asdu, self._layout = _asdu(sv_id, conf_rev, len(scales))
        if not 1 <= asdus <= (most := asdus_that_fit(sv_id, len(scales))):
            raise ValueError(f"a frame holds 1 to {most} ASDUs of this stream, not {asdus}")
        apdu = ber.element(0x60, ber.integer(0x80, asdus) + ber.element(0xA2, asdu * asdus))
        self.sender = Sender(link, keyring)
        frame = self.sender.envelope(Protocol.SV, appid, mac, vlan, priority).wrap(apdu, simulated)
        self._head = np.frombuffer(frame[: -len(asdu) * asdus], np.uint8)
        self._asdu = np.frombuffer(asdu, np.uint8)
        self._left_over = np.empty((0, len(asdu)), np.uint8)
        self._frames = self._overflows = 0
        self._names = {"sv_id": sv_id, "appid": appid}

    def publish(
        self, time_ns: int | NDArray[np.int64], values: NDArray[np.float64], valid: Flags = True, synced: Flags = True
    ) -> None:
        """Sends samples at once. `time_ns` is each one's time, or the first's; `values` is (sample, channel)."""
        self.sender.send_many(self.encode(time_ns, values, valid, synced))

    def encode(
        self, time_ns: int | NDArray[np.int64], values: NDArray[np.float64], valid: Flags = True, synced: Flags = True
    ) -> NDArray[np.uint8]:
        """One frame a row. Samples that do not fill a frame wait for the next call."""
        if values.ndim != 2 or values.shape[1] != len(self._scales):
            raise ValueError(f"values must have the shape (samples, {len(self._scales)}), not {values.shape}")
        rows = np.empty((len(self._left_over) + len(values), len(self._asdu)), np.uint8)
        rows[: len(self._left_over)] = self._left_over
        fresh = rows[len(self._left_over) :]
        fresh[:] = self._asdu
        self._fill(fresh.view(self._layout)[:, 0], time_ns, values, valid, synced)

        count = len(rows) // self.asdus
        self._left_over = rows[count * self.asdus :]
        body = self.asdus * len(self._asdu)
        frames = np.empty((count, len(self._head) + body), np.uint8)
        frames[:, :-body] = self._head
        frames[:, -body:] = rows[: count * self.asdus].reshape(count, body)
        if self.sender.routable:
            number_datagrams(frames, self._frames)
        self._frames += count
        return frames

    def status(self) -> dict[str, Any]:
        return self.sender.status() | self._names | {"overflows": self._overflows}

    def close(self) -> None:
        self.sender.close()

    def _fill(
        self,
        asdus: NDArray[np.void],
        time_ns: int | NDArray[np.int64],
        values: NDArray[np.float64],
        valid: Flags,
        synced: Flags,
    ) -> None:
        if isinstance(time_ns, np.ndarray):
            index = sample_index(time_ns, self.rate_hz)
        else:
            index = sample_index(time_ns, self.rate_hz) + np.arange(len(values))
        second, count = np.divmod(index, self.rate_hz)
        fraction = ((count << 24) + self.rate_hz // 2) // self.rate_hz
        asdus["count"] = count  # Modulo 65,536.
        asdus["second"] = second
        asdus["fraction"] = fraction << 8 | np.where(synced, TIME_GOOD, TIME_UNSYNCHRONISED)
        asdus["synch"] = np.where(synced, 2, 0)
        counts = np.rint(values / self._scales)
        quality = np.where(valid, 0, _INVALID).reshape(-1, 1)
        fits = np.abs(counts) <= _FULL_SCALE
        if not fits.all():
            quality = np.where(fits, quality, np.where(np.isnan(counts), _INVALID, _OVERFLOW))
            self._overflows += int((quality == _OVERFLOW).sum())
            counts = np.nan_to_num(counts).clip(-_FULL_SCALE, _FULL_SCALE)
        asdus["data"][:, :, 0], asdus["data"][:, :, 1] = counts, quality | self._marks


def asdus_that_fit(sv_id: str, channels: int) -> int:
    return (MAX_APDU - 11) // len(_asdu(sv_id, 0, channels)[0])  # 11 octets come before the first.


def _asdu(sv_id: str, conf_rev: int, channels: int) -> tuple[bytes, np.dtype[np.void]]:
    """An ASDU of zeros, and a record type that finds the fields that change."""
    if not 0 <= conf_rev <= 0xFFFFFFFF:
        raise ValueError(f"confRev is 0 to 4294967295, not {conf_rev}")
    fields = {
        0x80: identifier("svID", sv_id),
        0x82: bytes(2),  # smpCnt
        0x83: conf_rev.to_bytes(4),
        0x84: bytes(8),  # refrTm
        0x85: bytes(1),  # smpSynch
        0x87: bytes(8 * channels),
    }
    content, at = b"", {}
    for tag, field in fields.items():
        content += ber.element(tag, field)
        at[tag] = len(content) - len(field)
    head = ber.header(0x30, len(content))
    layout = np.dtype(
        {
            "names": ["count", "second", "fraction", "synch", "data"],
            "formats": [">u2", ">u4", ">u4", "u1", f"({channels},2)>i4"],
            "offsets": [len(head) + offset for offset in (at[0x82], at[0x84], at[0x84] + 4, at[0x85], at[0x87])],
        }
    )
    return head + content, layout
