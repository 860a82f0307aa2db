"""Travelling waves against three solutions that share no method with the simulator."""

import json
import subprocess

import numpy as np
import pytest
from scipy.interpolate import CubicSpline
from scipy.linalg import sqrtm
from scipy.optimize import minimize_scalar
from scipy.signal import lsim

from ied.files import read_line
from logic.line.constants import per_km
from sv_ingest.records.comtrade import read_comtrade
from testgen.simulator import Fault, Filter, Lightning, Network, Simulation, Tank, two_terminal
from testgen.simulator.modes import interpolation, modes, poles, propagation
from testgen.simulator.network import Bay, Bus, Link, Source


def changed(model, **fields):
    return model.model_copy(update=fields)


def lag_and_gain(ours, theirs, window):
    """The delay, in samples, and the factor that best turn our wave into theirs."""
    spline = CubicSpline(np.arange(len(ours)), ours)

    def fit(lag):
        moved = spline(window - lag)
        gain = moved @ theirs[window] / (moved @ moved)
        return np.sum((gain * moved - theirs[window]) ** 2), gain

    lag = minimize_scalar(lambda lag: fit(lag)[0], bounds=(-1, 1), options={"xatol": 1e-7}).x
    return lag, fit(lag)[1]


def test_single_phase_fault_against_ngspice(tool, tmp_path, line, exact):
    """ngspice solves the change that the fault makes, with an LTRA line for each mode on each side of it."""
    section = changed(line("ac-200").sections[0], conductors=(), earth_wires=())
    source = Source(short_circuit_ka=10, x_over_r=10, surge_ohm=400)
    trap = Filter(uf=0.2, mh=5, ohm=20, tanks=(Tank(mh=10, uf=0.1, ohm=500),))
    bays = {"A": Bay(bus="A", reactor_mh=2, filters=(trap,)), "B": Bay(bus="B", reactor_mh=2)}
    link = Link(name="L", line=changed(line("ac-200"), sections=(section,)), ohm_per_km=0.05, **bays)
    network = Network(name="N", buses=(Bus(name="A", source=source), Bus(name="B", source=source)), links=(link,))
    fault, samples = Fault(at_ms=0.5037, km=73.3, conductors="a", ohm=25), 200

    omega, source_ohm = 100 * np.pi, 400 / np.sqrt(3) / 10 / np.hypot(1, 10)
    # The voltage at the fault, from that at A by the long-line equation.
    cycle = Simulation(network, [], exact(bandwidth_hz=1e7)).advance(1920)["L.A"].values
    volts, amperes = 2 * np.exp(-1j * omega * np.arange(1920) / 96e3) @ cycle[:, [0, 3]] / 1920
    z = 0.05 + 1j * omega * section.aerial.surge_ohm / section.aerial.km_per_ms / 1e3
    y = 1j * omega / section.aerial.surge_ohm / section.aerial.km_per_ms / 1e3
    angle = np.sqrt(z * y) * fault.km
    gap = (volts * np.cosh(angle) - amperes * np.sqrt(z / y) * np.sinh(angle)) * np.exp(1j * omega * fault.at_ms * 1e-3)

    deck = ["fault"]
    for m, mode in ("0", section.ground), ("1", section.aerial):
        henry, farad = mode.surge_ohm / mode.km_per_ms / 1e3, 1 / mode.surge_ohm / mode.km_per_ms / 1e3
        for end, km in ("a", fault.km), ("b", 200 - fault.km):
            n = end + m
            deck += [
                f".model line{n} ltra r=0.05 l={henry} g=0 c={farad} len={km}",
                f"o{n} {n} 0 f{m} 0 line{n}",
                f"v{n} in{n} {n} 0",
                f"lr{n} bus{n} in{n} 2m",
                f"rs{n} bus{n} s{n} {source_ohm}",
                f"ls{n} s{n} 0 {10 * source_ohm / omega}",
                f"rz{n} bus{n} 0 400",
            ]
        deck += [f"c1{m} ina{m} p{m} 0.2u", f"l1{m} p{m} q{m} 5m", f"r1{m} q{m} t{m} 20"]
        deck += [f"c2{m} t{m} 0 0.1u", f"l2{m} t{m} 0 10m", f"r2{m} t{m} 0 500", f"f{m} f{m} 0 vf 1"]
    deck += [
        f"bf x 0 v=(v(f0)+2*v(f1))/3+{abs(gap)}*cos({omega}*time+{np.angle(gap)})*min(time/0.4u,1)",
        "vf x y 0",
        f"rf y 0 {fault.ohm}",
        ".control",
        "tran 0.4u 1.6m 0 0.4u",
        "linearize",
        "wrdata out.txt v(a0) v(a1) i(va0) i(va1) v(b0) v(b1) i(vb0) i(vb1)",
        "quit",
        ".endc",
        ".end",
    ]
    (tmp_path / "fault.cir").write_text("\n".join(deck) + "\n")
    subprocess.run([tool("ngspice"), "-b", "fault.cir"], cwd=tmp_path, check=True, capture_output=True, timeout=120)
    table = np.loadtxt(tmp_path / "out.txt")

    time_s, corner = np.arange(len(table)) * 0.4e-6, 2 * np.pi * 0.3 * 96e3
    sensor = [corner**2], [1, np.sqrt(2) * corner, corner**2]
    sampled_s = np.arange(samples) / 96e3 - fault.at_ms * 1e-3 + 0.2e-6
    modal = [np.interp(sampled_s, time_s, lsim(sensor, column, time_s)[1]) for column in table[:, 1::2].T]
    ground, aerial = np.array(modal[::2]), np.array(modal[1::2])
    theirs = np.stack([ground + 2 * aerial, ground - aerial, ground - aerial], axis=2) / 3

    def worst_error(oversample):
        """As a share of each quantity's peak."""
        during, before = (
            Simulation(network, e, exact(), oversample=oversample).advance(samples) for e in ([fault], [])
        )
        ours = [part for end in during for part in np.hsplit(during[end].values - before[end].values, 2)]
        error = (ours - theirs) / np.abs(theirs).max(axis=(1, 2), keepdims=True)
        return np.abs(error).max()

    assert worst_error(3) < 0.03
    # What is left is the step's own rounding of the fronts, which falls with its square.
    assert worst_error(12) < 0.005


def laplace_voltage(section, km, at_s, rate_hz, samples):
    """The first wave of a solid fault between the poles at an end with a 5 H reactor, per unit, by inverse FFT."""
    fine = min(16, 2_000_000 // rate_hz)
    count = 2 * fine * samples
    step_s = 1 / (rate_hz * fine)
    damping = 10 / (count * step_s)
    s = damping + 2j * np.pi * np.fft.rfftfreq(count, step_s)
    z, y = (m[:, 0, 0] - m[:, 0, 1] for m in per_km(section, s))
    corner = 2 * np.pi * 0.3 * rate_hz
    sensor = corner**2 / (s**2 + np.sqrt(2) * corner * s + corner**2)
    wave = -np.exp(-np.sqrt(z) * np.sqrt(y) * km - s * at_s) / s * 2 * 5 * s / (5 * s + np.sqrt(z / y)) * sensor
    return (np.fft.irfft(wave, count) / step_s * np.exp(damping * step_s * np.arange(count)))[::fine][:samples]


@pytest.mark.parametrize(("rate_hz", "limit_m"), [(10_000, 30), (96_000, 15), (1_000_000, 15)])
@pytest.mark.parametrize("name", ["lcc-1500", "lcc-3500"])
def test_fronts_place_a_fault_as_the_exact_solution_does(line, exact, name, rate_hz, limit_m):
    ends = {end: changed(design, reactor_mh=5000) for end, design in line(name).ends.items()}
    bare = changed(line(name), ends=ends)
    network, section = two_terminal(bare, 0.1, filters="none", ripple=False), bare.sections[0]
    random = np.random.default_rng(rate_hz)
    for _ in range(3):
        km, at_ms = random.uniform(0.1, 0.9) * section.length_km, random.uniform(1, 1.1)
        samples = int((section.travel_ms + 2) * rate_hz / 1e3)
        fault = Fault(at_ms=at_ms, km=km, conductors="+-", ohm=0)
        blocks, lags_s = Simulation(network, [fault], exact(rate_hz)).advance(samples), []
        for end, distance_km in ("A", km), ("B", section.length_km - km):
            ours = blocks[end].values[:, 0] / blocks[end].values[0, 0] - 1
            arrival = int((at_ms + distance_km / section.aerial.km_per_ms) * rate_hz / 1e3)
            window = np.arange(arrival - 5 - rate_hz // 20_000, arrival + 5 + rate_hz // 20_000)
            theirs = laplace_voltage(section, distance_km, at_ms * 1e-3, rate_hz, window[-1] + 1)
            lag, gain = lag_and_gain(ours, theirs, window)
            assert gain == pytest.approx(1, abs=0.01)
            lags_s.append(lag / rate_hz)
        error_m = (lags_s[0] - lags_s[1]) / 2 * section.aerial.km_per_ms * 1e6
        assert abs(error_m) < limit_m


def aerial_incident(values, section, conductor):
    count = values.shape[1] // 2
    z, y = per_km(section, np.array([2e4j * np.pi]), count)
    surge_ohm = (np.linalg.inv(y[0]) @ sqrtm(y[0] @ z[0])).real
    return (values[:, :count] - values[:, count:] @ surge_ohm) @ (np.eye(count)[conductor] - 1 / count)


def matching_plant(line, records, unit, starts_ms):
    """Typical plant, set to the voltages that the records begin with. Times count from the event."""
    network = two_terminal(line, ripple=False, arresters=False)
    if line.system != "ac":
        return network
    time_s = np.arange(1920) / 96e3

    def phasors(values, start_ms):
        turns = np.exp(-100j * np.pi * (time_s + start_ms * 1e-3))
        return turns @ values[:1920, :3] @ np.exp(2j * np.pi / 3 * np.arange(3))

    def with_emfs(emfs):
        sources = (changed(network.buses[0].source, voltage_pu=abs(e), angle_deg=np.angle(e, True)) for e in emfs)
        return changed(network, buses=tuple(changed(b, source=s) for b, s in zip(network.buses, sources, strict=True)))

    responses = [Simulation(with_emfs(emfs), [], unit).advance(1920) for emfs in np.eye(2)]
    matrix = [[phasors(blocks[end].values, 0) for blocks in responses] for end in "AB"]
    return with_emfs(np.linalg.solve(matrix, [phasors(records[end], starts_ms[end]) for end in "AB"]))


@pytest.mark.parametrize("name", ["lcc-3500", "lcc-1500", "lcc-2900", "vsc-cable", "vsc-mixed", "ac-200"])
def test_first_incident_waves_of_the_reference_records(shared, exact, name):
    folder = shared / "reference"
    line, compared = read_line(folder / name / "line.toml"), []
    for case in json.loads((folder / "cases.json").read_text()):
        if not (case["line"].startswith(name) and case["trip"] and case["noise_pu"] < 0.01):
            continue
        files = {end: read_comtrade(folder / truth["record"]) for end, truth in case["ends"].items()}
        records = {end: file.block(line.channels).values for end, file in files.items()}
        rate_hz = round(files["A"].rate_hz)
        per_ms, at_ms = rate_hz / 1e3, case["ends"]["A"]["event_ms"]
        starts_ms = {end: at_ms - truth["event_ms"] for end, truth in case["ends"].items()}
        network = matching_plant(line, records, exact(rate_hz), starts_ms)
        place = {"at_ms": at_ms, "km": case["where"], "ohm": case["ohm"]}
        if case["event"] == "backflash":
            event = Lightning(conductor=case["poles"], peak_ka=case["stroke_ka"], flashover=True, **place)
        else:
            event = Fault(conductors=case["poles"], earthed=case["earthed"], **place)
        samples = int((at_ms + line.travel_ms) * per_ms) + 40
        during, before = (Simulation(network, events, exact(rate_hz)).advance(samples) for events in ([event], []))
        scale = 1.0
        if line.system != "ac":
            shares = {"A": 1 - case["where"] / line.length_km, "B": case["where"] / line.length_km}
            scale = sum(share * records[end][: int(15 * per_ms), 0].mean() for end, share in shares.items())
            scale /= sum(share * before[end].values[0, 0] for end, share in shares.items())

        for end, truth in case["ends"].items():
            arrival, record = int(truth["arrival_ms"] * per_ms), records[end]
            steady = np.roll(record, 1920, 0) if line.system == "ac" else record[: int(15 * per_ms)].mean(0)
            change = np.pad(scale * (during[end].values - before[end].values), ((0, len(record)), (0, 0)))
            change = np.roll(change, -round(starts_ms[end] * per_ms), 0)
            view = line.sections_from(end)[0], ("abc" if line.system == "ac" else "+-").index(case["poles"][0])
            # Until the first echo, which depends on the plant, has come through the sensor.
            echo = int(2 * min(case["where"], line.length_km - case["where"]) / 300 * per_ms)
            window = np.arange(arrival - 6, arrival + min(echo + 2, 12))
            lag, gain = lag_and_gain(aerial_incident(change, *view), aerial_incident(record - steady, *view), window)
            compared.append((case["name"], end, lag / rate_hz * 1e6, gain - 1))
    assert len(compared) >= 8
    assert [row for row in compared if abs(row[2]) > 3 or abs(row[3]) > 0.03] == []


@pytest.mark.parametrize("name", ["lcc-3500", "vsc-cable", "ac-200"])
@pytest.mark.parametrize("step_s", [5e-6, 1 / 288e3, 1 / 3e6])
def test_no_piece_of_line_amplifies(line, name, step_s):
    fitted = modes(line(name).sections[0], len(line(name).channels) // 2, 0.01, step_s)
    back = np.exp(-1j * np.geomspace(1e-10, np.pi, 1000))

    def response(rational):
        return rational.direct + (rational.residues / (1 - poles(step_s) * back[:, None])).sum(1)

    for admittance, gamma in zip(fitted.admittance, fitted.gamma_per_km, strict=True):
        assert response(admittance).real.min() > 0
        for km in np.geomspace(1e-3, 1e4, 15):
            delay, rest = propagation(gamma * km, step_s)
            assert np.abs(response(rest) * np.polyval(interpolation(delay)[1][::-1], back)).max() < 1


def test_the_line_files_velocity_overrides_the_geometrys(line, exact):
    def arrival_ms(km_per_ms):
        section = line("lcc-1500").sections[0]
        calibrated = changed(section, aerial=changed(section.aerial, km_per_ms=km_per_ms))
        network = two_terminal(changed(line("lcc-1500"), sections=(calibrated,)), ripple=False, filters="none")
        volts = Simulation(network, [Fault(at_ms=1, km=1200, conductors="+-")], exact()).advance(520)["A"].values[:, 0]
        k = np.argmax(volts < volts[0] / 2)
        return (k - (volts[0] / 2 - volts[k]) / (volts[k - 1] - volts[k])) / 96

    assert arrival_ms(294) - arrival_ms(297.274) == pytest.approx(1200 / 294 - 1200 / 297.274, abs=1e-3)


@pytest.mark.parametrize("km", [0, 0.0005, 0.002, 0.3, 0.9, 1.5, 2.5])
def test_a_fault_within_a_step_of_an_end(line, exact, km):
    """Against the same fault at a step so short that every piece over 50 m holds a whole one."""
    network, fault = two_terminal(line("lcc-1500"), ripple=False), Fault(at_ms=0.1234, km=km, conductors="+", ohm=20)
    coarse, fine = (Simulation(network, [fault], exact(), oversample=n).advance(600) for n in (3, 64))
    for end in "AB":
        error_pu = np.abs(coarse[end].values - fine[end].values)[:, 0] / 800e3
        assert error_pu.max() < 0.06
        assert error_pu.mean() < 0.001


def test_a_joint_between_equal_sections_is_invisible(line, exact):
    whole = line("lcc-1500")
    parts = tuple(changed(whole.sections[0], length_km=km) for km in (400, 0.1, 1099.9))
    one, three = (
        Simulation(two_terminal(each), [Fault(at_ms=1, km=400, conductors="+", ohm=50)], exact()).advance(3000)
        for each in (whole, changed(whole, sections=parts))
    )
    for end in "AB":
        assert three[end].values[:, :2] == pytest.approx(one[end].values[:, :2], abs=0.005 * 800e3)


def test_a_fault_on_the_other_circuit_is_fed_through_the_buses(line, exact):
    section = line("ac-200").sections[0]
    six = section.conductors + tuple(changed(c, x_m=-c.x_m) for c in section.conductors)
    network = two_terminal(changed(line("ac-200"), sections=(changed(section, conductors=six),)))

    def lost_a(circuit):
        fault = Fault(at_ms=1, km=60, conductors="a", ohm=10, circuit=circuit)
        assert fault.truth(network).trip == (("a",) if circuit == 1 else ())
        blocks = Simulation(network, [fault], exact(10_000)).advance(800)
        return (blocks["A"].values + blocks["B"].values)[-200:, 3].std()

    assert lost_a(1) > 5000
    assert lost_a(2) < 250
