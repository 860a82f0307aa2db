import pytest

from logic.settings import derive
from tests.waves import LINE, faults, orders, play, relays, terminal, waves


@pytest.fixture
def pair():
    pair = relays("A")
    pair.feed({"A": terminal(ms=15)})
    return pair


def given(pair):
    return [(order.kind, "".join(order.poles)) for order in orders(pair.events["A"])]


def test_a_trip_by_command_is_final_until_a_reset_or_a_reclose(pair):
    relay = pair.relays["A"]
    relay.command("trip")
    relay.command("reset_lockout", ["+"])
    relay.command("reclose")
    assert given(pair) == [("trip", "+-"), ("lockout", "+-"), ("reclose", "-")]
    assert [pole["state"] for pole in relay.status()["poles"].values()] == ["in_service", "restarting"]


@pytest.mark.parametrize(("kind", "poles", "why"), [("reclose", None, "in_service"), ("trip", ["a"], "conductors are")])
def test_a_command_that_does_not_apply_is_refused(pair, kind, poles, why):
    with pytest.raises(ValueError, match=why):
        pair.relays["A"].command(kind, poles)


def test_blocked_reclosing_locks_out():
    pair = relays("A", rate=10_000)
    pair.relays["A"].command("block_reclosing")
    pair.feed({"A": terminal([waves(300)["A"]], ms=190, rate=10_000)})
    assert [kind for kind, poles in given(pair) if poles == "+"] == ["trip", "lockout"]


@pytest.mark.parametrize("at", [1900, 2015, 2030, 2080])
def test_new_settings_leave_no_gap(at):
    block, pair = terminal([waves(300)["A"]]), relays("A")
    pair.feed({"A": block.cut(0, at)})
    pair.relays["A"].retune(derive(LINE, "A", 96000, {"restart": {"enabled": False}, "front": {"noise_factor": 7}}))
    pair.feed({"A": block.cut(at, 9999)})
    assert faults(pair.events["A"])[0].trip_ns == faults(play({"A": block})["A"])[0].trip_ns
    assert pair.relays["A"]._engine.terminal.settings.front.noise_factor == 7
