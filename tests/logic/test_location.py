import json

import pytest

from logic.events import Transient
from logic.line.model import DC_CHANNELS
from logic.location.monitor import count_along
from sv_ingest.records.comtrade_writer import write_comtrade
from testgen.shipped import CONFIG
from testgen.simulator import BusFault, Fault, Lightning, Simulation, StartUp, two_terminal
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


def test_ambiguous_reflections_give_ranked_candidates():
    fault = fault_at(run(line("vsc-cable"), Fault(km=70, conductors="+-", ohm=5), ms=35, channel=False), "A")
    (first, first_weight), (second, second_weight) = fault.locations[0].candidates[:2]
    assert (first, second) == pytest.approx((70, 130), abs=2)
    assert first_weight > second_weight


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
        (MIXED, 200, False, "lockout"),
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
