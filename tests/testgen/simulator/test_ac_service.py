"""What an AC line meets in service, each against its equation."""

import numpy as np
import pytest
from scipy.signal import lsim

from ied.files import InputError
from logic.line.model import End
from logic.line.power_frequency import sequence_data
from testgen.simulator import BusFault, Energisation, Fault, PowerSwing, Simulation, read_network, two_terminal

RATE_HZ, CYCLE, OMEGA, PEAK_V = 10_000, 200, 100 * np.pi, 400e3 * np.sqrt(2 / 3)


@pytest.fixture
def run(exact):
    def run(network, events, ms, **chain):
        simulation = Simulation(network, events, exact(RATE_HZ, bandwidth_hz=1e6, **chain), step_us=20)
        return {end: block.values for end, block in simulation.advance(ms * 10).items()}, simulation

    return run


def positive(values, at_ms):
    """The voltage and the current over the cycle from then."""
    samples = np.arange(at_ms * 10, at_ms * 10 + CYCLE)
    phasors = 2 / CYCLE * np.exp(-1j * OMEGA * samples / RATE_HZ) @ values[samples]
    return phasors.reshape(2, 3) @ np.exp(2j * np.pi / 3 * np.arange(3)) / 3


def test_a_line_with_reactors_is_energised_to_the_long_line_equation(line, run):
    fitted = line("ac-200").model_copy(update={"ends": {"A": End(shunt_mvar=20), "B": End(shunt_mvar=40)}})
    ends, simulation = run(two_terminal(fitted), [Energisation(at_ms=20, scatter_ms=4)], 400)
    assert np.abs(ends["A"][:200]).max() < 1e-3
    closings_ms = [(change.time_ns - simulation.start_ns) / 1e6 for change in simulation.changes]
    assert closings_ms == pytest.approx([20, 22, 24], abs=0.03)
    data = sequence_data(fitted, fitted.sections[0])[0]
    angle, surge = np.sqrt(data.ohm_per_km * data.siemens_per_km) * 200, np.sqrt(data.ohm_per_km / data.siemens_per_km)
    (near_v, near_a), (far_v, far_a) = (positive(ends[end], 380) for end in "AB")
    reactor_a = far_v * 40 / 400**2 / 1j
    assert abs(far_a) < 0.01
    assert near_v == pytest.approx(far_v * np.cosh(angle) + reactor_a * surge * np.sinh(angle), rel=1e-3)
    into_a = reactor_a * np.cosh(angle) + far_v / surge * np.sinh(angle) + near_v * 20 / 400**2 / 1j
    assert near_a == pytest.approx(into_a, rel=0.02)


@pytest.mark.parametrize("remanence", [0, 0.5])
def test_a_core_saturates_when_its_flux_reaches_the_knee(line, run, remanence):
    network, fault = two_terminal(line("ac-200"), 0.1), Fault(at_ms=15, km=20, conductors="abc", earthed=True)
    true = run(network, [fault], 600)[0]["A"][:, 3]
    sensors = {"A": {"current": {"core": {"knee_pu": 40, "remanence": remanence}}}}
    seen = run(network, [fault], 600, sensors=sensors)[0]["A"][:, 3]
    flux = remanence + OMEGA * np.cumsum(true) / RATE_HZ / (40e3 * np.sqrt(2))
    assert np.argmax(np.abs(seen - true) > 50) == pytest.approx(np.argmax(flux > 1), abs=2)
    assert np.abs(seen - true).max() > 0.6 * np.abs(true).max()
    assert np.std((seen - true)[-CYCLE:]) < 0.03 * np.std(true[-CYCLE:])  # The offset has gone.


@pytest.mark.parametrize("suppressor", ["passive", "active"])
def test_a_capacitor_voltage_transformer_follows_its_transfer_function(line, run, suppressor):
    network, fault = two_terminal(line("ac-200")), Fault(at_ms=305, km=5, conductors="a", ohm=1, onset_ms=1)
    true = run(network, [fault], 380)[0]["A"][:, 0]
    sensors = {"A": {"voltage": {"cvt": {"burden_pu": 0.1, "suppressor": suppressor}}}}
    seen = run(network, [fault], 380, sensors=sensors)[0]["A"][:, 0]
    assert np.abs(seen - true)[:3000].max() < 0.002 * PEAK_V
    # H = 1/(1 + Z·Y), in u = s/ω and per unit of the capacitor's reactance.
    u = np.poly1d([1, 0])
    across = 2.6 * (u * u + 1) + 3.4 * u
    y, below = (0.1 * across + u * u + 1, across) if suppressor == "active" else (np.poly1d([0.1]), np.poly1d([1]))
    system = 1.004 * (u * below).coeffs, (u * below + (u * u + 0.04 * u + 1) * y).coeffs
    expected = lsim(system, true, OMEGA * np.arange(len(true)) / RATE_HZ)[1]
    assert np.abs(seen - true)[3100:].max() > 0.04 * PEAK_V
    assert np.abs(seen - expected)[3100:].max() < 0.01 * PEAK_V


def test_a_swing_moves_the_current_as_the_angle_between_two_sources_does(line, run):
    swing = PowerSwing(at_ms=10, swing_deg=-360, swing_hz=0.5, duration_ms=1000)
    ends, _ = run(two_terminal(line("ac-200"), 0), [swing], 1100)
    ohm = 0.278 * 200 + 2 * 400 / np.sqrt(3) / 20
    for ms in 250, 500, 700:
        angle = 2 * np.pi * np.sin(np.pi * 0.5 * ms / 1e3) ** 2
        through_a = (positive(ends["A"], ms)[1] - positive(ends["B"], ms)[1]) / 2
        assert abs(through_a) == pytest.approx(2 * PEAK_V * np.sin(angle / 2) / ohm, rel=0.04)
    assert positive(ends["A"], 1080) == pytest.approx(
        positive(run(two_terminal(line("ac-200"), 0), [], 20)[0]["A"], 0), rel=0.02
    )


def test_the_current_reverses_as_the_parallel_circuit_is_cleared_and_then_is_as_it_was(config, run):
    network = read_network(config / "networks" / "thomas-double.toml")
    fault = Fault(link="line", circuit=2, km=190, conductors="a", cleared_ms=(120, 50), dead_ms=150)
    ends, simulation = run(network, [fault], 500)
    residual = ends["A"][:, 3:].sum(axis=1)
    both, one = (np.exp(-1j * OMEGA * np.arange(CYCLE) / RATE_HZ) @ residual[k : k + CYCLE] for k in (400, 1000))
    assert abs(np.angle(one / both, deg=True)) > 150
    opened = {c.device: (c.time_ns - simulation.start_ns) / 1e6 for c in simulation.changes if c.state == "open"}
    assert 70 < opened["events[0].B"] < 90
    assert 140 < opened["events[0].A"] < 160
    assert positive(ends["A"], 480) == pytest.approx(positive(ends["A"], 0), rel=0.01)


def test_a_bus_fault_is_cut_off_at_a_current_zero(line, run):
    ends, _ = run(two_terminal(line("ac-200")), [BusFault(bus="B", conductors="ab", cleared_ms=60)], 300)
    assert np.abs(ends["B"][:, :3]).max() < 1.8 * PEAK_V  # A chopped current would give far more.
    assert positive(ends["A"], 280) == pytest.approx(positive(ends["A"], 0), rel=0.02)


@pytest.mark.parametrize(
    ("name", "event", "message"),
    [
        ("ac-200", Fault(km=1, conductors="a", cleared_ms=(50, 50)), "a line with no relays"),
        ("lcc-400", BusFault(bus="A", conductors="+", cleared_ms=50), "only an AC network"),
        ("lcc-400", Energisation(), "only an AC network"),
        ("lcc-400", PowerSwing(), "no AC source at bus 'B'"),
    ],
)
def test_what_cannot_be_is_refused(line, name, event, message):
    with pytest.raises(InputError, match=message):
        Simulation(two_terminal(line(name)), [event])
