import pytest

from logic.events import Finding
from logic.line.zones import zones
from logic.settings import derive
from testgen.simulator import BusFault, CommutationFailure, Fault, Filter, Lightning, StartUp, Tank
from tests.simulated import fault_at, finding_at, line, ms_of, orders_at, run
from tests.waves import only

LINE = line("lcc-1500")
WAVE_ELEMENTS = ["correlation", "one_terminal", "wavelet", "voltage_derivative", "three_measurement"]
# 30 Ω is far below the surge impedance, so this end turns a front over, where a reactor would send it back as it is.
INVERTING = [Filter(uf=2, tanks=(Tank(mh=10, ohm=30),))]


@pytest.mark.parametrize("element", WAVE_ELEMENTS)
def test_each_trips_a_fault_by_itself_and_nothing_beyond_a_reactor(element):
    inside = run(LINE, Fault(km=400, conductors="-", ohm=5), ms=50, settings=only(element), filters="shu")
    assert (fault_at(inside, "A").operated, orders_at(inside, "A")) == ((element,), [("trip", "-")])
    assert any(key.endswith("_limit") for key in finding_at(inside, "A", element, "operated").values)
    beyond = run(LINE, BusFault(bus="B", conductors="+-"), ms=35, settings=only(element), filters="shu")
    assert finding_at(beyond, "A", element, "operated") is None


def test_they_take_a_long_stroke_for_a_fault_and_the_trip_logic_does_not():
    loop = run(LINE, Lightning(km=400, conductor="+", peak_ka=-20, tail_us=220), filters="shu")
    assert [name for name in WAVE_ELEMENTS if finding_at(loop, "A", name, "operated")] == WAVE_ELEMENTS
    assert orders_at(loop, "A") == orders_at(loop, "B") == []


@pytest.mark.parametrize("filters", ["shu", "none", INVERTING])
@pytest.mark.parametrize(
    ("km", "ohm", "how"),
    [(300, 0, "standard"), (500, 400, "auxiliary"), (1100, 400, "auxiliary"), (750, 50, "midpoint")],
)
def test_the_correlation_finds_the_distance_with_noise_and_either_sign_of_reflection(filters, km, ohm, how):
    loop = run(LINE, Fault(km=km, conductors="+", ohm=ohm), ms=45, filters=filters, ripple=False, noise_pu=0.005)
    found = finding_at(loop, "A", "correlation", "operated")
    assert found.values["distance_km"] == pytest.approx(km, abs=0.0064 * 1500)
    assert how in found.why or ohm == 0


def test_the_last_zone_waits_with_the_starter_up():
    loop = run(LINE, Fault(km=1400, conductors="+"), ms=120, settings=only("correlation"), filters="shu")
    near, far = (finding_at(loop, end, "correlation", "operated") for end in "BA")
    assert ms_of(loop, far) - ms_of(loop, near) == pytest.approx(60 + 1300 / 297.3, abs=0.5)


def test_the_second_pole_trips_when_it_keeps_the_starter_up():
    both = Fault(km=400, conductors="+"), Fault(at_ms=30, km=400, conductors="-", ohm=20)
    loop = run(LINE, *both, ms=160, settings=only("wavefront", "correlation"), filters="shu")
    assert orders_at(loop, "A") == [("trip", "+"), ("trip", "-")]


def test_franca_counts_the_samples_between_the_first_two_waves():
    loop = run(line("lcc-2900"), Fault(km=900, conductors="+", ohm=1), ms=45, rate_hz=10_000, filters="shu")
    values = finding_at(loop, "A", "one_terminal", "operated").values
    assert (values["apart"], values["apart_limit"]) == (pytest.approx(2 * 900 / 29.77, abs=1), 193)


def test_francas_zones_and_least_rate():
    assert zones(line("lcc-2900"), 10_000) == (15, 15, 2840)
    assert derive(line("lcc-400"), "A", 4000).one_terminal.mode == "off"
    with pytest.raises(ValueError, match="needs 4500 Hz"):
        derive(line("lcc-400"), "A", 4000, {"one_terminal": {"mode": "trip"}})


def test_the_wavelet_threshold_follows_the_boundary():
    def threshold(**end):
        return derive(line("lcc-1500", ends={"A": {"reactor_mh": 400}, "B": end}), "A", 100_000).wavelet.ratio

    assert threshold(reactor_mh=400) < threshold(reactor_mh=40)
    assert threshold(reactor_mh=40, filter_uf=3) < threshold(reactor_mh=40)


SLOW = {"rate_hz": 10_000, "filters": "shu"}


def test_the_differential_measures_the_fault_current():
    loop = run(LINE, Fault(km=600, conductors="-", ohm=1000), ms=220, settings=only("differential"), **SLOW)
    assert orders_at(loop, "A") == orders_at(loop, "B") == [("trip", "-")]
    assert finding_at(loop, "A", "differential", "operated").values["lost_pu"] == pytest.approx(
        800 / 1000 / 3.125, rel=0.3
    )


def test_charging_the_line_is_no_differential_current():
    # 1500 km hold 20 µF, which take a tenth of the rated current while the voltage rises.
    loop = run(LINE, StartUp(), ms=300, settings={"differential": {"pickup_pu": 0.02}}, **SLOW)
    assert finding_at(loop, "A", "differential") is None


@pytest.mark.parametrize("channel", [True, False])
def test_a_fault_that_the_line_is_started_onto_trips(channel):
    loop = run(LINE, StartUp(), Fault(at_ms=0, km=700, conductors="+"), ms=100, channel=channel, **SLOW)
    assert orders_at(loop, "A") == [("trip", "+")]


@pytest.mark.parametrize(("channel", "delay_ms"), [(True, 150), (False, 650)])
def test_undervoltage_waits_longer_with_no_peer(channel, delay_ms):
    loop = run(LINE, Fault(km=300, conductors="+"), ms=760, settings=only("undervoltage"), channel=channel, **SLOW)
    assert orders_at(loop, "A")[0] == ("trip", "+")
    assert 20 < ms_of(loop, finding_at(loop, "A", "undervoltage")) - delay_ms < 100


@pytest.mark.parametrize("event", [BusFault(bus="B", conductors="+"), CommutationFailure(duration_ms=600)])
def test_the_peer_blocks_undervoltage_for_its_own_trouble(event):
    assert orders_at(run(LINE, event, ms=900, **SLOW), "A") == []


def test_every_conclusion_has_its_values():
    loop = run(LINE, Fault(km=400, conductors="-", ohm=5), filters="shu")
    told = [e for e in loop.events["A"] if isinstance(e, Finding) and e.outcome == "operated"]
    assert len(told) >= 9
    assert all(any(f"{key}_limit" in e.values for key in e.values) for e in told)
