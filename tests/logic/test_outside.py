"""Elements from outside, on the contract of docs/elements.md."""

import pickle
import re

import numpy as np
import pytest

from logic.core.element import Element, ElementSettings, FrontElement, PeriodicElement, setting
from logic.events import Fault
from logic.relay import Relay
from logic.settings import derive
from testgen.simulator import MergingUnit, Simulation
from tests.bench import network
from tests.conftest import ROOT
from tests.waves import LINE, faults, findings, ms, only, orders, pulse, terminal, waves

AC = network("ac-200").links[0].line


def documented(name):
    scope = {"__name__": "documented"}
    for code in re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/elements.md").read_text()):
        exec(code, scope)
    return scope[name]


def play(block, *kinds, line=LINE, **overrides):
    events = []
    relay = Relay(line, "A", 96_000, derive(line, "A", 96_000, overrides, kinds), events.append)
    relay.feed(*block)
    return relay, events


class Eager(FrontElement):
    """Takes any front for a fault on the − pole."""

    def on_front(self, front):
        return self.operate("a front", "-")


def test_it_starts_in_alarm_mode_and_is_named_in_the_fault():
    relay, events = play(terminal([waves(300)["A"]]), documented("VoltageSlope"))
    (found,) = findings(events, "voltage_slope")
    assert (found.outcome, relay.status()["elements"]["voltage_slope"]) == (
        "operated",
        {"mode": "alarm", "blocked": None},
    )
    # The reactor doubles the fall Z1/(Z1 + Z0 + 4R) of 500 kV, and lets little of it go within 0.2 ms.
    assert found.values["slope_kv_per_ms"] == pytest.approx(2 * 250 / 690 * 500 / 0.2, rel=0.15)
    assert "voltage_slope" in faults(events)[0].operated


@pytest.mark.parametrize(("shape", "tripped"), [({}, [("+",)]), ({"shape": pulse, "scale": 3}, [])])
def test_in_trip_mode_it_is_supervised_by_the_verdict_on_the_front(shape, tripped):
    changes = only() | {"voltage_slope": {"mode": "trip", "pickup_kv_per_ms": 100}}
    _, events = play(terminal([waves(300, **shape)["A"]]), documented("VoltageSlope"), **changes)
    assert findings(events, "voltage_slope")[0].outcome == "operated"
    assert [order.poles for order in orders(events) if order.reason == "voltage_slope"] == tripped


def test_one_that_names_its_poles_trips_by_itself():
    _, events = play(terminal([waves(300, shape=pulse)["A"]]), Eager, eager={"mode": "trip"})
    assert [(order.kind, order.poles, order.reason) for order in orders(events)] == [("trip", ("-",), "eager")]


def test_a_wrong_one_in_alarm_mode_changes_no_order():
    block = terminal([waves(200, shape=pulse, scale=2)["A"], waves(600, at_ms=30)["A"]])
    with_it, without = play(block, Eager)[1], play(block)[1]
    assert orders(with_it) == orders(without) != []
    assert {event.faulted for event in with_it if isinstance(event, Fault)} == {("+",)}


def test_a_periodic_one_reports_once_and_trips_when_it_is_allowed_to():
    kind, block = documented("Overcurrent"), terminal(ms=100, load=1.6)
    relay, events = play(block.cut(0, 4800), kind)
    assert ([found.outcome for found in findings(events, "overcurrent")], orders(events)) == (["operated"], [])
    relay.retune(derive(LINE, "A", 96_000, {"overcurrent": {"mode": "trip"}}, [kind]))
    relay.feed(*block.cut(4800, 9600))
    assert (orders(events)[0].poles, ms(orders(events)[0].time_ns)) == (("+", "-"), pytest.approx(50, abs=0.1))


@pytest.mark.parametrize("name", ["lcc-900", "ac-200"])
def test_the_signals_are_the_samples(name):
    grid, kept = network(name), {}

    class Probe(PeriodicElement):
        def on_tick(self):
            kept.update({"n": self.history.n} | {name: self.signals.last(name, 2) for name in self.signals.names})

    line, block = grid.links[0].line, Simulation(grid, [], MergingUnit(noise_pu=0)).advance(9600)["A"]
    play(block, Probe, line=line)
    given = block.values[kept["n"] - 191 : kept["n"] + 1]
    for column, channel in zip(given.T, line.channels, strict=True):
        assert kept[channel].mean() == pytest.approx(
            column.mean(), abs=0.002 * np.abs(block.values[:, 0 if "V" in channel else -1]).max()
        )
    if name == "lcc-900":
        surge_ohm = line.sections[0].aerial.surge_ohm
        assert kept["incident"] == pytest.approx((kept["u1"] - surge_ohm * kept["i1"]) / 2, abs=1)
    assert all(f"`{signal}`" in (ROOT / "docs/elements.md").read_text() for signal in kept.keys() - {"n"})


def failing(**members):
    return type("Wrong", (FrontElement,), {"on_front": lambda self, front: None} | members)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"on_front": lambda self, front: 1 / 0}, "ZeroDivisionError"),
        ({"on_front": lambda self, front: True}, "it returned True"),
        ({"on_front": lambda self, front: "trip"}, "it returned"),
        ({"on_front": lambda self, front: self.operate("why", "a")}, "the conductors are +, -"),
        ({"on_front": lambda self, front: self.signals.last("VA", 1)}, "there is no signal 'VA'"),
        ({"on_front": lambda self, front: self.signals.last("VP", 1e6)}, "the history holds"),
        ({"on_front": lambda self, front: exit(1)}, "SystemExit"),
        ({"on_front": lambda self, front: setattr(self, "due", None)}, "TypeError"),
        ({"__init__": lambda self, terminal: [][0]}, "IndexError"),
        ({"__init__": lambda self, terminal: None}, "AttributeError"),
        ({"blocked": lambda self: {}["x"]}, "KeyError"),
    ],
)
def test_its_errors_are_contained_and_shown(members, cause):
    block = terminal([waves(300)["A"]])
    relay, events = play(block, failing(**members), wrong={"mode": "trip"})
    assert orders(events) == orders(play(block)[1]) != []
    assert cause in relay.status()["elements"]["wrong"]["blocked"]


class Unbounded(ElementSettings):
    pickup: float = 1


@pytest.mark.parametrize(
    ("kind", "why"),
    [
        (failing(name="crcc"), "the name 'crcc' is taken"),
        (failing(name="thomas"), "is taken"),
        (failing(name="copy"), "is taken"),
        (failing(name="My element"), "small letters"),
        (failing(Settings=Unbounded), "pickup needs a range"),
        (failing(Settings=dict), "subclass of ElementSettings"),
        (failing(derive=classmethod(lambda cls, basis: 1 / 0)), "could not derive"),
        (failing(check=classmethod(lambda *_: 1 / 0)), "could not check"),
        (int, "not a subclass of Element"),
    ],
)
def test_one_that_breaks_the_contract_is_refused(kind, why):
    with pytest.raises(ValueError, match=why):
        derive(LINE, "A", 96_000, None, [kind])


class DcOnly(Element):
    systems = ("lcc-bipole",)

    class Settings(ElementSettings):
        pickup_pu: float = setting(0.2, 0, 1, "a pickup")


def test_its_settings_have_ranges_cross_processes_and_are_left_out_where_it_does_not_suit():
    settings = derive(LINE, "A", 96_000, {"dc_only": {"pickup_pu": 0.3}}, [DcOnly])
    assert pickle.loads(pickle.dumps(settings)) == settings
    assert "dc_only" not in derive(AC, "A", 96_000, {"dc_only": {"pickup_pu": 0.3}}, [DcOnly]).model_dump()
    with pytest.raises(ValueError, match="less than or equal to 1"):
        derive(LINE, "A", 96_000, {"dc_only": {"pickup_pu": 3}}, [DcOnly])
    with pytest.raises(ValueError, match="the settings have no dc_only"):
        Relay(LINE, "A", 96_000, settings, print).retune(derive(LINE, "A", 96_000))


def test_each_system_has_its_own_settings_and_ignores_the_others():
    dc, ac = (derive(line, "A", 96_000) for line in (LINE, AC))
    assert not {"thomas", "incremental"} & dc.model_dump().keys()
    assert not {"crcc", "poles", "undervoltage"} & ac.model_dump().keys()
    both = {
        name: dc.model_dump().get(name, {}) | ac.model_dump().get(name, {})
        for name in dc.model_dump() | ac.model_dump()
    }
    assert derive(AC, "A", 96_000, both) == ac
    with pytest.raises(ValueError, match="Extra inputs"):
        derive(AC, "A", 96_000, {"front": {"steepnes": 1}})
