"""Whatever the grid does, and however late, lost or failed the plant's answers are, the interlocks hold."""

from collections import Counter, deque
from functools import partial

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test

from ied.files import read_line
from logic.busbar import Busbar, BusbarSettings, Feeder, Positions, TeleprotectionSignal
from logic.events import Order
from logic.relay import Relay
from logic.settings import derive
from testgen.shipped import CONFIG

RATE_HZ, NAMES, POLES = 10_000, ("a", "b"), ("+", "-")
LINE = read_line(CONFIG / "lines/grids/monopole-overhead-100.toml")
RELAY = derive(LINE, "A", RATE_HZ)
SHORT = {"disconnector_ms": 150, "closing_ms": 60, "suppress_ms": 60, "dead_ms": 80, "give_up_ms": 400}
MOVES = {
    "trip": ("switch", "open"),
    "lockout": ("switch", "open"),
    "reclose": ("switch", "closed"),
    "unearth": ("earth", "open"),
    "earth": ("earth", "closed"),
}
HEALTHY, SHIFTED, DEAD = (1, -1), (0, -1.8), (0, 0)

voltages = st.sampled_from([HEALTHY, SHIFTED, SHIFTED, DEAD, DEAD, (0.02, -0.02)])
currents_a = st.sampled_from([0, 0, 0, 0, 25, 35, -400, 5000])
seen = Counter()


class Yard(RuleBasedStateMachine):
    """Its switches obey each order blindly, in turn, at any later time or never."""

    @initialize(strategy=st.sampled_from(["ac-breaker", "ac-breaker", "ac-breaker", "full-bridge"]), fault=voltages)
    def start(self, strategy, fault):
        self.poles = {(kind, n, p): "open" for kind in ("switch", "earth") for n in NAMES for p in POLES}
        self.poles |= {key: "closed" for key in self.poles if key[0] == "switch"}
        self.pending = {key: deque() for key in self.poles}
        self.reports, self.failed, self.standing, self.sample = deque(), set(), {}, 0
        self.history = {name: [] for name in NAMES}
        relays = {n: Relay(LINE, "A", RATE_HZ, RELAY, partial(lambda n, e: self.unit.take(n, e), n)) for n in NAMES}
        feeders = [Feeder(name, LINE, "A", RATE_HZ, relay) for name, relay in relays.items()]
        self.unit = Busbar(feeders, BusbarSettings(strategy=strategy, **SHORT), self.take, lambda *_: None)
        self.note()
        self.deliver(1)
        self.play(30, HEALTHY, HEALTHY, 400, -400, True)
        self.play(3, fault, fault, 5000, -3000, True)
        # An earth fault is taken on to its earthing, which random steps alone would seldom reach.
        for _ in range(3 * (fault == SHIFTED)):
            self.carry_on(SHIFTED, 12, range(4))

    def take(self, name, event):
        if name is None or not isinstance(event, Order):
            return
        seen[event.kind] += 1
        kind, position = MOVES.get(event.kind, ("earth" if event.kind == "release_earth" else "switch", None))
        self.standing[kind, name] = position
        for pole in POLES if position else ():
            self.pending[kind, name, pole].append(position)
        if position == "open":
            assert self.breakable(kind, self.history[name][round(event.time_ns * RATE_HZ / 1e9)])

    @staticmethod
    def breakable(kind, sample):
        amperes = np.abs(sample[2:]) if kind == "switch" else np.abs(sample[:2]) / 50
        return amperes.max() <= 30

    def note(self):
        own = ({key[1:]: at for key, at in self.poles.items() if key[0] == kind} for kind in ("switch", "earth"))
        self.reports.append(Positions(dict.fromkeys(POLES, "blocked" if self.sample else "running"), {}, {}, *own))

    @rule(
        ms=st.sampled_from([1, 3, 12, 12, 45, 70, 160]),
        a=voltages,
        b=voltages,
        a_a=currents_a,
        b_a=currents_a,
        valid=st.sampled_from([True] * 7 + [False]),
    )
    def play(self, ms, a, b, a_a, b_a, valid):
        count = ms * RATE_HZ // 1000
        times, blocks = (self.sample + np.arange(count)) * (10**9 // RATE_HZ), {}
        for name, (plus, minus), amperes in zip(NAMES, (a, b), (a_a, b_a), strict=True):
            values = np.tile([plus * 200e3, minus * 200e3, amperes, -amperes], (count, 1))
            self.history[name] += list(values)
            blocks[name] = times, values, np.full(count, valid), np.full(count, True)
        self.sample += count
        self.unit.feed(blocks)

    @rule(device=st.integers(0, 7))
    def move(self, device):
        key = list(self.poles)[device]
        if self.pending[key] and key not in self.failed:
            self.poles[key] = self.pending[key].popleft()
            self.note()
            self.never_both_closed()

    @rule(count=st.integers(1, 8))
    def deliver(self, count):
        for _ in range(min(count, len(self.reports))):
            self.reported = self.reports.popleft()
            self.unit.feedback(self.reported)

    @rule(voltage=voltages, ms=st.sampled_from([12, 45]), prompt=st.sampled_from([range(8), range(4), range(4, 8)]))
    def carry_on(self, voltage, ms, prompt):
        """Takes the sequence further than single steps would."""
        self.play(ms, voltage, voltage, 0, 0, True)
        for device in prompt:
            self.move(device)
        self.deliver(len(self.reports))

    @rule(device=st.integers(0, 7))
    def fail_or_mend(self, device):
        self.failed ^= {list(self.poles)[device]}

    @rule()
    def lose_feedback(self):
        self.reported = Positions()
        self.unit.feedback(self.reported)
        self.note()

    @rule(name=st.sampled_from(NAMES), ahead=st.booleans(), behind=st.booleans(), faulted=st.booleans())
    def hear(self, name, ahead, behind, faulted):
        self.unit.hear(name, TeleprotectionSignal(ahead, behind, POLES * faulted, POLES * faulted))

    @rule(name=st.sampled_from(NAMES), kind=st.sampled_from(["trip", "reclose", "reset_lockout"]))
    def command(self, name, kind):
        # Whoever resets has seen to it that no switch is still on its way.
        if kind != "reset_lockout" or not (self.reports or any(self.pending.values())):
            try:
                self.unit.command(name, kind)
            except ValueError:
                seen["refused"] += 1

    @invariant()
    def never_both_closed(self):
        for name in NAMES:
            kinds = {kind for (kind, own, _), position in self.poles.items() if own == name and position == "closed"}
            assert len(kinds) < 2

    @invariant()
    def no_order_to_open_stands_on_a_current(self):
        for (kind, name), position in self.standing.items():
            known_open = all(getattr(self.reported, kind).get((name, pole)) == "open" for pole in POLES)
            assert position != "open" or known_open or self.breakable(kind, self.history[name][-1])


def test_no_order_of_feedback_failure_or_delay_defeats_an_interlock():
    limits = {
        "max_examples": 80,
        "stateful_step_count": 40,
        "deadline": None,
        "suppress_health_check": list(HealthCheck),
    }
    run_state_machine_as_test(Yard, settings=settings(derandomize=True, database=None, **limits))
    assert min(seen[kind] for kind in ("trip", "release", "earth", "unearth", "reclose", "lockout")) >= 5, seen
