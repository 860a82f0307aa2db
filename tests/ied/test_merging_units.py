"""One pair of live stations, with a line for each kind of merging unit. No frame here is from our own encoder."""

import json
import socket
import struct
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pytest

from ied.files import read_line
from process_bus.goose import GooseOutput, Quality
from process_bus.sender import Sender
from testgen.shipped import CONFIG
from testgen.simulator import Fault, MergingUnit, Simulation, two_terminal
from testgen.stations import free_ports, running
from tests import libiec61850, netns
from tests.ied.station import until
from tests.process_bus.wire import NS, STAMPS, asdu, sv_frame, tap, tapped, tlv

LINE, FAULT_KM, ASDUS, MS = CONFIG / "lines/lcc-3500.toml", 1234.5, 20, 10**6
CYCLE_MS, PIECE_MS, FAULT_MS = 100, 20, 22
"""One healthy cycle is repeated until the stations are ready, and then comes one with the fault."""
CHANNELS, COUNTS = ["VP", "VN", "IP", "IN"], np.array([100, 100, 1000, 1000])


class Unit(NamedTuple):
    stamp: str | None = "exact"
    host_ahead_ms: int = 0
    """Of the station's host over this unit's clock."""
    synch: int = 2
    gains: tuple = (1, 1, 1, 1)
    setting: str = ""
    channels: list = CHANNELS


REVERSED = Unit(gains=(1, 1, -1, -1))
SOUND = {
    "once a frame": (Unit("once a frame"), Unit()),
    "in milliseconds": (Unit("in milliseconds"), Unit()),
    "zero": (Unit("zero"), Unit()),
    "at sending": (Unit("at sending"), Unit()),
    "20 µs late": (Unit("20 µs late"), Unit()),
    "host on TAI": (Unit(None, 37_000), Unit(host_ahead_ms=37_000)),
    "host said to be on TAI": (Unit(None, 37_000, setting="host_ahead_s = 37"), Unit(host_ahead_ms=37_000)),
    "host 0.4 s off": (Unit(None, 400), Unit(host_ahead_ms=400)),
    "shared clock": (Unit(synch=1, setting="shared_clock = true"),) * 2,
    "reversed and scaled": (
        Unit(
            gains=(1, 0.5, -1, -2), setting="scales = { VN = 0.02, IN = 0.0005 }", channels=["VP", "VN", "-IP", "-IN"]
        ),
        Unit(),
    ),
}
UNSOUND = {"local clock": (Unit(synch=1),) * 2, "both reversed": (REVERSED, REVERSED)}
KINDS = SOUND | UNSOUND
RATES_HZ = dict.fromkeys(KINDS, 24_000) | dict.fromkeys(["20 µs late", "host 0.4 s off"], 96_000)
"""The higher only where it makes the trouble: a sample of under 40 µs, and a count that wraps."""
ALARMS = {"host on TAI": "clock:host on TAI", "local clock": "clock:local clock"}
"""These are awaited before the fault."""
PLANT = 'plant = { link = "udp:127.0.0.1:5000", appid = 7, members = 4, isolated = [3, 3] }'

TERMINAL = """
[[terminals]]
name = "{name}"
line = "{line}"
end = "{end}"
publish = {{ link = "udp:127.0.0.1:{far}", appid = {k} }}
peer = {{ link = "udp:127.0.0.1:{own}", appid = {k} }}
{plant}
[terminals.sv]
link = "eth:{end}0"
sv_id = "MU{k}"
rate_hz = {rate_hz}
asdus = 20
channels = {channels}
{setting}
"""


def write(folder):
    """A's orders are routable, and B's go on Ethernet."""
    apis, goose = free_ports(2, socket.SOCK_STREAM), free_ports(2)
    for side, (end, orders) in enumerate([("A", "udp:127.0.0.1:102"), ("B", "eth:B0")]):
        text = f'name = "{end}"\napi.listen = "127.0.0.1:{apis[side]}"\norders = {{ link = "{orders}", appid = 99 }}\n'
        for k, (name, units) in enumerate(KINDS.items()):
            own = {"channels": json.dumps(units[side].channels), "setting": units[side].setting}
            ports = {"own": goose[side], "far": goose[1 - side], "plant": PLANT * (k == side == 0)}
            text += TERMINAL.format(name=name, line=LINE, end=end, k=k, rate_hz=RATES_HZ[name], **own, **ports)
        (folder / f"{end}.toml").write_text(text)
        yield folder / f"{end}.toml"


class Publisher:
    """Fills whole arrays of frames, from one that was made by hand."""

    def __init__(self, unit, sv_id, rate_hz):
        one = asdu(0, rate_hz, [0] * 4, sv_id, stamped=bool(unit.stamp), synch=unit.synch)
        self.unit, self.rate_hz, self.size = unit, rate_hz, len(one)
        self.frame, self.count_at = (
            np.frombuffer(sv_frame(*[one] * ASDUS), np.uint8),
            one.index(tlv(0x82, bytes(2))) + 2,
        )

    def frames(self, host_ms, values):
        rate_hz, at, k = self.rate_hz, self.count_at, np.arange(len(values))
        second, count = np.divmod((host_ms - self.unit.host_ahead_ms) * rate_hz // 1000 + k, rate_hz)
        frames = np.tile(self.frame, (len(values) // ASDUS, 1))
        asdus, words = frames[:, -ASDUS * self.size :].reshape(-1, self.size), np.zeros((len(values), 8), ">i4")
        words[:, ::2] = np.rint(values * COUNTS * self.unit.gains)
        asdus[:, -32:], asdus[:, at : at + 2] = words.view(np.uint8), count.astype(">u2")[:, None].view(np.uint8)
        if self.unit.stamp:
            own_ns, sent_ns = second * NS + count * NS // rate_hz, time.time_ns() + k // ASDUS * 5000
            second, ns = np.divmod(STAMPS[self.unit.stamp](own_ns, own_ns[k - k % ASDUS], sent_ns) + 0 * k, NS)
            stamps = np.column_stack([second, (ns << 24) // NS << 8 | 10]).astype(">u4")
            asdus[:, at + 10 : at + 18] = stamps.view(np.uint8)
        frames[:, -ASDUS * self.size :] = asdus.reshape(len(frames), -1)
        return frames


def ready(station, number, kind):
    """It has measured its channel, and has found the clocks to agree or raised the alarm that is due."""
    time.sleep(0.2)
    status = station.get("status")
    terminal, alarms = status["terminals"][number], {alarm["name"] for alarm in status["alarms"]}
    working = kind == "local clock" or not terminal["elements"]["double_ended"]["blocked"]
    working &= terminal["armed"] and terminal["sv"]["samples"] > RATES_HZ[kind]  # Its count has restarted.
    return working and terminal["clock"]["channel_delay_ms"] is not None and alarms >= {ALARMS.get(kind)} - {None}


def send(number, kind, cycles, senders, stations):
    """The lines take turns, so that a busy machine keeps up. Gives the time of the fault by the host's clock."""
    sv_id, rate_hz = f"MU{number}".encode(), RATES_HZ[kind]
    publishers = {end: Publisher(unit, sv_id, rate_hz) for end, unit in zip("AB", KINDS[kind], strict=True)}
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(until, lambda: all(ready(station, number, kind) for station in stations), 20)
        cycle_ms, faulted = time.time_ns() // MS, False
        while not faulted:
            cycle_ms, faulted = cycle_ms + CYCLE_MS, waiting.done()
            for k in range(CYCLE_MS // PIECE_MS):
                time.sleep(max(0, (cycle_ms + (k + 1) * PIECE_MS) / 1e3 - time.time()))
                for end, publisher in publishers.items():
                    pieces = cycles[rate_hz][faulted][end].values.reshape(CYCLE_MS // PIECE_MS, -1, 4)
                    senders[end].send_many(publisher.frames(cycle_ms + k * PIECE_MS, pieces[k]))
    return (cycle_ms + FAULT_MS) / 1e3


def simulated(rate_hz):
    """The healthy cycle, and the one with the fault."""
    network, fault = two_terminal(read_line(LINE)), Fault(at_ms=FAULT_MS, km=FAULT_KM, conductors="+", ohm=10)
    unit = MergingUnit(rate_hz=rate_hz)
    return [Simulation(network, events, unit).advance(CYCLE_MS * rate_hz // 1000) for events in ([], [fault])]


def day(folder):
    cycles = {rate_hz: simulated(rate_hz) for rate_hz in set(RATES_HZ.values())}
    senders, wire = {end: Sender(f"eth:{end}1") for end in "AB"}, tap("B0")
    breaker = libiec61850.GooseSubscriber("udp:127.0.0.1:102", "APROT/LLN0$GO$Orders")
    with ExitStack() as stack:
        a, b = (stack.enter_context(running(path)) for path in list(write(folder)))
        seen = {"orders of B": until(lambda: [p.frame for p in tapped(wire) if p.frame[:3] == b"\x01\x0c\xcd"])[0]}
        wire.close()
        report = [True, Quality.QUESTIONABLE, False, Quality.GOOD]
        GooseOutput("udp:127.0.0.1:5000", 7, "P/LLN0$GO$P", "set", "id").publish(report, time.time_ns())
        seen["fault_s"] = {kind: send(k, kind, cycles, senders, (a, b)) for k, kind in enumerate(KINDS)}
        until(lambda: breaker.tick() or any(m["values"].startswith("{true") for m in breaker.received))
        for station in a, b:
            until(lambda s=station: time.sleep(0.1) or any("wiring" in x["name"] for x in s.get("status")["alarms"]))
        for end, station in zip("AB", (a, b), strict=True):
            events = [e for e in station.get("events?type=alarm&limit=1000") if e["data"]["active"]]
            seen[end] = {"faults": station.get("faults"), "alarms": {e["data"]["name"]: e["text"] for e in events}}
        return seen | {"routable": breaker.received, "plant": a.get("status")["terminals"][0]["plant"]}


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    return netns.run(day, tmp_path_factory.mktemp("units"), veth=[("A0", "A1"), ("B0", "B1")], timeout_s=600)


def faults(seen, end, kind):
    return [fault for fault in seen[end]["faults"] if fault["terminal"] == kind]


@pytest.mark.parametrize("kind", SOUND)
def test_each_kind_trips_and_locates_within_500_m(seen, kind):
    for end, km in ("A", FAULT_KM), ("B", 3500 - FAULT_KM):
        (fault,) = faults(seen, end, kind)
        assert (fault["trip"], fault["faulted"]) == (True, ["+"])
        assert fault["double_ended_km"] == pytest.approx(km, abs=0.5)
        assert f"wiring:{kind}" not in seen[end]["alarms"]


@pytest.mark.parametrize("kind", [kind for kind in SOUND if kind != "host on TAI"])
def test_the_fault_has_the_time_of_the_merging_unit(seen, kind):
    true_s = seen["fault_s"][kind] - SOUND[kind][0].host_ahead_ms / 1e3 + FAULT_KM / 3e5
    assert datetime.fromisoformat(faults(seen, "A", kind)[0]["arrival"]).timestamp() == pytest.approx(true_s, abs=1e-3)


def test_ends_that_are_whole_seconds_apart_say_so(seen):
    assert "37 s behind the far station's" in seen["B"]["alarms"]["clock:host on TAI"]


def test_a_local_clock_that_is_not_said_to_be_shared_names_the_setting_and_what_is_off(seen):
    (fault,) = faults(seen, "A", "local clock")
    assert (fault["trip"], fault["double_ended_km"]) == (True, None)
    cause, _, off = seen["A"]["alarms"]["clock:local clock"].partition("This turns off")
    assert ("sv.shared_clock" in cause, "double_ended" in off, "differential" in off) == (True, True, True)


def test_currents_that_are_all_reversed_are_found_out_by_the_first_wave(seen):
    for end in "AB":
        assert f"IP and IN at {end} looks reversed" in seen[end]["alarms"]["wiring:both reversed"]


def test_libiec61850_receives_the_unsigned_routable_trip(seen):
    first, *_, last = seen["routable"]
    assert (first["values"][:6], last["values"][:5], last["valid"]) == ("{false", "{true", True)


def test_orders_are_tagged_with_vlan_0_and_priority_4(seen):
    assert struct.unpack_from(">HHH", seen["orders of B"], 12) == (0x8100, 4 << 13, 0x88B8)


def test_a_questionable_member_that_is_not_used_leaves_the_plants_report_in_force(seen):
    assert [seen["plant"][key] for key in ("states", "ignored", "refused")] == [1, None, 0]
