"""Mishaps on live stations: none gives a wrong order, each raises its alarm, and then a fault is tripped and placed."""

import os
import signal
import socket
import time
import traceback
from contextlib import ExitStack, contextmanager, suppress

import numpy as np
import pytest

from ied.commands.admin import unhealthy
from ied.config.station import read_station
from testgen.shipped import CONFIG
from tests import netns
from tests.ied.rig import FAULT_KM, LOCKOUT, NONE, RECLOSE, TRIP, WATCH_S, rig
from tests.ied.station import children, client, command, until

LINE, VETH = CONFIG / "lines/lcc-3500.toml", [("a0", "a1"), ("b0", "b1")]
CLEARED = [(TRIP, NONE), (RECLOSE, NONE), (NONE, NONE)]
RANDOM = np.random.default_rng(1)
MS = 10**6
ATTEMPTS = 3
"""A host that starves the rig rightly causes a lockout. Only then is a step begun again, on new stations."""


def frames(change):
    return lambda r: r.replacing(merge=lambda out, ns, values: out.sender.send_many(change(out.encode(ns, values), ns)))


def stuck(column, level):
    def merge(output, time_ns, values):
        values[:, column] = level
        output.publish(time_ns, values)

    return lambda r: r.replacing(merge=merge)


def shifted(by_ns):
    return lambda r: r.replacing(merge=lambda output, time_ns, values: output.publish(time_ns + by_ns, values))


def carried(carry):
    return lambda r: r.replacing(carry=carry)


def one_wild_sample(r):
    wild = [(100, [-600e3, -600e3, 9e3, -2e3])]

    def merge(output, time_ns, values):
        if wild:
            values.__setitem__(*wild.pop())
        output.publish(time_ns, values)

    return r.replacing(merge=merge)


@contextmanager
def restarted_merging_unit(r):
    with r.replacing(merge=lambda *_: None):
        time.sleep(0.5)
    began_ns = time.time_ns() // (10 * MS) * (10 * MS) % 10**9
    with r.replacing(merge=lambda output, time_ns, values: output.publish(time_ns - began_ns, values, synced=False)):
        yield


def two_publishers(r):
    """The second shows a fault, and its frames are the first to come."""

    def merge(output, time_ns, values):
        rival = output.encode(time_ns, values * [0.2, 1, 2, 1])
        rival[:, 11] ^= 1
        output.sender.send_many(rival)
        output.publish(time_ns, values)

    return r.replacing(merge=merge)


def replayed_channel(r):
    old = list(r.carried["B"])
    time.sleep(0.5)
    return r.replacing(carry=lambda sender, frame: [(0, old[RANDOM.integers(len(old))] if sender == "B" else frame)])


@contextmanager
def rebooted_peer(r):
    r.restart("B")
    yield


@contextmanager
def peer_on_another_line(r):
    path = r.paths[1]
    right = path.read_text()
    path.with_name("other.toml").write_text(LINE.read_text().replace("length_km = 3500", "length_km = 3400"))
    path.write_text(right.replace(str(LINE), "other.toml"))
    r.restart("B")
    yield
    path.write_text(right)
    r.restart("B")


@contextmanager
def flood(r):
    peer = read_station(r.paths[0]).terminals[0].peer.link
    with socket.socket(type=socket.SOCK_DGRAM) as udp:

        def merge(output, time_ns, values):
            sound = output.encode(time_ns, values)
            junk = np.repeat(sound[:1], 200, axis=0)
            junk[:100, 22:] = RANDOM.integers(0, 256, junk[:100, 22:].shape)
            junk[100:, 12:14] = RANDOM.integers(0, 0x80, (100, 2))
            output.sender.send_many(np.vstack([junk, sound]))
            for row in junk[:20]:
                udp.sendto(row.tobytes(), ("127.0.0.1", int(peer.rpartition(":")[2])))

        with r.replacing(merge=merge):
            yield
        time.sleep(0.1)


@contextmanager
def interface_down(r):
    netns.ip("link set a0 down")
    yield
    netns.set_up("a0", "a1")


def signalled(name, first, then=None):
    @contextmanager
    def mishap(r):
        os.kill(pid := children(r.stations["A"])[f"ied-{name}"], first)
        yield
        if then:
            os.kill(pid, then)

    return mishap


@contextmanager
def paused_supervisor(r):
    with signalled("supervisor", signal.SIGSTOP, signal.SIGCONT)(r):
        assert unhealthy(r.paths[0])  # It gives up after 5 s.
        time.sleep(0.5)
    yield


MISHAPS = {
    "loss": (frames(lambda f, _: f[RANDOM.random(len(f)) > 0.02]), "samples:L1", "lost"),
    "bursts": (frames(lambda f, ns: f if ns // MS % 300 > 60 else f[:0]), "samples:L1", "lost"),
    "duplicates": (frames(lambda f, _: np.repeat(f, 2, axis=0)), "samples:L1", "duplicate"),
    "reordering": (frames(lambda f, _: f[np.arange(len(f)) ^ 1]), "samples:L1", "reordered"),
    "frozen channel": (stuck(0, 0.0), "sensor:L1", "VP"),
    "saturated channel": (stuck(2, 1e5), "sensor:L1", "IP"),
    "one wild sample": (one_wild_sample, "samples:L1", "wild"),
    "restarted merging unit": (restarted_merging_unit, "clock:L1", "not synchronised"),
    "two publishers": (two_publishers, "samples:L1", "conflict"),
    "counter jump": (shifted(37 * MS), "samples:L1", "impaired"),
    "clock jump": (shifted(-1000 * MS), "clock:L1", "not synchronised"),
    "channel cut": (carried(lambda sender, frame: []), "peer:L1", "silent"),
    "channel delayed": (carried(lambda sender, frame: [(0.2, frame)]), "channel:L1", "takes"),
    "channel one-way": (carried(lambda sender, frame: [(0, frame)] * (sender == "A")), "peer:L1", "silent"),
    "channel replayed": (replayed_channel, "peer-messages:L1", "old state"),
    "rebooted peer": (rebooted_peer, "peer-messages:L1", "restarts"),
    "peer on another line": (peer_on_another_line, "peer-data:L1", "another line's"),
    "flood": (flood, "frames:sv1", "malformed"),
    "interface down": (interface_down, "armed:L1", "no samples"),
    "protection killed": (signalled("protection", signal.SIGKILL), "restart:protection", "started again"),
    "protection paused": (signalled("protection", signal.SIGSTOP, signal.SIGCONT), "protection", "does not answer"),
    "supervisor killed": (signalled("supervisor", signal.SIGKILL), "restart:supervisor", "started again"),
    "supervisor paused": (paused_supervisor, "supervisor", "stalled"),
}
OF_THE_CHANNEL = "channel cut", "channel delayed", "channel one-way", "channel replayed", "peer on another line"
"""A fault comes during these too, and each end must clear it by itself."""


def place_a_fault(r):
    """The orders at both ends, and where A put the fault."""
    known = len(r.stations["A"].get("faults"))
    r.fault()
    until(lambda: all(orders[-1:] == [(NONE, NONE)] for orders in r.orders.values()), 20)
    until(lambda: len(faults := r.stations["A"].get("faults")) > known and faults[0]["confirmed"], 20)
    return r.take_orders(), r.stations["A"].get("faults")[0]["double_ended_km"]


def survive(r, name):
    mishap, alarm, words = MISHAPS[name]
    with mishap(r):
        watched_s = time.monotonic() + WATCH_S
        until(lambda: time.sleep(0.05) or words in r.alarms().get(alarm, ""), 30)
        time.sleep(max(0, watched_s - time.monotonic()))
        if name in OF_THE_CHANNEL:
            until(lambda: r.hears("B") and r.stations["B"].get("status")["terminals"][0]["armed"])
            r.fault()
            until(lambda: all(orders[-1:] == [(NONE, NONE)] for orders in r.orders.values()), 20)
    r.wait_for_service()
    return r.take_orders(), *place_a_fault(r)


def with_slow_clients(r):
    with ExitStack() as stack:
        for request in ("GET /api/v1/events/stream?after=0 HTTP/1.1\r\nHost: localhost\r\n\r\n", "GET /api/v1/sta") * 8:
            slow = stack.enter_context(socket.socket())
            slow.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1024)
            slow.connect(r.stations["A"].address)
            slow.sendall(request.encode())
        seen = r.take_orders(), *place_a_fault(r)
        until(lambda: time.sleep(0.05) or "api" in r.alarms())
        slow.settimeout(10)
        with suppress(ConnectionResetError):
            assert slow.recv(1) == b""
        return seen


def after_a_stall(r):
    """The fault and its whole de-ionisation time are in the buffer before A looks. Then A is restarted, both ways."""
    a = r.stations["A"]
    with signalled("protection", signal.SIGSTOP, signal.SIGCONT)(r):
        r.fault()
        time.sleep(2)
    until(lambda: a.get("orders")[0]["kind"] == "lockout")
    reason = a.get("orders")[0]["reason"]
    with signalled("protection", signal.SIGKILL)(r):
        until(lambda: "relay stopped" in a.get("orders")[0]["reason"])
    r.restart("A")
    until(lambda: (terminal := r.stations["A"].get("status")["terminals"][0])["armed"] and terminal["peer"]["alive"])
    held = r.take_orders()["A"]
    with client(r.paths[0], "operator") as api:
        command(api, "reset_lockout", poles=["+"]).raise_for_status()
    r.wait_for_service()
    return reason, held, r.take_orders()["A"]


def killed_in_a_sequence(r):
    path = r.paths[0]
    path.write_text(path.read_text().replace("reclaim_ms = 0", "deionisation_ms = 3000"))
    r.restart("A")
    r.wait_for_service()
    r.fault()
    until(lambda: r.stations["A"].get("status")["terminals"][0]["poles"]["+"]["state"] == "deionising")
    with signalled("protection", signal.SIGKILL)(r):
        until(lambda: len(r.orders["A"]) > 1)
    time.sleep(3.5)
    return r.take_orders()["A"]


def bad_day(folder):
    steps = {name: lambda r, name=name: survive(r, name) for name in MISHAPS}
    steps |= {step.__name__: step for step in (with_slow_clients, after_a_stall, killed_in_a_sequence)}
    seen = {}
    for attempt in range(ATTEMPTS):
        (own := folder / str(attempt)).mkdir()
        with rig(own, LINE) as r:
            try:
                for name in [name for name in steps if name not in seen]:
                    r.wait_for_service()
                    r.forgive()
                    seen[name] = steps[name](r)
                return seen
            except Exception:
                failure = f"{name}: {r.alarms()} {r.alarms('B')} {r.orders}\n{traceback.format_exc()}"
                failure += "".join((own / f"{end}.log").read_text()[-1500:] for end in "ab")
                if not r.starved():
                    break
    return seen | {"failure": failure}


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    found = netns.run(bad_day, tmp_path_factory.mktemp("bad-day"), veth=VETH, timeout_s=900)
    assert "failure" not in found, found["failure"]
    return found


@pytest.mark.parametrize("name", [*MISHAPS, "with_slow_clients"])
def test_no_wrong_order_and_service_returns(seen, name):
    during, after, km = seen[name]
    assert during == dict.fromkeys("AB", CLEARED if name in OF_THE_CHANNEL else [])
    assert after == {"A": CLEARED, "B": CLEARED}
    assert km == pytest.approx(FAULT_KM, abs=0.5)


def test_late_samples_give_no_reclose_and_the_lockout_outlasts_restarts(seen):
    assert seen["after_a_stall"] == (
        "the samples were processed too late",
        [(TRIP, NONE), (LOCKOUT, NONE)],
        [(NONE, NONE)],
    )


def test_a_sequence_that_a_restart_cuts_short_ends_in_lockout(seen):
    assert seen["killed_in_a_sequence"] == [(TRIP, NONE), (LOCKOUT, NONE)]
