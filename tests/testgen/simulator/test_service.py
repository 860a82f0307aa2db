"""Lines as they are in service, each piece against an equation or against frequency-domain records."""

import json

import numpy as np
import pytest
from pydantic import ValidationError

from ied.files import InputError, read_line
from logic.line.constants import per_km
from logic.line.model import Sensor
from sv_ingest.records.comtrade import read_comtrade
from testgen.simulator import Fault, Induced, Lightning, PoleOutage, Simulation, two_terminal
from testgen.simulator.corona import CELL_KM, CELLS, EXTRA_CAPACITANCE
from testgen.simulator.modes import resistance_ohm
from tests.testgen.simulator.test_waves import changed, lag_and_gain


def quiet(line, load_pu=1.0, **plant):
    return two_terminal(line, load_pu, ripple=False, arresters=False, **plant)


def lossless(line):
    """With both modes alike, a conductor is a line by itself."""
    section = changed(line.sections[0], conductors=(), earth_wires=(), ground=line.sections[0].aerial)
    network = quiet(changed(line, sections=(section,)))
    return changed(network, links=(changed(network.links[0], ohm_per_km=1e-5),)), section.aerial


def incident(values, surge_ohm):
    """The change of each pole's incident wave."""
    change = values - values[0]
    return (change[:, :2] - surge_ohm * change[:, 2:]) / 2


def test_a_falling_resistance_launches_the_wave_of_each_instant(line, exact):
    network, aerial = lossless(line("lcc-1500"))
    ohm, speed = aerial.surge_ohm, aerial.km_per_ms
    fault = Fault(at_ms=1, km=600, conductors="+", ohm=20, onset_ms=2)
    values = Simulation(network, [fault], exact(bandwidth_hz=1e6)).advance(600)["A"].values
    since_ms = np.arange(600) / 96 - 1 - 600 / speed
    expected = -values[0, 0] * ohm / (ohm + 2 * 20_000 * (20 / 20_000) ** np.clip(since_ms / 2, 0, 1))
    assert incident(values, ohm)[since_ms > 0.05, 0] == pytest.approx(expected[since_ms > 0.05], rel=0.02)


def test_each_stroke_of_a_flash_launches_half_of_its_current(line, exact):
    network, aerial = lossless(line("lcc-1500"))
    flash = Lightning(at_ms=1, km=900, conductor="+", tail_us=200, strokes=3, interval_ms=1.5, later_share=0.5)
    wave = incident(Simulation(network, [flash], exact(bandwidth_hz=1e6)).advance(810)["A"].values, aerial.surge_ohm)
    peaks_ka = wave[378:, 0].reshape(3, -1).min(axis=1) / (aerial.surge_ohm / 2) / 1e3
    assert peaks_ka == pytest.approx([-8, -4, -4], rel=0.04)


def test_corona_holds_back_only_what_lies_above_its_onset(line, exact):
    network, aerial = lossless(line("lcc-1500"))
    stroke = Lightning(at_ms=0.01, km=100, conductor="+", peak_ka=20, front_us=100, tail_us=2000)
    runs = (Simulation(network, [changed(stroke, corona_pu=pu)], exact(10**6)).advance(420) for pu in (None, 1.5))
    plain, in_corona = (incident(run["A"].values, aerial.surge_ohm)[:, 0] / 800e3 for run in runs)
    lags_us = [np.interp(pu, in_corona, range(420)) - np.interp(pu, plain, range(420)) for pu in (0.3, 1.5)]
    # Above the onset the line is slower by the root of its capacitance. Its lower surge impedance costs as much again.
    slower_us = CELLS * CELL_KM / aerial.km_per_ms * 1e3 * (np.sqrt(1 + EXTRA_CAPACITANCE) - 1)
    assert abs(lags_us[0]) < 0.3
    assert slower_us < lags_us[1] < 2.5 * slower_us


def test_an_induced_emf_is_a_step_in_the_telegraphers_solution(line, exact):
    network, aerial = lossless(line("lcc-900"))
    network = changed(network, links=(changed(network.links[0], induced=Induced(km=300, kv=2, far_share=0.5)),))
    blocks, omega = Simulation(network, [], exact()).advance(1920), 100 * np.pi
    at_emf = {}
    for end, km in ("A", 300), ("B", 600):
        v, i = (np.exp(-1j * omega * np.arange(1920) / 96e3) @ blocks[end].values / 960).reshape(2, 2)
        angle = omega * km / aerial.km_per_ms / 1e3
        at_emf[end] = v * np.cos(angle) - 1j * aerial.surge_ohm * i * np.sin(angle)
    assert at_emf["B"] - at_emf["A"] == pytest.approx(np.sqrt(2) * np.array([2000, 1000]), rel=0.02)


@pytest.mark.parametrize("pole", "+-")
def test_a_metallic_return_carries_the_current_back_and_is_earthed_at_the_inverter(line, exact, pole):
    simulation = Simulation(quiet(line("lcc-900"), poles=pole, metallic_return=True), [], exact())
    blocks, sign, idle = simulation.advance(9600), 1 if pole == "+" else -1, int(pole == "+")
    a, b = blocks["A"].values[-1], blocks["B"].values[-1]
    assert (a[3 - idle], a[2 + idle]) == pytest.approx((3000 * sign, -3000 * sign), rel=2e-3)
    assert (a[idle], b[idle]) == pytest.approx((-3000 * sign * resistance_ohm(line("lcc-900")), 0), abs=300)
    assert [name for name, position in simulation.positions("A").items() if position.blocked] == ["+-"[idle]]


def test_reversed_polarity_is_the_mirror_image(line, exact):
    runs = (quiet(line("lcc-900"), voltage_pu=0.7, reversed_polarity=way) for way in (False, True))
    fault = Fault(at_ms=2, km=200, conductors="+", ohm=30)
    usual, reversed_ = (Simulation(network, [fault], exact()).advance(3000)["A"].values for network in runs)
    assert usual[0, 0] == pytest.approx(0.7 * 500e3, rel=1e-3)
    assert reversed_ == pytest.approx(-usual, abs=1)


def test_a_sensors_delay_band_overshoot_and_ratio(line, exact):
    def step(stated, **error):
        ends = {end: changed(own, voltage_sensor=stated) for end, own in line("lcc-1500").ends.items()}
        network = lossless(changed(line("lcc-1500"), ends=ends))[0]
        bare = changed(network.links[0], A=changed(network.links[0].A, filters=(), reactor_mh=5000))
        unit = exact(200_000, bandwidth_hz=1e6, sensors={"A": {"voltage": error}})
        fault = Fault(at_ms=0.1, km=300, conductors="+", ohm=500)
        volts = Simulation(changed(network, links=(bare,)), [fault], unit).advance(400)["A"].values[:, 0]
        return volts[0] - volts

    def lag_us(wave):
        return 5 * (ideal.sum() - wave.sum()) / ideal[-1]

    ideal, stated = step(Sensor()), Sensor(delay_us=60, bandwidth_hz=5000)
    assert lag_us(step(stated)) == pytest.approx(stated.lag_us, abs=1)
    assert lag_us(step(stated, delay_us=20)) == pytest.approx(stated.lag_us + 20, abs=1)
    assert step(stated).max() / ideal.max() == pytest.approx(1.043, abs=0.01)
    assert step(Sensor(), bandwidth_hz=5000, overshoot=0.3).max() / ideal.max() == pytest.approx(1.3, abs=0.015)
    assert step(Sensor(), ratio_error=0.05) == pytest.approx(1.05 * ideal, abs=0.01)
    assert step(Sensor(), ratio_error=0.05, conductors="-") == pytest.approx(ideal)


def exact_wave(section, km, conductor, volts, ohm, times_s):
    """What a fault sends `km` along an endless line, from the full matrices at every frequency."""
    count, span_s = 2048, 8e-3
    s = 9 / span_s + 2j * np.pi * np.arange(count // 2 + 1) / span_s
    z, y = per_km(section, s)
    squares, shapes = np.linalg.eig(z @ y)
    gamma, inverse = s[:, None] * np.sqrt(squares / s[:, None] ** 2), np.linalg.inv(shapes)
    half_ohm = (shapes @ (inverse / gamma[:, :, None]) @ z)[:, :, conductor] / 2
    launched = -volts * half_ohm / (s * (ohm + half_ohm[:, conductor]))[:, None]
    arriving = shapes @ (np.exp(-gamma * km)[:, :, None] * inverse) @ launched[:, :, None]
    grid_s = np.arange(count) * span_s / count
    waves = np.fft.irfft(arriving[:, :, 0] * np.hanning(count + 1)[count // 2 :, None], axis=0) * count / span_s
    return np.array([np.interp(times_s, grid_s, wave * np.exp(9 * grid_s / span_s)) for wave in waves.T]).T


@pytest.mark.parametrize(("circuit", "pole"), [(1, "+"), (1, "-"), (2, "+"), (2, "-")])
def test_waves_on_shared_towers_against_the_full_matrices(line, exact, circuit, pole):
    twin, fault = line("lcc-1100-twin"), Fault(at_ms=0, km=600, conductors=pole, ohm=20, circuit=circuit)
    network = quiet(twin, 0.05, filters="none")
    bays = {end: changed(getattr(network.links[0], end), reactor_mh=5000) for end in "AB"}
    values = Simulation(changed(network, links=(changed(network.links[0], **bays),)), [fault], exact()).advance(260)
    # Behind so large a reactor the end is all but open, and doubles the wave.
    ours, late = (values["A"].values[:, :2] - values["A"].values[0, :2]) / 2 / 500e3, np.arange(205, 240)
    theirs = exact_wave(twin.sections[0], 600, 2 * circuit - 2 + (pole == "-"), int(f"{pole}1"), 20, late / 96e3)
    assert np.abs(theirs[:, :2]).max() > 0.1
    assert ours[late] == pytest.approx(theirs[:, :2], abs=0.04)


@pytest.mark.parametrize(("lasting", "last"), [(False, "running"), (True, "blocked")])
def test_the_second_bipole_clears_its_own_fault_and_the_first_runs_on(line, exact, lasting, last):
    fault = Fault(km=300, conductors="-", ohm=5, circuit=2, lasting=lasting)
    simulation = Simulation(two_terminal(line("lcc-1100-twin")), [fault], exact(10_000))
    values = simulation.advance(7000)["A"].values
    states = [c.state for c in simulation.changes if (c.kind, c.device) == ("converter", "lcc-1100-twin.twin.A")]
    assert (states[:2], states[-1]) == (["retarded", "running"][: len(states)], last)
    assert simulation.state("arc", "events[0]", "-") == (None if lasting else "out")
    assert not [change for change in simulation.changes if change.device in ("A", "B")]
    assert values[-200:].mean(axis=0) == pytest.approx(values[:200].mean(axis=0), rel=0.02)


def test_bipoles_that_share_only_some_towers(line, exact):
    twin = line("lcc-1100-twin")
    shared = changed(twin.sections[0], length_km=300)
    network = quiet(changed(twin, sections=(changed(shared, conductors=shared.conductors[:2]), shared)))
    values = Simulation(network, [Fault(at_ms=0, km=30, conductors="+", circuit=2)], exact()).advance(240)["A"].values
    moved = np.abs(values[:, 0] / values[0, 0] - 1) > 0.01
    # The wave has to reach the shared towers, and come back on this line.
    assert np.argmax(moved) / 96 > 570 / 300


def test_a_pole_outage_leaves_the_second_bipole_alone(line, exact):
    simulation = Simulation(two_terminal(line("lcc-1100-twin")), [PoleOutage(at_ms=1, pole="+")], exact(10_000))
    simulation.advance(100)
    assert {change.device for change in simulation.changes} == {"A", "B"}


@pytest.mark.parametrize(
    ("group", "plant", "ohm", "within"),
    [
        ("sensors/both-3khz", {}, 1, 0.02),
        ("sensors/unlike-ends", {}, 1, 0.02),
        ("fault/slow-onset", {}, 20, 0.02),
        ("mode/reduced", {"voltage_pu": 0.7}, 200, 0.02),
        ("mode/reversed", {"reversed_polarity": True, "load_pu": -1}, 200, 0.02),
        ("mode/earth-return", {"poles": "+"}, 200, 0.02),
        ("mode/metallic-return", {"poles": "+", "metallic_return": True}, 200, 0.04),
        ("twin-circuit", {"filters": "naidoo"}, 20, 0.02),
    ],
)
def test_first_waves_of_the_service_records(shared, exact, group, plant, ohm, within):
    if not (folder := shared / "service/simulated").is_dir():
        pytest.skip("the records of lines in service are not beside the checkout")
    names = {1: ("solid",), 200: ("resistive",), 20: ("0.1ms", "0.3ms", "1ms", "own-0-20ohm", "own-1-20ohm")}[ohm]
    cases = [case for case in json.loads((folder / "cases.json").read_text()) if case["line"].startswith("lcc")]
    cases = [case for case in cases if case["group"] == group and case["name"] in names]
    assert cases
    for case in cases:
        line, a, b = read_line(folder / case["line"]), *case["ends"].values()
        file = read_comtrade(folder / a["record"])
        theirs, per_ms = file.block(line.channels).values, file.rate_hz / 1e3
        twin, onset_ms = line.sections[0].twin, float(case["name"][:-2]) if "onset" in group else 0
        ms_per_km = (b["arrival_ms"] - a["arrival_ms"]) / (b["distance_km"] - a["distance_km"])
        at_ms = a["arrival_ms"] - a["distance_km"] * ms_per_km
        fault = Fault(at_ms=at_ms, km=a["distance_km"], conductors=case["trip"], ohm=ohm, onset_ms=onset_ms)
        # Their slow sensors lie ahead of the merging unit's filter.
        unit = exact(round(file.rate_hz), bandwidth_hz=0.3 * file.rate_hz)
        simulation = Simulation(quiet(line, **{"filters": "shu"} | plant), [fault], unit)
        ours = simulation.advance(len(theirs))["A"].values
        theirs[0] = theirs[:1500].mean(axis=0)
        waves = (incident(values, line.sections[0].aerial.surge_ohm) @ [1, -1] for values in (ours, theirs))
        lag, gain = lag_and_gain(*waves, int(a["arrival_ms"] * per_ms) + np.arange(-8, 30 + int(onset_ms * per_ms)))
        assert abs(lag) / per_ms < (0.01 if twin else 0.003)
        assert gain == pytest.approx(1, abs=within)


@pytest.mark.parametrize(
    ("name", "plant", "message"),
    [
        ("lcc-900", {"metallic_return": True}, "takes the conductor of an idle pole"),
        ("vsc-cable", {"reversed_polarity": True}, "only a line-commutated converter"),
        ("ac-200", {"voltage_pu": 0.7}, "are for DC lines"),
        ("lcc-900", {"induced": Induced(km=901, kv=1)}, "must lie within the line's 900 km"),
    ],
)
def test_a_mode_that_cannot_be_is_refused(line, name, plant, message):
    with pytest.raises(InputError, match=message):
        two_terminal(line(name), **plant)


def test_a_sensor_that_is_not_there_is_refused(line, exact):
    with pytest.raises(InputError, match="there is no sensor at terminal 'C'"):
        Simulation(two_terminal(line("lcc-900")), [], exact(sensors={"C": {}}))
    with pytest.raises(ValidationError, match="overshoot"):
        exact(sensors={"A": {"voltage": {"overshoot": 2}}})
