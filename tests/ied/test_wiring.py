"""A running terminal's checks of polarity and scale, and what a station file may say of its streams."""

from functools import cache

import numpy as np
import pytest

from ied.config.station import Bay, Terminal, read_station
from ied.files import InputError, read_line
from ied.live.ring import Ring
from ied.scl.export import export
from ied.service.wiring import WiringWatch
from logic.events import PeerMessage
from logic.relay import Relay
from logic.settings import derive
from testgen.shipped import CONFIG
from testgen.simulator import Fault, MergingUnit, Simulation, two_terminal
from tests.commands import refusal, run

RATE_HZ, DC, AC = 12_000, "lcc-3500", "ac-200"


@cache
def simulated(name, *events):
    line = read_line(CONFIG / f"lines/{name}.toml")
    blocks = Simulation(two_terminal(line), events, MergingUnit(rate_hz=RATE_HZ)).advance(RATE_HZ * 6 // 10)
    sent = []
    Relay(line, "B", RATE_HZ, derive(line, "B", RATE_HZ), sent.append).feed(*blocks["B"])
    readings = [(m.reading.time_ns, m.reading.currents) for m in sent if isinstance(m, PeerMessage) and m.reading]
    return line, blocks["A"], readings


def watched(name, gains, *events, noise=0, by_record=False, blocked="", looks=(0, 1)):
    line, block, readings = simulated(name, *events)
    block = block._replace(values=block.values * gains + np.random.default_rng(1).normal(0, noise, block.values.shape))
    sv = {"link": "eth:lo", "sv_id": "MU", "rate_hz": RATE_HZ, "channels": line.channels}
    ring = Ring(RATE_HZ, len(line.channels))
    watch = WiringWatch(Bay(Terminal(name="L1", line="x", end="A", sv=sv), line, None), ring)
    poles = {pole: {"state": "in_service", "blocked": pole in blocked, "isolated": False} for pole in line.conductors}
    status = {"behaviour": "on", "sensors": {}, "poles": poles}
    watch.hear(readings)
    if by_record:
        watch.record(block.cut(RATE_HZ // 5, RATE_HZ), status)
    for now_s, k in enumerate(() if by_record else looks, 1):
        ring.write(block.cut(k * RATE_HZ * 3 // 10, (k + 1) * RATE_HZ * 3 // 10))
        watch.look(status, now_s)
    return watch.problem


@pytest.mark.parametrize("by_record", [False, True])
@pytest.mark.parametrize(
    ("name", "gains", "words"),
    [
        (
            DC,
            (1, 1, 1, -1),
            '"-IN" in sv.channels turns one round',
        ),
        (DC, (1, -1, 1, 1), "VN at A looks reversed"),
        (DC, (1, 1, -1, -1), "both ends feed the line, or both draw"),
        (DC, (1e-3,) * 4, "VP at A stands at 0.00"),
        (DC, (1, 1, 10, 1), "sv.scales.IP"),
        (AC, (1, 1, 1, 1, -1, 1), "IB at A looks reversed"),
        (AC, (1, 1, 1, -1, -1, -1), "both ends feed the line, or both draw"),
        (AC, (1, 1, 3**0.5, 1, 1, 1), "VC at A stands at 1.7"),
    ],
)
def test_a_channel_that_is_reversed_or_wrongly_scaled_is_named(name, gains, words, by_record):
    assert words in watched(name, gains, by_record=by_record)


@pytest.mark.parametrize("by_record", [False, True])
@pytest.mark.parametrize(("name", "conductor"), [(DC, "+"), (AC, "a")])
def test_a_sound_line_a_fault_and_a_dead_line_raise_nothing(name, conductor, by_record):
    assert watched(name, 1, by_record=by_record) is None
    assert watched(name, 1, Fault(at_ms=300, km=90, conductors=conductor, ohm=1), by_record=by_record) is None
    assert watched(name, 0, noise=20, by_record=by_record) is None


def test_a_voltage_that_has_been_right_is_not_blamed_when_the_line_sags_later():
    gains = np.ones((RATE_HZ * 6 // 10, 4))
    gains[RATE_HZ * 3 // 10 :, 0] = 0.4
    assert watched(DC, gains, looks=(0, 0, 1, 1)) is None
    assert "VP at A stands at 0.4" in watched(DC, gains, looks=(1, 1))


def test_a_metallic_return_raises_nothing_once_the_plant_reports_it():
    assert "VN at A" in watched(DC, (1, 0.02, 1, 1))
    assert watched(DC, (1, 0.02, 1, 1), blocked="-") is None


def station(folder, terminals=1, line=DC, name="A", orders="", sv="", rate_hz=96_000):
    channels = list(read_line(path := CONFIG / f"lines/{line}.toml").channels)
    text = f'name = "{name}"\norders = {{ link = "eth:lo", appid = 1{orders} }}\n'
    for k in range(terminals):
        text += f'[[terminals]]\nname = "L{k}"\nline = "{path}"\nend = "A"\n'
        text += f'publish = {{ link = "eth:lo", appid = {k + 2} }}\n'
        text += f'sv = {{ link = "eth:lo", sv_id = "MU{k}", rate_hz = {rate_hz}, channels = {channels}{sv} }}\n'
    (folder / "station.toml").write_text(text)
    return folder / "station.toml"


@pytest.mark.parametrize("command", ["check", "run"])
def test_a_station_whose_orders_overflow_a_frame_is_refused(tmp_path, command):
    assert "data set Orders takes" in refusal("ied", command, station(tmp_path, 16, AC, "N" * 24))


def test_check_says_what_a_low_rate_turns_off(tmp_path):
    said = run("ied", "check", station(tmp_path, line=AC, name="N" * 24, rate_hz=4800)).stdout
    assert "warning: L0: the rate of 4800 Hz is too low for the wave elements" in said


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({"sv": ", scales = { IX = 1.0 }"}, "scales has 'IX'"),
        ({"sv": ", scales = { IP = 0 }"}, "scales.IP: input should be greater than 0"),
        ({"orders": ", tagged = false, priority = 6"}, "tagged = false leaves out"),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(tmp_path, more, cause):
    with pytest.raises(InputError, match=cause):
        read_station(station(tmp_path, **more))


def test_the_export_gives_the_tag_that_is_really_sent(tmp_path):
    assert b'"VLAN-PRIORITY">4<' in export(station(tmp_path))
    path = station(tmp_path, orders=", tagged = false")
    assert export(path).count(b"VLAN-PRIORITY") == 1  # Of the block to the peer.
