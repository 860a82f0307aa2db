"""Links on real sockets: their errors, their filters, and interfaces that come and go."""

import select
import subprocess
import sys
import time

import numpy as np
import pytest

from process_bus.goose import GooseInput, GooseOutput
from process_bus.link import Ethernet, LinkError, Udp, parse_link
from process_bus.sender import Sender
from process_bus.sv import SvOutput
from sv_ingest.stream import SvInput
from tests import netns
from tests.netns import ip, until
from tests.process_bus.wire import NS, SECOND, Collector, asdu, sv_frame, tap, time_of

NOW = SECOND * NS


@pytest.mark.parametrize(
    ("spec", "link"),
    [("eth:pb0.5", Ethernet("pb0.5")), ("udp:localhost:102", Udp("localhost", 102)), ("udp:[::1]:9", Udp("::1", 9))],
)
def test_a_link_both_ways(spec, link):
    assert (parse_link(spec), str(link)) == (link, spec)


@pytest.mark.parametrize(
    "spec",
    ["", "pb0", "eth:", "eth:" + "x" * 16, "eth:a\0", "udp:102", "udp::102", "udp:h:0", "udp:h:65536", "tcp:h:1"],
)
def test_a_bad_link_is_refused(spec):
    with pytest.raises(ValueError, match=r"is not a link|interface name|port must"):
        parse_link(spec)


def test_goose_and_publishing_need_no_compiler():
    code = "import sys, process_bus.link, process_bus.goose, process_bus.sv; sys.exit('numba' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], cwd=netns.ROOT).returncode == 0


def refusals():
    held, messages = GooseInput("udp:127.0.0.1:5000"), []
    for spec in ("wire", "eth:pb9", "udp:127.0.0.1:5000", "udp:192.0.2.1:5000", "udp:239.1.1.1:5000"):
        with pytest.raises(LinkError) as caught:
            SvInput(spec)
        messages.append(str(caught.value))
    held.close()
    # A user namespace within this one has no rights over this network.
    code = "from process_bus.goose import GooseInput; GooseInput('eth:pb0')"
    done = subprocess.run(["unshare", "-U", sys.executable, "-c", code], capture_output=True, text=True)
    return [*messages, done.stderr.splitlines()[-1]]


def test_a_link_that_cannot_be_opened_says_why():
    causes = ["write eth:INTERFACE", "this host has lo, pb", "in use", "address of this host", "route", "CAP_NET_RAW"]
    for message, cause in zip(netns.run(refusals), causes, strict=True):
        assert cause in message


LINKS = {
    "veth": ("eth:pb0", "eth:pb1", ""),
    "lo": ("eth:lo", "eth:lo", ""),
    "unicast": ("udp:127.0.0.1:500", "udp:127.0.0.1:500", "1"),
    "ipv6": ("udp:[::1]:500", "udp:[::1]:500", "1"),
    "multicast": ("udp:239.1.1.1:500", "udp:239.1.1.1:500", ""),
}


def exchange():
    ip("addr add 10.0.0.1/24 dev pb0")
    ip("route add 239.0.0.0/8 dev pb0")
    seen = {}
    for name, (out, back, suffix) in LINKS.items():
        outputs = [SvOutput(out, sv_id, 96_000, asdus=n, scales=[1.0]) for sv_id, n in (("A", 1), ("B", 8), ("C", 8))]
        orders = GooseOutput(out + suffix, 1, "g", "set", "id")
        orders.publish([0], NOW)  # Nobody is listening yet.
        samples, states = SvInput(back), GooseInput(back + suffix)
        collector = Collector(samples, *(samples.subscribe(sv_id, 96_000, [0], [1.0]) for sv_id in "AB"))
        subscription, got = states.subscribe(1, 1), []
        for k in range(10):
            for output in outputs:
                output.publish(NOW + k * 1_000_000, np.arange(96.0 * k, 96 * k + 96)[:, None])
            orders.publish([k + 1], NOW)
            assert select.select([samples], [], [], 30)[0]
            until(lambda c=collector, k=k: c.poll() >= 120 * (k + 1))
        until(lambda s=states, got=got: got.extend(m.values[0] for _, m in s.poll(NOW)) or 10 in got)
        drops = [stream.status()["dropped"] for stream in collector.blocks], subscription.status(NOW)["dropped"]
        seen[name] = collector.all(), samples.status(), got[-10:], states.status(), drops, orders.status()
        for each in (samples, states, orders, *outputs):
            each.close()
    return seen


@pytest.fixture(scope="module")
def exchanged():
    return netns.run(exchange)


@pytest.mark.parametrize("name", LINKS)
def test_each_frame_arrives_once_and_only_at_its_own_socket(exchanged, name):
    blocks, samples, values, states, drops, orders = exchanged[name]
    for block in blocks:
        assert block.values[:, 0].tolist() == list(range(960))
        assert block.time_ns.tolist() == [NOW + time_of(k, 96_000) for k in range(960)]
        assert block.valid.all()
    assert (samples["frames"], samples["dropped"]["not_subscribed"]) == (1200, 960)
    assert samples["heard"] == [{"appid": 0x4000, "sv_id": "C", "samples": 960}]
    assert (values, states["frames"], drops) == (list(range(1, 11)), 10, ([{}, {}], {}))
    assert (orders["sent"], orders["failed"]) == (11, {})


def outages():
    output, orders = SvOutput("eth:pb0", "A", 4000, scales=[1.0]), GooseOutput("eth:pb0", 1, "g", "set", "id")
    samples, states = SvInput("eth:pb1"), GooseInput("eth:pb1")
    stream, subscription = samples.subscribe("A", 4000, [0], [1.0]), states.subscribe(1, 1)
    progress = []

    def turn():
        now_ns = time.time_ns()
        output.publish(now_ns, np.ones((1, 1)))
        orders.publish([True], now_ns)
        for _ in range(100):
            samples.poll()
        states.poll(now_ns)
        stream.take()
        return stream.status()["samples"], subscription.status(now_ns)["states"]

    def flows():
        before = turn()
        until(lambda: all(new > old for new, old in zip(turn(), before, strict=True)))
        progress.append(turn())

    flows()
    for end, peer in (("pb0", "pb1"), ("pb1", "pb0")):
        ip(f"link set dev {end} down")
        # An error left on a socket would keep waking whoever waits on it.
        until(lambda: turn() and not select.select([samples, states], [], [], 0)[0])
        netns.set_up(end, peer)
        flows()
    ip("link del dev pb0")
    turn()
    netns.add_veth("pb0", "pb1")
    flows()
    return progress, output.status()["failed"], orders.status()["failed"], ip("-d link show dev pb1")


def test_links_recover_from_an_interface_going_down_or_being_made_again():
    progress, *failures, interface = netns.run(outages)
    assert (np.diff(progress, axis=0) > 0).all()
    assert all({"Network is down", "No such device or address"} <= set(failed) for failed in failures)
    assert "allmulti 2" in interface or "allmulti" not in interface  # Older versions of ip do not show it.


def overflow(out, back):
    samples = SvInput(back)
    stream = samples.subscribe("A", 96_000, [0], [1.0])
    output, collector = SvOutput(out, "A", 96_000, scales=[1.0]), Collector(samples, stream)
    output.publish(NOW, np.zeros((80_000, 1)))
    first = samples.poll()
    until(lambda: collector.poll() + samples.status()["dropped"].get("kernel", 0) == output.status()["sent"])
    return first, samples.status(), stream.status()


@pytest.mark.parametrize("name", ["veth", "unicast"])
def test_a_stalled_receiver_keeps_what_its_buffer_holds_and_counts_the_rest(name):
    first, link, stream = netns.run(overflow, *LINKS[name][:2])
    assert 0 < first <= 256
    assert stream["samples"] == link["frames"] == 80_000 - link["dropped"]["kernel"]
    assert stream["samples"] >= 96 * link["buffer_ms"] >= (96 * 200 if name == "veth" else 96)


def oddities():
    ip("link set dev pb0 mtu 9000")
    ip("link set dev pb1 mtu 9000")
    wire, samples, own = tap("pb0"), SvInput("eth:pb1"), SvInput("eth:pb0")
    collector = Collector(samples, samples.subscribe("MU", 4000, [0], [1.0]))
    vlan, hsr, first = bytes.fromhex("81008005"), bytes.fromhex("892f00000001"), SECOND * 4000
    for k, tags in enumerate([b"", vlan, vlan + vlan, hsr, vlan + hsr]):
        wire.send(sv_frame(asdu(first + k, 4000, [k]), tags=tags) + bytes.fromhex("0001a00088fb"))
    wire.send(sv_frame(asdu(first + 5, 4000, data=bytes(4000))))
    wire.send(sv_frame(asdu(first + 5, 4000))[:-1])
    wire.send(sv_frame(asdu(first + 7, 4000, [7])))
    # Nothing follows the last frame, so only the clock can release it.
    until(lambda: collector.poll() == 8 and collector.all()[0].values[-1, 0] == 7)

    datagrams, sender = SvInput("udp:127.0.0.1:5000"), Sender("udp:127.0.0.1:5000")
    for datagram in (b"hello there", bytes(3000), b"\x01\x40\xa2" + bytes(40)):
        sender.send(datagram)
    until(lambda: Collector(datagrams).poll() == 3)
    return (
        collector.all()[0].values[:, 0].tolist(),
        samples.status()["dropped"],
        own.poll(),
        datagrams.status()["dropped"],
    )


def test_tags_and_trailers_are_passed_over_and_the_unusable_is_counted():
    values, on_ethernet, own_frames, on_udp = netns.run(oddities)
    assert (values, on_ethernet, own_frames) == ([0, 1, 2, 3, 4, 7], {"oversized": 1, "malformed": 1}, 0)
    assert on_udp == {"foreign": 1, "oversized": 1, "malformed": 1}


def test_values_beyond_the_range_are_clipped_and_flagged():
    output = SvOutput("udp:127.0.0.1:9", "A", 4000, scales=[0.001])
    frames = output.encode(NOW, np.array([[2e6], [-3e6], [np.inf], [np.nan]]))
    assert frames[:, -8:].view(">i4").tolist() == [[2 * 10**9, 0], [1 - 2**31, 6], [2**31 - 1, 6], [0, 2]]
    assert output.status()["overflows"] == 2
    output.close()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"asdus": 30}, "holds 1 to 22 ASDUs"),
        ({"sv_id": ""}, "svID"),
        ({"rate_hz": 50}, "rate"),
        ({"scales": [0]}, "scale"),
    ],
)
def test_an_impossible_stream_is_refused(settings, cause):
    with pytest.raises(ValueError, match=cause):
        SvOutput(**{"link": "udp:127.0.0.1:9", "sv_id": "A", "rate_hz": 4000} | settings)
