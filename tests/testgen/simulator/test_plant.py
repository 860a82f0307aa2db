"""Steady state, converters, switches and arcs."""

import numpy as np
import pytest

from testgen.simulator import (
    AcSag,
    BusFault,
    CommutationFailure,
    Fault,
    FilterSwitching,
    Lightning,
    Network,
    Operation,
    PoleOutage,
    PowerRamp,
    Simulation,
    StartUp,
    read_network,
    two_terminal,
)
from testgen.simulator.network import Bay, Bus, Converter, Link, Switch, Tie, peak_v

LINES = ["lcc-3500", "lcc-1500", "lcc-2900", "vsc-cable", "vsc-mixed", "ac-200"]


@pytest.fixture
def start(exact):
    """A simulation at ten samples to the millisecond."""
    return lambda network, *events: Simulation(network, events, exact(10_000))


def run(simulation, ms):
    """Per unit, by terminal."""
    blocks = simulation.advance(round(ms * simulation.merging_unit.rate_hz / 1e3))
    return {
        name: blocks[name].values / np.repeat([peak_v(line), line.rated_ka * 1e3], len(line.channels) // 2)
        for name, line, *_ in simulation.network.terminals
    }


def order(simulation, kind, conductors, apart_ms=0, voltage_pu=1.0):
    simulation.order("A", kind, conductors, voltage_pu)
    run(simulation, apart_ms)
    simulation.order("B", kind, conductors, voltage_pu)


def log(simulation, kind):
    return [((c.time_ns - simulation.start_ns) / 1e6, c.state) for c in simulation.changes if c.kind == kind]


@pytest.mark.parametrize("name", LINES)
@pytest.mark.parametrize("load_pu", [1, -0.1])
def test_nothing_has_to_settle(line, start, name, load_pu):
    for values in run(start(two_terminal(line(name), load_pu)), 200).values():
        assert values[:200] == pytest.approx(values[-200:], abs=5e-4)


def test_the_dc_load_flow_follows_ohms_law(line, start):
    values = run(start(two_terminal(line("lcc-1500"), -0.8, ripple=False)), 1)
    drop_pu = 0.8 * 3.125 * 1500 * 0.0463 / 6 / 800
    assert values["B"][0] == pytest.approx([1, -1, 0.8, -0.8], abs=1e-4)
    assert values["A"][0] == pytest.approx([1 - drop_pu, drop_pu - 1, -0.8, 0.8], abs=1e-3)


def test_the_filter_takes_out_the_twelfth_harmonic(line, start):
    def spectrum(filters):
        return np.abs(np.fft.rfft(run(start(two_terminal(line("lcc-3500"), filters=filters)), 20)["A"][:, 0]))[1:] / 100

    bare = spectrum("none")
    assert np.argmax(bare) + 1 == 12
    assert 1e-3 < bare[11] < 0.05
    assert spectrum("naidoo")[11] < bare[11] / 10


@pytest.mark.parametrize(("name", "rate_hz"), [("lcc-3500", 96_000), ("vsc-cable", 10_000)])
def test_no_drift_in_a_minute(line, exact, name, rate_hz):
    stroke = Lightning(at_ms=100, km=0.3, conductor="+")
    simulation = Simulation(two_terminal(line(name)), [stroke], exact(rate_hz))
    first = run(simulation, 20)
    for _ in range(60):
        run(simulation, 1000)
    last = run(simulation, 20)
    for end in "AB":
        assert last[end] == pytest.approx(first[end], abs=5e-4)


@pytest.mark.parametrize("seed", range(12))
def test_a_passing_fault_is_cleared_and_the_pole_restarts(line, start, seed):
    random = np.random.default_rng(seed)
    own = line(LINES[seed % 3])
    poles, level = ["+", "-", "+-", "+"][seed % 4], random.choice([1.0, 0.7])
    fault = Fault(km=random.uniform(0, own.length_km), conductors=poles, ohm=10 ** random.uniform(-1, 3), lasting=False)
    simulation = start(two_terminal(own, random.choice([1, -1, 0.1, -0.5])), fault)
    before = run(simulation, 20)
    run(simulation, own.travel_ms + 1)
    order(simulation, "trip", poles, 20)
    dead = run(simulation, 130)
    order(simulation, "reclose", poles, 20, level)
    run(simulation, 130)
    after = run(simulation, 400)
    assert log(simulation, "arc")[-1][1] == "out"
    for end in "AB":
        for k, pole in enumerate("+-"):
            assert after[end][-200:, 2 + k].mean() == pytest.approx(before[end][:, 2 + k].mean(), abs=0.02)
            if pole in poles:
                assert np.abs(after[end][:, k]).min() > 0.8 * level
                assert after[end][-200:, k].mean() == pytest.approx(level * before[end][:, k].mean(), abs=0.04)
            else:
                assert np.abs(dead[end][:, k]).mean() > 0.85


@pytest.mark.parametrize(("lasting", "dead_ms"), [(True, 150), (False, 40)])
def test_a_lasting_fault_or_a_hasty_restart_keeps_the_voltage_down(line, start, lasting, dead_ms):
    simulation = start(two_terminal(line("lcc-1500")), Fault(km=500, conductors="+", ohm=5, lasting=lasting))
    run(simulation, 24)
    order(simulation, "trip", "+")
    run(simulation, dead_ms)
    order(simulation, "reclose", "+")
    assert np.abs(run(simulation, 200)["A"][-500:, 0]).max() < 0.2
    assert lasting or [state for _, state in log(simulation, "arc")][-2:] == ["recovering", "burning"]

    order(simulation, "lockout", "+")
    assert run(simulation, 300)["A"][-200:].mean(0)[1:] == pytest.approx([-1, 0, -1], abs=0.02)
    for end in "AB":
        positions = simulation.positions(end)
        assert [(p.closed, p.blocked) for p in positions.values()] == [(False, True), (True, False)]
        assert positions["+"].changed_ns > simulation.now_ns - 300e6 > positions["-"].changed_ns


@pytest.mark.parametrize("filters", ["naidoo", "none"])
def test_converter_actions_make_no_steep_front(line, exact, filters):
    simulation = Simulation(two_terminal(line("lcc-3500"), filters=filters), [], exact())
    pieces = [run(simulation, 1)]
    for kind in "trip", "reclose", "lockout":
        order(simulation, kind, "+")
        pieces.append(run(simulation, 150))
    for end in "AB":
        volts = np.concatenate([piece[end][:, 0] for piece in pieces])
        assert np.ptp(volts) > 0.9
        # No steeper than the AC wave of which it is made, and with no zigzag from sample to sample.
        assert np.abs(np.diff(volts)).max() < 100 * np.pi / 96e3
        zigzag = np.convolve(
            volts * (-1) ** np.arange(len(volts)), np.kaiser(24, 14) / np.kaiser(24, 14).sum(), "valid"
        )
        assert np.abs(zigzag).max() < 5e-5


@pytest.mark.parametrize(
    "event",
    [CommutationFailure(), AcSag(bus="A", retained_pu=0.5), AcSag(bus="B"), FilterSwitching(terminal="B")],
    ids=lambda event: event.kind,
)
def test_the_link_rides_through(line, start, event):
    network = two_terminal(line("lcc-1500"))
    values = run(start(network, event), 700)["B"]
    assert values[:, 0].min() < 0.8
    assert values[-200:].mean(0) == pytest.approx(values[:200].mean(0), abs=0.005)
    assert event.truth(network).trip == ()


def test_a_commutation_failure_draws_an_overcurrent_at_the_inverter(line, start):
    values = run(start(two_terminal(line("lcc-1500"), -1), CommutationFailure(conductors="-")), 30)
    assert values["A"][:, 3].max() > 1.5 > -values["A"][:, 2].min()


def test_a_bus_fault_is_a_ramp_through_the_reactor(line, exact):
    network = two_terminal(line("lcc-1500"), filters="none", ripple=False)
    volts = run(Simulation(network, [BusFault(at_ms=1, bus="A", conductors="+-")], exact()), 3)["A"][:, 0]
    # L/Z, behind the sensor's delay of √2/ωc.
    assert volts[96 + 48] == pytest.approx(np.exp(-(0.5e-3 - 7.8e-6) * 245 / 0.4), abs=0.005)


def test_a_stroke_raises_half_the_surge_impedance_times_its_current(line, exact):
    stroke = Lightning(at_ms=0.1, km=100, conductor="+", peak_ka=-2, front_us=8, tail_us=40)
    own = line("vsc-cable")
    bare = own.model_copy(update={"sections": (own.sections[0].model_copy(update={"cable": None}),)})
    values = Simulation(two_terminal(bare), [stroke], exact(1_000_000)).advance(800)["A"].values
    wave = (values - values[0]) @ [0.5, 0, -23.8 / 2, 0]
    assert wave.min() == pytest.approx(-2e3 * 23.8 / 2 * np.exp(-0.014 * 100 / 2 / 23.8), rel=0.005)
    times_us = np.array([np.argmin(wave), np.nonzero(wave < wave.min() / 2)[0][-1]]) - 100 - 100 / 0.192262
    assert times_us == pytest.approx([8.75, 40.75], abs=1)


@pytest.mark.parametrize(("name", "from_pu", "to_pu"), [("lcc-2900", 0.1, 1), ("vsc-cable", 1, -0.5)])
def test_a_power_ramp_arrives(line, start, name, from_pu, to_pu):
    values = run(start(two_terminal(line(name), from_pu), PowerRamp(to_pu=to_pu, duration_ms=200)), 1000)["A"]
    assert values[-200:, 2].mean() == pytest.approx(to_pu, abs=0.01)
    assert 0.85 < values[:, 0].min() < values[:, 0].max() < 1.15


@pytest.mark.parametrize("name", ["lcc-3500", "vsc-mixed", "ac-200"])
def test_start_up_leads_from_a_dead_line_to_the_steady_state(line, start, name):
    values = run(start(two_terminal(line(name)), StartUp()), 1000)["A"]
    assert np.abs(values[:200]).max() < 1e-9
    assert values[-200:] == pytest.approx(run(start(two_terminal(line(name))), 20)["A"], abs=0.01)


def test_losing_a_pole_ends_as_starting_without_it(line, start):
    lost = start(two_terminal(line("lcc-1500")), PoleOutage(pole="+"))
    without = start(two_terminal(line("lcc-1500"), poles="-"))
    for simulation in lost, without:
        voltage, *rest = run(simulation, 600)["A"][-200:].mean(0)
        assert abs(voltage) < 0.15
        assert rest == pytest.approx([-1, 0, -1], abs=0.01)
        assert simulation.positions("B")["+"].blocked


def test_an_arrester_limits_the_healthy_pole_of_a_monopole(line, start):
    def highest(arresters):
        simulation = start(two_terminal(line("vsc-cable"), arresters=arresters), Fault(km=100, conductors="+", ohm=1))
        return -run(simulation, 100)["A"][:, 1].min()

    assert 1.8 < highest(True) < 1.9
    assert highest(False) > 2


@pytest.mark.parametrize("bridge", ["half-bridge", "full-bridge"])
@pytest.mark.parametrize("poles", ["+", "+-"])
def test_dc_breakers_clear_and_reclose(line, start, poles, bridge):
    fault = Fault(km=50, conductors=poles, ohm=1, lasting=False)
    simulation = start(two_terminal(line("vsc-mixed"), bridge=bridge), fault)
    before = run(simulation, 21)["A"]
    order(simulation, "trip", "+-")
    assert np.abs(run(simulation, 200)["A"][150:, 2:]).max() < 1e-3
    assert all(26 <= ms < 32 for ms, _ in log(simulation, "switch"))
    order(simulation, "reclose", "+-")
    assert run(simulation, 600)["A"][-1] == pytest.approx(before[0], abs=0.01)


def test_only_a_full_bridge_stops_the_fault_current_by_blocking(line, start):
    fault = Fault(km=50, conductors="+-", ohm=1)
    half, full = (start(two_terminal(line("vsc-cable"), bridge=b), fault) for b in ("half-bridge", "full-bridge"))
    assert run(half, 60)["A"][-1, 2] > 3
    assert abs(run(full, 60)["A"][-1, 2]) < 1e-3
    assert half.positions("A")["+"].blocked
    assert full.positions("A")["+"].blocked

    half.command("A", "open-ac")
    current = run(half, 600)["A"][:, 2]
    assert current[490] > 3
    assert abs(current[-1]) < 0.1
    assert log(half, "ac-breaker")[0] == (pytest.approx(110), "open")


def test_a_bypassed_full_bridge_discharges_the_line(line, start):
    network = two_terminal(line("vsc-cable"), 0, bridge="full-bridge")
    events = Operation(device="B", action="open"), Operation(at_ms=40, device="A", action="bypass")
    volts = run(start(network, *events), 400)["A"][:, 0]
    assert volts[390] == pytest.approx(1, abs=0.01)
    assert abs(volts[-1]) < 0.01


def test_an_ac_breaker_waits_for_a_current_zero(line, start):
    simulation = start(two_terminal(line("ac-200")), Fault(km=80, conductors="a", ohm=5, lasting=False))
    before = run(simulation, 20)["A"]
    run(simulation, 3)
    order(simulation, "trip", "a")
    current = run(simulation, 297)["A"][:, 3]
    opened_ms = next(c.time_ns - simulation.start_ns for c in simulation.changes if c.device == "A") / 1e6 - 23
    assert 40 < opened_ms < 51
    assert abs(current[int(opened_ms * 10)]) < 0.05 * np.abs(current).max()
    order(simulation, "reclose", "a")
    assert run(simulation, 1000)["A"][-200:] == pytest.approx(before, abs=0.01)


def test_a_sag_of_one_phase_of_a_source(line, start):
    values = run(start(two_terminal(line("ac-200"), 0), AcSag(bus="A", conductors="b", retained_pu=0.5)), 100)["A"]
    assert np.abs(values[-200:, :3]).max(0) == pytest.approx([1, 0.55, 1], abs=0.05)


def test_a_disconnector_waits_for_the_current_to_fall_and_an_earthing_switch_discharges(line, start):
    own = line("vsc-cable").model_copy(update={"system": "vsc-bipole"})
    bays = {end: Bay(bus=end, terminal=end, switch=Switch(kind="disconnector"), earthing_ohm=50) for end in "AB"}
    buses = (
        Bus(name="A", converter=Converter(kind="full-bridge", current_pu=0.5)),
        Bus(name="B", converter=Converter(kind="full-bridge")),
    )
    simulation = start(Network(name="N", buses=buses, links=(Link(name="L", line=own, **bays),)))
    for end in "AB":
        simulation.command(end, "open", "+")
    assert run(simulation, 100)["A"][-1, 2] == pytest.approx(0.5, abs=1e-3)
    assert simulation.changes == []
    for end in "AB":
        simulation.command(end, "block", "+")
    assert run(simulation, 40)["A"][-1, 0] > 0.5
    assert [state for _, state in log(simulation, "switch")] == ["open", "open"]
    simulation.command("A.earth", "close", "+")
    assert run(simulation, 60)["B"][-1] == pytest.approx([0, -1, 0, 0.5], abs=0.01)


def test_a_tie_to_earth_is_a_load(line, start):
    network = two_terminal(line("lcc-1500"), ripple=False)
    loaded = network.model_copy(update={"ties": (Tie(name="load", bus="A", ohm=2560, mh=10),)})
    assert run(start(loaded), 1)["A"][0, 2] == pytest.approx(0.9, abs=1e-3)


def test_the_four_terminal_grid_carries_on_without_a_link(config, start):
    network = read_network(config / "networks" / "four-terminal.toml")
    fault = Fault(link="L12", km=50, conductors="+-")
    assert fault.truth(network) == ("L12", 50, ("+", "-"))
    simulation = start(network, fault)
    before = run(simulation, 21)
    assert before["12"][0, 2] + before["14"][0, 2] == pytest.approx(-0.5, abs=1e-3)
    for terminal in "12", "21":
        simulation.order(terminal, "trip", "+-")
    run(simulation, 40)
    for bus in "1234":
        simulation.command(bus, "deblock")
    after = run(simulation, 800)
    assert [after[name][-1, 2] for name in ("12", "14", "32")] == pytest.approx([0, -0.5, -0.25], abs=0.01)
    assert after["14"][-1, 0] == pytest.approx(1, abs=0.03)
