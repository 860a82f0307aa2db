"""Two ends that name the same second differently, on a clock that the test moves."""

import pytest

from ied.live.clock import ClockWatch, shifted
from logic.events import Arrival, FaultPhasors, PeerMessage, Reading, Shape

MS, NS = 10**6, 10**9


class Ends:
    def __init__(self):
        self.a, self.b, self.now_ns = ClockWatch(), ClockWatch(), 1_790_000_000 * NS

    def run(self, seconds, b_ahead_s, to_a_ms=10, to_b_ms=10):
        """Gives the seconds that each converts by, and whether both trust their clocks."""
        for _ in range(round(seconds * 50)):
            self.now_ns += 20 * MS
            a_ns, b_ns = self.now_ns, self.now_ns + round(b_ahead_s * NS)
            self.a.reading(b_ns + self.b.behind_s * NS, a_ns + to_a_ms * MS)
            self.b.reading(a_ns + self.a.behind_s * NS, b_ns + to_b_ms * MS)
        return self.a.behind_s, self.b.behind_s, self.a.off_ms is self.b.off_ms is None


@pytest.mark.parametrize(("ahead_s", "expected"), [(0, (0, 0)), (37, (37, 0)), (-1, (0, 1))])
def test_the_end_that_is_behind_converts_from_the_first_reading(ahead_s, expected):
    ends = Ends()
    assert ends.run(0.02, ahead_s) == ends.run(3, ahead_s) == (*expected, True)
    assert ends.a.delay_ms == ends.b.delay_ms == pytest.approx(10)


@pytest.mark.parametrize("then_s", [0, 36, 38, -37])
def test_it_follows_a_clock_that_is_put_right_or_wrong(then_s):
    ends = Ends()
    ends.run(2, 37)
    assert ends.run(6, then_s) == (max(then_s, 0), max(-then_s, 0), True)


@pytest.mark.parametrize(
    ("ahead_s", "to_a_ms", "to_b_ms"), [(0, 1010, 1010), (0, 1010, 10), (37, 1010, 10), (0.7, 10, 10), (36.9, 10, 10)]
)
def test_a_slow_channel_or_a_wrong_clock_never_passes_for_whole_seconds(ahead_s, to_a_ms, to_b_ms):
    ends = Ends()
    ends.run(0.6, ahead_s, to_a_ms, to_b_ms)
    assert not any(ends.run(0.1, ahead_s, to_a_ms, to_b_ms)[2] for _ in range(80))


def test_the_alarm_names_the_setting_that_cures_it():
    assert "host_ahead_s = 37" in ClockWatch().problem("global", 37_001)
    assert "shared_clock" in ClockWatch().problem("local", 1)
    assert ClockWatch(shared_clock=True, host_ahead_s=37).problem("local", 37_001) is None


def test_every_time_in_a_message_is_converted():
    def message(at_ns):
        arrival = Arrival(at_ns, True, Shape.STEP, ("a",), -1, 1.0, (), (), at_ns + 1, 5.0)
        phasors = FaultPhasors(at_ns + 3, (), (), ())
        return PeerMessage(0, (arrival,), Reading(at_ns + 2, True, (), ()), phasors=phasors)

    assert shifted(message(100 * NS), 37) == message(137 * NS)
