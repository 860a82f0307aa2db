"""Impossible networks, events and commands are refused with their cause."""

import pytest

from ied.files import InputError
from testgen.simulator import MergingUnit, Simulation, read_events, read_network, two_terminal

NETWORK = """
format = 1
name = "pair"
buses = [
  { name = "north", converter = { kind = "lcc", current_pu = 1.0 } },
  { name = "south", converter = { kind = "lcc" } },
]
[[links]]
name = "L"
line = "lines/lcc-1500.toml"
A = { bus = "north" }
B = { bus = "south" }
"""
CABLE = '[[links]]\nname = "M"\nline = "lines/vsc-cable.toml"\nA = { bus = "north" }\nB = { bus = "south" }\n'


@pytest.fixture
def read(config, tmp_path):
    def read(text):
        path = tmp_path / "network.toml"
        path.write_text(text.replace('"lines/', f'"{config}/lines/'))
        return read_network(path)

    return read


def test_the_least_network_runs_and_obeys_with_no_switches(read):
    simulation = Simulation(read(NETWORK))
    simulation.order("L.A", "lockout", "+")
    assert list(simulation.advance(10)) == ["L.A", "L.B"]
    assert [(p.closed, p.blocked) for p in simulation.positions("L.A").values()] == [(True, True), (True, False)]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format = 1", "format = 2", "format: input should be 1"),
        ('B = { bus = "south" }', 'B = { bus = "west" }', "link 'L' names bus 'west', which is not among"),
        ('B = { bus = "south" }', 'B = { bus = "north" }', r"links\[0\]: both ends are on bus 'north'"),
        ('name = "south"', 'name = "north"', "two buses are named 'north'"),
        ("buses = [", 'buses = [{ name = "stray" },', "bus 'stray' is joined to no link"),
        ('{ kind = "lcc" }', '{ kind = "lcc", current_pu = -1 }', "no converter holds the voltage of pole +"),
        ('{ kind = "lcc" }', '{ kind = "lcc", poles = ["+"] }', "no converter holds the voltage of pole -"),
        ('{ kind = "lcc" }', '{ kind = "half-bridge" }', "half-bridge converter does not suit system lcc-bipole"),
        ('converter = { kind = "lcc" }', "source = {}", "bus 'south' has an AC source on a lcc-bipole line"),
        ("current_pu = 1.0", "current_pu = 0", r"buses\[0\].converter: .* at least 0.05"),
        ("current_pu", "curent_pu", "unknown key; did you mean current_pu"),
        ("lcc-1500", "missing", r"links\[0\].line: .*missing.toml: No such file"),
        ("lcc-1500", r"a\u0000b", r"links\[0\].line: .*null"),
        ("[[links]]", CABLE + "[[links]]", "link 'L' has system lcc-bipole but is joined to a line with vsc-monopole"),
        ('"north" }\nB', '"north", filters = [{ uf = 1, tanks = [{}] }] }\nB', "a tank needs"),
        ('"north" }\nB', '"north", terminal = "L.B" }\nB', "two terminals or ties are named 'L.B'"),
    ],
)
def test_a_bad_network_file(read, old, new, cause):
    assert old in NETWORK
    with pytest.raises(InputError, match=f"network.toml: .*{cause}"):
        read(NETWORK.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("current_pu = 1.0", "current_pu = -1.0", "no steady state: the converter of bus 'south' would carry -1"),
        ("current_pu = 1.0", "current_pu = 1.0, rated_ka = 9", "bus 'south' would carry 2.88 per unit"),
        (
            '"lcc" } },',
            '"lcc", voltage_pu = 1.2 }, arrester = { knee_pu = 1.1 } },',
            "arrester with its knee at 880 kV",
        ),
    ],
)
def test_a_network_with_no_steady_state(read, old, new, cause):
    with pytest.raises(InputError, match=cause):
        Simulation(read(NETWORK.replace(old, new)))


@pytest.mark.parametrize(
    ("name", "event", "cause"),
    [
        ("lcc-1500", 'kind = "fault", km = 1501, conductors = "+"', "1501 km is beyond the end of lcc-1500"),
        ("lcc-1500", 'kind = "fault", km = 1, conductors = "a"', r"no conductor 'a'; there are \+, -"),
        ("lcc-1500", 'kind = "fault", km = 1, conductors = "+", earthed = false', "one conductor must be earthed"),
        ("lcc-1500", 'kind = "fault", km = 1, conductors = ["+", "+"]', "named twice"),
        ("lcc-1500", 'kind = "fault", km = 1, conductors = "+", link = "X"', "link must be one of lcc-1500, not 'X'"),
        ("lcc-1500", 'kind = "fault", km = 1, conductors = "+", ohm = -1', "ohm: input should be greater"),
        ("ac-200", 'kind = "fault", km = 1, conductors = "a", circuit = 2', "only one circuit"),
        ("lcc-1500", 'kind = "lightning", km = 1, conductor = "+", tail_us = 3', "four times front_us"),
        ("lcc-1500", 'kind = "bus-fault", bus = "C", conductors = "+"', "no bus 'C'; there are A, B"),
        ("lcc-1500", 'kind = "commutation-failure", bus = "A"', "no line-commutated inverter at bus 'A'"),
        ("vsc-cable", 'kind = "commutation-failure"', "only a line-commutated inverter"),
        ("vsc-cable", 'kind = "filter-switching", terminal = "A"', "has 0 filters"),
        ("vsc-cable", 'kind = "pole-outage", pole = "+"', "only a bipole"),
        ("vsc-cable", 'kind = "operation", device = "A", action = "retard"', "cannot retard"),
        ("lcc-1500", 'kind = "power-ramp", to_pu = -1', "cannot reverse"),
        ("ac-200", 'kind = "power-ramp", to_pu = 1', "no converter has a current order"),
        ("lcc-1500", 'kind = "flood"', "'flood'"),
    ],
)
def test_an_impossible_event(line, tmp_path, name, event, cause):
    path = tmp_path / "events.toml"
    path.write_text(f"events = [{{ {event} }}]")
    with pytest.raises(InputError, match=rf"events\[0\].*{cause}"):
        Simulation(two_terminal(line(name)), read_events(path))


@pytest.mark.parametrize(
    ("name", "plant", "cause"),
    [
        ("ac-200", {"load_pu": 9}, "limit of stability"),
        ("lcc-1500", {"load_pu": 20}, "would drop 90% of the voltage"),
        ("lcc-1500", {"load_pu": float("nan")}, "finite"),
        ("lcc-1500", {"filters": "smith"}, "naidoo, shu or none"),
        ("vsc-cable", {"poles": "+"}, "cannot run on one pole"),
    ],
)
def test_impossible_typical_plant(line, name, plant, cause):
    with pytest.raises(InputError, match=cause):
        two_terminal(line(name), **plant)


def test_bad_orders_and_sizes(line):
    network = two_terminal(line("lcc-3500"))
    simulation = Simulation(network)
    for call, cause in (
        (lambda: simulation.order("C", "trip", "+"), "no terminal 'C'"),
        (lambda: simulation.order("A", "halt", "+"), "trip, reclose or lockout"),
        (lambda: simulation.order("A", "reclose", "+", 0.1), "from 0.3 to 1"),
        (lambda: simulation.command("A", "stop"), "'stop' is not one of"),
        (lambda: simulation.advance(10**9), "one call gives from 0 to"),
        (lambda: Simulation(network, [], MergingUnit(clock_offset_us={"C": 1})), "no clock at terminal 'C'"),
        (lambda: Simulation(network, [], MergingUnit(rate_hz=2_000_000), oversample=1000), "lower the rate"),
    ):
        with pytest.raises(InputError, match=cause):
            call()
