import numpy as np
import pytest

from logic.events import Plant
from tests.waves import faults, findings, ms, only, orders, play, pulse, relays, step, terminal, waves


def test_it_trips_a_fault_2_ms_after_the_disturbance():
    events = play({"A": terminal([waves(297, pole="-")["A"]])}, **only("crcc"))["A"]
    (fault,) = faults(events)
    assert (fault.operated, fault.faulted) == (("crcc",), ("-",))
    assert ms(fault.trip_ns) == pytest.approx(21 + 2, abs=0.05)


def test_it_decides_when_the_converter_blocks():
    block, pair = terminal([waves(297)["A"]]), relays("A", **only("crcc"))
    pair.feed({"A": block.cut(0, 22 * 96)})
    assert not orders(pair.events["A"])
    pair.relays["A"].feedback(Plant(blocked=("+",)))
    assert ms(orders(pair.events["A"])[0].time_ns) == pytest.approx(22, abs=0.02)


def test_max_inc_is_the_second_derivative_that_the_reactor_gives():
    # The current's slope jumps by 2b/L. Smoothed and differenced over w, that peaks at 3/4 of the jump over w.
    finding = findings(play({"A": terminal([waves(297, pole="+-", ohm=0)["A"]], noise=0)})["A"], "crcc")[0]
    slope_pu_per_ms = 2 * 500 / 300 / 2
    assert finding.values["max_inc_pu_per_ms2"] == pytest.approx(0.75 * slope_pu_per_ms / (6 / 96), rel=0.2)


def small_then_large(t):
    return 0.2 * step(t) + 0.8 * step(t - 1)


@pytest.mark.parametrize(
    ("block", "why"),
    [
        (terminal([waves(297, pole="+-", shape=small_then_large)["A"]]), "MaxInc is below MaxRef"),
        (terminal(outgoing=[waves(0, pole="+-")["A"]]), "towards the busbar"),
        (terminal([waves(297, pole="+-", ohm=5000)["A"]], noise=1e-4), "neither overcurrent nor undervoltage"),
    ],
)
def test_each_criterion_restrains(block, why):
    finding = findings(play({"A": block})["A"], "crcc")[0]
    assert finding.outcome == "restrained"
    assert why in finding.why


def test_it_takes_lightning_for_a_fault_and_the_trip_logic_does_not():
    events = play({"A": terminal([waves(297, shape=pulse, scale=2)["A"]])})["A"]
    assert findings(events, "crcc")[0].outcome == "operated"
    assert not orders(events)


def test_a_slow_sag_starts_it_by_undervoltage():
    block = terminal(ms=200, noise=1e-4)
    block.values[:, :2] *= np.interp(ms(block.time_ns), [20, 180], [1, 0.8])[:, None]
    assert ms(findings(play({"A": block})["A"], "crcc")[0].time_ns) == pytest.approx(140 + 2, abs=1)
