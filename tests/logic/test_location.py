import json

import pytest

from ied.offline.relays import LineRelays, channel_delay_ns
from logic.events import Finding, Transient
from logic.line.model import DC_CHANNELS
from logic.location.monitor import count_along
from logic.settings import derive
from sv_ingest.records.comtrade_writer import write_comtrade
from testgen.shipped import CONFIG
from testgen.simulator import BusFault, Fault, Lightning, MergingUnit, Simulation, StartUp, two_terminal
from tests import commands
from tests.simulated import fault_at, line, orders_at, run

TOWERS = [{"name": f"T{k}", "km": 0.4 * k} for k in range(3750)]
LINE = line("lcc-1500", towers=TOWERS)


@pytest.mark.parametrize(
    ("km", "conductors", "ohm"), [(222.2, "+", 1), (750, "-", 100), (1333.3, "+", 400), (600, "+-", 20)]
)
def test_one_end_places_and_weighs_a_fault(km, conductors, ohm):
    fault = fault_at(run(LINE, Fault(km=km, conductors=conductors, ohm=ohm), ms=50, channel=False, filters="shu"), "A")
    (place,) = fault.locations
    assert place.method == "single_ended"
    assert abs(place.km - km) < min(1, place.uncertainty_km)
    assert fault.resistance_ohm == pytest.approx(ohm, abs=15, rel=0.1)


@pytest.mark.parametrize("km", [2.5, 8, 25])
def test_a_close_fault_is_placed_by_its_ringing(km):
    (place,) = fault_at(
        run(LINE, Fault(km=km, conductors="+", ohm=2), ms=45, channel=False, filters="shu"), "A"
    ).locations
    assert (place.method, place.km) == ("ringing", pytest.approx(km, abs=0.5))


def recorded(plant, *events, ms, sensors=None, **options):
    unit = MergingUnit(sensors=sensors or {})
    return Simulation(two_terminal(plant, **options), events, unit).advance(round(96 * ms))


def played(plant, blocks):
    """Each end's places, and the last word of its locator, once the record has ended."""
    relays = LineRelays(plant, {end: (96000, derive(plant, end, 96000, {})) for end in blocks}, channel_delay_ns(plant))
    relays.feed(blocks)
    for relay in relays.relays.values():
        relay.record_ended()
    said = [e.why for e in relays.events["A"] if isinstance(e, Finding) and e.element == "single_ended"]
    return fault_at(relays, "A").locations, said[-1]


def test_one_echo_between_the_poles_of_a_cut_record_gives_both_places_that_it_allows():
    plant = line("lcc-1500")
    (place,), why = played(plant, {"A": recorded(plant, Fault(km=300, conductors="+-", ohm=250), ms=24.5)["A"]})
    assert why == "ambiguous"
    assert [km for km, _ in place.candidates] == pytest.approx([300, 1200], abs=3)
    assert place.candidates[0][1] > place.candidates[1][1]


def test_a_record_that_ends_early_gives_a_place_or_a_reason():
    plant = line("vsc-cable", sections=[line("vsc-cable").sections[0].model_dump() | {"length_km": 260}])
    block = recorded(plant, Fault(km=90, conductors="+", ohm=2), ms=23)["A"]
    (place,), _ = played(plant, {"A": block})
    assert abs(place.km - 90) < place.uncertainty_km < 5
    places, why = played(plant, {"A": block.cut(0, round(96 * 21.3))})
    assert places == ()
    assert why.startswith("the record ends")


@pytest.mark.parametrize(("km", "conductors", "ohm"), [(62, "+", 100), (140, "-", 2), (171, "+-", 10)])
def test_one_end_places_a_fault_on_either_side_of_a_junction(km, conductors, ohm):
    plant = line("vsc-mixed")
    (place,), _ = played(plant, {"A": recorded(plant, Fault(km=km, conductors=conductors, ohm=ohm), ms=25)["A"]})
    assert abs(place.km - km) < min(1, place.uncertainty_km)


def test_a_fault_next_to_the_far_end_is_not_taken_for_one_at_the_junction_alone():
    plant = line("vsc-mixed")
    relays = LineRelays(plant, {end: (96000, derive(plant, end, 96000, {})) for end in "AB"}, channel_delay_ns(plant))
    relays.feed(recorded(plant, Fault(km=3.5, conductors="+", ohm=67), ms=50))
    place = fault_at(relays, "B").locations[-1]
    assert place.method == "single_ended"
    assert min(abs(km - 196.5) for km in (place.km, *dict(place.candidates))) < 15


def test_both_ends_place_a_fault_whose_front_leaves_the_cable_as_a_ramp():
    plant = line("vsc-mixed")
    (place, *_), _ = played(plant, recorded(plant, Fault(km=80, conductors="+", ohm=100), ms=30))
    assert place.method == "double_ended"
    assert abs(place.km - 80) < min(0.2, place.uncertainty_km)
    assert place.uncertainty_km < 1


@pytest.mark.parametrize(
    ("later", "sensors"),
    [([], {"A": {"current": {"delay_us": 20}}}), ([Fault(km=610, conductors="-", ohm=20, at_ms=23)], None)],
    ids=["unstated skew", "the second pole follows"],
)
def test_one_end_is_not_misled_by_a_wave_that_is_no_echo(later, sensors):
    plant = line("lcc-1500")
    blocks = recorded(plant, Fault(km=610, conductors="+", ohm=20), *later, ms=36, sensors=sensors, filters="shu")
    (place,), _ = played(plant, {"A": blocks["A"]})
    assert abs(place.km - 610) < place.uncertainty_km < 10


def test_a_stated_band_includes_the_merging_units_filter():
    slow = {"reactor_mh": 50, "voltage_sensor": {"bandwidth_hz": 5000}, "current_sensor": {"bandwidth_hz": 5000}}
    plant = line("vsc-cable", ends={"A": {"reactor_mh": 50}, "B": slow})
    (place, *_), _ = played(plant, recorded(plant, Fault(km=70, conductors="+", ohm=5), ms=26))
    assert place.km == pytest.approx(70, abs=0.2)


@pytest.mark.parametrize("off_us", [0, -40])
def test_the_echo_shows_a_clock_that_is_off(off_us):
    plant, unit = line("lcc-400"), MergingUnit(clock_offset_us={"B": off_us})
    blocks = Simulation(two_terminal(plant), [Fault(km=130, conductors="+", ohm=10)], unit).advance(96 * 40)
    (place, _), _ = played(plant, blocks)
    assert place.km == pytest.approx(130 - 0.149 * off_us, abs=0.1)
    assert abs(place.km - 130) < place.uncertainty_km < 0.3 + 0.2 * abs(off_us)


def test_both_ends_allow_for_their_unlike_sensors():
    slow = {"reactor_mh": 50, "voltage_sensor": {"bandwidth_hz": 3000}, "current_sensor": {"bandwidth_hz": 8000}}
    fast = {"reactor_mh": 50, "voltage_sensor": {"bandwidth_hz": 2e4}, "current_sensor": {"bandwidth_hz": 2e4}}
    plant = line("vsc-cable", ends={"A": slow, "B": fast})
    (place, *_), _ = played(plant, recorded(plant, Fault(km=66, conductors="+", ohm=2), ms=30))
    assert (place.method, place.km) == ("double_ended", pytest.approx(66, abs=0.1))


def test_both_ends_name_the_same_tower():
    loop = run(LINE, Fault(km=493.6, conductors="+"), ms=50, filters="shu")
    assert [fault_at(loop, end).locations[0].tower for end in "AB"] == ["T1234", "T1234"]


def test_the_monitor_places_strokes_and_counts_them():
    strokes = [Lightning(at_ms=20 + 150 * k, km=km, conductor="-") for k, km in enumerate((310, 1200, 390))]
    loop = run(LINE, *strokes, ms=360, filters="shu")
    kms = [e.km for e in loop.events["A"] if isinstance(e, Transient)]
    assert kms == pytest.approx([310, 1200, 390], abs=0.3)
    assert count_along(1500, kms, 500) == [2, 0, 1]
    assert orders_at(loop, "A") == []


CROSSING = line("lcc-1500", stretches=[{"name": "the river", "from_km": 400, "to_km": 420}])
OVERHEAD = line("lcc-900").sections[0].model_dump() | {"length_km": 300}
MIXED = line("lcc-900", sections=[OVERHEAD, line("vsc-cable").sections[0].model_dump() | {"length_km": 30}, OVERHEAD])


@pytest.mark.parametrize(
    ("plant", "km", "channel", "then"),
    [
        (CROSSING, 410, True, "lockout"),
        (CROSSING, 410, False, "lockout"),
        (CROSSING, 430, True, "reclose"),
        (MIXED, 315, True, "lockout"),
        (MIXED, 200, True, "reclose"),
        (MIXED, 200, False, "reclose"),
        (MIXED, 315, False, "lockout"),
    ],
)
def test_no_restart_into_a_cable_or_a_marked_stretch(plant, km, channel, then):
    loop = run(plant, Fault(km=km, conductors="+", lasting=False), ms=200, channel=channel, load_pu=0.5)
    assert orders_at(loop, "A") == [("trip", "+"), (then, "+")]


@pytest.mark.parametrize("event", [BusFault(bus="A", conductors="+-"), StartUp()])
def test_calibration_finds_the_velocity_that_the_file_has_wrong(event, tmp_path):
    for end, block in Simulation(two_terminal(line("lcc-3500")), [event]).advance(9600).items():
        write_comtrade(tmp_path / f"{end}.cfg", block, DC_CHANNELS, 96000, end, 50)
    (tmp_path / "l.toml").write_text((CONFIG / "lines/lcc-3500.toml").read_text().replace("296.029", "293.61"))
    done = commands.run("ied", "calibrate", "l.toml", "--a", "A.cfg", "--b", "B.cfg", "--json", cwd=tmp_path)
    assert json.loads(done.stdout)["km_per_ms"] == pytest.approx([296.029], abs=0.5), done.stderr


def test_calibration_says_what_to_write_of_the_skew_and_the_surge_impedance(tmp_path):
    plant, late = line("lcc-1500"), {"A": {"current": {"delay_us": 30}}}
    for end, block in recorded(plant, BusFault(bus="A", conductors="+-"), ms=45, sensors=late).items():
        write_comtrade(tmp_path / f"{end}.cfg", block, DC_CHANNELS, 96000, end, 50)
    ohm = plant.sections[0].aerial.surge_ohm
    (tmp_path / "l.toml").write_text((CONFIG / "lines/lcc-1500.toml").read_text().replace(str(ohm), str(1.1 * ohm)))
    done = commands.run("ied", "calibrate", "l.toml", "--a", "A.cfg", "--b", "B.cfg", "--json", cwd=tmp_path)
    here, there = json.loads(done.stdout)["ends"].values()
    assert abs(here["skew_us"] - 30) < here["skew_uncertainty_us"] < 10
    assert here["surge_ohm"] == pytest.approx(ohm, rel=0.01)
    assert there is None
    said = commands.run("ied", "calibrate", "l.toml", "--a", "A.cfg", cwd=tmp_path).stdout
    assert f"In [ends.A], write current_sensor.delay_us = {here['skew_us']:.1f}" in said
    assert f"In sections[0], write aerial.surge_ohm = {here['surge_ohm']:.1f}" in said
