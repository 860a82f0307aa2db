"""Subscribes to Sampled Values, and hands them on as blocks."""

import ctypes
import math
import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from process_bus import prp
from process_bus.buffers import Datagrams, Ring, SignedDatagrams
from process_bus.frame import Protocol, identifier
from process_bus.link import Ethernet, LinkError, Listener, checked_link
from process_bus.signing import Keyring
from process_bus.sv.decode import ASDU, MAX_ASDUS
from process_bus.sv.grid import checked_rate
from process_bus.values import UNUSABLE, Quality
from sv_ingest.block import Block
from sv_ingest.streams import drain, sequence, state

BUFFER_MS = 1000
"""Faults on several lines at once can put a slow host most of this behind."""
_STALL_MS = 60
"""How long a shared host can stall a process."""
_MAX_FRAMES_PER_S = 125_000
"""Faster streams are taken to put several ASDUs in a frame."""
_DATAGRAMS_PER_POLL = 64
_IDLE_POLLS_TO_RECOVER = 256
_CLOCKS = {0: "none", state.GLOBAL: "global", state.HOLDOVER: "holdover", state.STEPPED: "stepped"}
_TIMED_BY = {state.BY_HOST: "smpCnt and host", state.BY_STAMP: "smpCnt and refrTm", state.BY_STAMP_ALONE: "refrTm"}


class SvStream:
    """The samples of one svID, in order."""

    def __init__(self, record: NDArray[np.void]) -> None:
        self._record, self._fields = record[0], record.view(np.recarray)[0]
        channels = int(self._record["channels"])
        values = self._record["values"][: state.CAPACITY * channels].reshape(state.CAPACITY, channels)
        valid, synced = self._record["valid"].view(bool), self._record["synced"].view(bool)
        self.output = Block(self._record["time_ns"], values, valid, synced)
        """Room for the samples that wait. Compiled code may take them in place, and clear their count."""
        self.count_address = record["ready"].ctypes.data
        self._ready = record.view(np.int64)[state.STREAM.fields["ready"][1] // 8 :].data  # type: ignore[index]

    def take(self) -> Block | None:
        """The samples since the last take. They are views, which the next poll overwrites."""
        count = self._ready[0]
        if not count:
            return None
        self._ready[0] = 0
        return self.output.cut(0, count)

    @property
    def waiting(self) -> int:
        """How many samples have not been taken."""
        return self._ready[0]

    @property
    def simulated(self) -> bool:
        """Whether it has switched to its simulated twin. A block is never part real and part simulated."""
        return bool(self._record["on_twin"])

    @property
    def lag_ns(self) -> int:
        """The host's clock less the samples', for the promptest frame of late. The kernel timed it."""
        return int(self._record["least_lag_ns"])

    def await_twin(self, wanted: bool) -> None:
        """If wanted, the first simulated frame replaces the real stream, until it is no longer wanted."""
        self._record["await_twin"] = wanted
        if self.simulated and not wanted:
            self._record["on_twin"] = False
            sequence.forget.py_func(self._fields)  # As plain Python, since loading a kernel would stall the loop.

    def accept_test(self, wanted: bool) -> None:
        """Whether samples with the test bit are valid."""
        self._record["unusable"] = UNUSABLE & ~int(Quality.TEST) if wanted else UNUSABLE
        if not wanted:
            self._record["slot_good"][:] = False  # Some may be waiting for their turn.

    def distrust_clock(self, distrusted: bool) -> None:
        """Clears the `synced` mark of the samples to come."""
        self._record["distrusted"] = distrusted

    def status(self) -> dict[str, Any]:
        """Drops are counted in samples."""
        s = self._record
        return {
            "sv_id": _sv_id(s),
            **{name: int(s[name]) for name in ("rate_hz", "samples", "lost", "invalid", "reordered", "restarts")},
            "synchronised": bool(s["last_synced"]),
            "clock": _CLOCKS.get(int(s["last_synch"]), "local"),
            "timed_by": _TIMED_BY[int(s["timed_by"])],
            "simulated": self.simulated,
            "problem": self._problem(),
            "dropped": _counts(s, state.STREAM_DROPS),
        }

    def _problem(self) -> str | None:
        s = self._record
        if s["wrong_rate"]:
            return f"the stream runs at about {s['measured_hz']:.0f} Hz, not the {s['rate_hz']} Hz that is set"
        if not s["samples"]:
            dropped = _counts(s, state.STREAM_DROPS)
            return f"every sample was dropped: {', '.join(dropped)}" if dropped else "nothing has been received"
        return None if s["last_good"] else "the samples are invalid, questionable, test data or in conflict"


class SvReceiver:
    """The streams of one link, with no socket: frames are given to it."""

    def __init__(self) -> None:
        self._link = np.zeros(1, state.LINK)
        self._streams = np.zeros(state.MAX_STREAMS, state.STREAM)
        self._heard = np.zeros(state.MAX_HEARD, state.HEARD)
        self.arrays = self._link, self._streams, self._heard, np.zeros(MAX_ASDUS, ASDU)

    def subscribe(
        self,
        sv_id: str,
        rate_hz: int,
        columns: Sequence[int],
        scales: Sequence[float],
        appid: int | None = None,
        *,
        conf_rev: int | None = None,
        float32: bool = False,
        quality: bool = True,
        reorder_wait_us: int = 400,
        step_doubt_s: int = 0,
        auxiliary: int = 0,
        shared_clock: bool = False,
        host_ahead_s: int = 0,
    ) -> SvStream:
        """Output channel k is member `columns[k]` of the data set, times `scales[k]`.

        A member is an INT32, or a FLOAT32, followed by a quality word unless `quality` is false. After a step of
        the stream's clock, its samples are not `synced` for `step_doubt_s`. The last `auxiliary` channels read 0
        while they are bad, and leave the sample valid. With `shared_clock`, samples on a local clock are `synced`.
        `host_ahead_s` is taken off the host's clock, where that gives the second.
        """
        name, rate_hz, count = identifier("svID", sv_id), checked_rate(rate_hz), int(self._link["streams"][0])
        if count == state.MAX_STREAMS:
            raise ValueError(f"a link takes at most {state.MAX_STREAMS} streams")
        if not 0 < len(columns) == len(scales) <= state.MAX_CHANNELS:
            raise ValueError(f"{sv_id}: give 1 to {state.MAX_CHANNELS} columns, and a scale for each")
        if not all(0 <= column < 512 for column in columns) or not all(map(math.isfinite, scales)):
            raise ValueError(f"{sv_id}: columns must be 0 to 511, and scales finite")
        s, stride = self._streams[count], 8 if quality else 4
        s["sv_id"][: len(name)], s["id_size"], s["rate_hz"] = list(name), len(name), rate_hz
        s["appid"] = state.ANY if appid is None else appid
        s["expected_conf_rev"] = state.ANY if conf_rev is None else conf_rev
        s["channels"], s["data_size"] = len(columns), (max(columns) + 1) * stride
        s["offsets"][: len(columns)], s["scales"][: len(columns)] = np.multiply(columns, stride), scales
        s["floats"], s["has_quality"], s["reorder_wait_ns"] = float32, quality, reorder_wait_us * 1000
        s["needed"] = len(columns) - auxiliary
        s["unusable"], s["step_doubt_s"] = UNUSABLE, step_doubt_s
        s["shared_clock"], s["host_ahead_ns"] = shared_clock, host_ahead_s * 10**9
        self._link["streams"] += 1
        return SvStream(self._streams[count : count + 1])

    def receive(self, frame: bytes, received_ns: int, routable: bool = False) -> None:
        """Takes an Ethernet frame, or the payload of a UDP datagram."""
        octets = np.frombuffer(bytearray(frame), np.uint8)
        drain.take_frame(octets, routable, 0, False, received_ns, self._link[0], *self.arrays[1:])

    def expire(self, now_ns: int) -> None:
        """Releases samples that have waited long enough for those before them."""
        drain.expire_all(self._link[0], self._streams, now_ns)

    def status(self) -> dict[str, Any]:
        link = self._link[0]
        heard = self._heard[: link["heard"]]
        return {
            "frames": int(link["frames"]),
            "dropped": _counts(link, state.LINK_DROPS),
            "heard": [{"appid": int(h["appid"]), "sv_id": _sv_id(h), "samples": int(h["samples"])} for h in heard],
        }


class SvInput:
    """Receives all the streams of one link."""

    def __init__(self, link: str, keyring: Keyring | None = None) -> None:
        """With a keyring, every frame must be signed."""
        if keyring and isinstance(checked_link(link), Ethernet):
            raise LinkError(f"{link}: only a udp: link can be signed")
        self._receiver = SvReceiver()
        self._listener = Listener(checked_link(link), Protocol.SV)
        self._buffer: Ring | Datagrams
        self._port = np.zeros(1, drain.RING_PORT)
        self._taken, self._holding = self._port["taken"].data, self._port["holding"].data
        self.compiled: tuple[int, int] | None = None
        """On Ethernet, the addresses of a C function that does what `poll` does, and of its argument."""
        if isinstance(self._listener.link, Ethernet):
            self._buffer, self.compiled = Ring(self._listener), (drain.ring_drain().address, self._port.ctypes.data)
            self._drain_ring = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(self.compiled[0])
        elif keyring:
            self._buffer = SignedDatagrams(self._listener, _DATAGRAMS_PER_POLL, keyring)
        else:
            self._buffer = Datagrams(self._listener, _DATAGRAMS_PER_POLL)
        self._frames_per_s = self._buffer_ms = self._idle_polls = 0
        self._paths = prp.Paths(self._listener.pair)
        self._find_paths()
        # The first call compiles the loop or loads it. What queues meanwhile is stale, and its loss is nobody's.
        self._aim(unused := SvReceiver())
        for _ in range(1000):
            if not self._drain(unused, self._buffer.waiting(), 0):
                break
        self._aim(self._receiver)
        self._overflows_at_start = self._listener.overflows()

    def subscribe(
        self,
        sv_id: str,
        rate_hz: int,
        columns: Sequence[int],
        scales: Sequence[float],
        appid: int | None = None,
        *,
        asdus: int = 1,
        **options: Any,
    ) -> SvStream:
        """As `SvReceiver.subscribe`. It resizes the buffer, so call it before the first poll.

        `asdus`, the number expected in a frame, only sizes the buffer: any number is received.
        """
        stream = self._receiver.subscribe(sv_id, rate_hz, columns, scales, appid, **options)
        self._frames_per_s += min(-(-int(rate_hz) // max(asdus, 1)), _MAX_FRAMES_PER_S)
        frames = self._buffer.reserve(max(self._frames_per_s * BUFFER_MS // 1000, 2048))
        self._aim(self._receiver)
        self._buffer_ms = max(1000 * frames // self._frames_per_s, 1)
        return stream

    def fileno(self) -> int:
        return self._listener.socket.fileno()

    def poll(self) -> int:
        """Moves waiting frames to their streams, and returns how many: a few hundred at most. It never blocks."""
        # The clock is read first, so that a pause after the fetch does not count as time waited for a frame.
        now_ns = time.time_ns()
        waiting = self._buffer.waiting()
        if waiting or self._holding[0]:
            return self._drain(self._receiver, waiting, now_ns)
        self._idle_polls += 1
        if not self._idle_polls % _IDLE_POLLS_TO_RECOVER:
            self._listener.recover()
        return 0

    def status(self) -> dict[str, Any]:
        status = self._receiver.status()
        if overflows := self._listener.overflows() - self._overflows_at_start:
            status["dropped"]["kernel"] = overflows
        if self._listener.pair:
            self._find_paths()  # With one path alive the link is never idle, so `poll` would not look for the other.
            frames = self._receiver.arrays[0]["path_frames"][0].tolist()
            status["paths"] = self._paths.status(self._listener.socket, frames)
        if isinstance(self._buffer, SignedDatagrams):
            status["dropped"] |= self._buffer.dropped
            status["key_id"] = self._buffer.verifier.key_id
        if isinstance(self._buffer, Datagrams) and 0 < self._buffer_ms < _STALL_MS:
            status["advice"] = "a stall of the host can overflow the buffer: raise net.core.rmem_max, or use Ethernet"
        return {"link": str(self._listener.link), "buffer_ms": self._buffer_ms, **status}

    def close(self) -> None:
        self._buffer.close()
        self._listener.socket.close()

    def _aim(self, receiver: SvReceiver) -> None:
        if isinstance(self._buffer, Ring):
            self._port[0] = (*self._buffer.addresses, *(array.ctypes.data for array in receiver.arrays), 0, 0, 0, 0)

    def _drain(self, receiver: SvReceiver, waiting: int, now_ns: int) -> int:
        if isinstance(self._buffer, Ring):
            assert self.compiled is not None
            self._drain_ring(self.compiled[1])
        else:
            outcome = drain.drain_datagrams(*self._buffer.arrays, *receiver.arrays, waiting, now_ns)
            self._taken[0], self._holding[0] = outcome
        return self._taken[0]

    def _find_paths(self) -> None:
        if self._listener.pair:
            self._listener.recover()
            link = self._receiver.arrays[0]
            link["paired"], link["lan_b"] = True, self._listener.indices[1]


def _sv_id(record: np.void) -> str:
    return bytes(record["sv_id"][: record["id_size"]]).decode("latin-1")


def _counts(record: np.void, reasons: Sequence[str]) -> dict[str, int]:
    return {reason: int(record[reason]) for reason in reasons if record[reason]}
