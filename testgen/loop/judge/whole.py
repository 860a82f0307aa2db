"""The judgement of a whole run."""

from collections.abc import Iterator

from logic.events import Event, Finding, Order
from testgen.loop.judge.ending import judge_ending
from testgen.loop.judge.facts import Facts
from testgen.loop.judge.judgement import Ending, Flaw, Judgement, Wrong
from testgen.loop.judge.orders import judge_orders, judge_station
from testgen.loop.lockstep import ClosedLoop


def judge(loop: ClosedLoop) -> Judgement:
    """Of a run that has not settled, only the orders so far can be judged."""
    facts, wrongs = Facts(loop), list[Wrong]()
    for name, terminal in loop.terminals.items():
        wrongs += [*judge_orders(facts, terminal), *_complaints(facts, name, loop.events[name])]
    for bus, events in loop.grid.station_events.items() if loop.grid else ():
        # What is wrong with a station is put down to its first terminal.
        name = next(name for name, terminal in loop.terminals.items() if terminal.bay.bus == bus)
        wrongs += judge_station(facts, name, [event for event in events if isinstance(event, Order)])
        wrongs += _complaints(facts, name, events)
    endings = dict.fromkeys(facts.ends, Ending.UNFINISHED)
    if loop.settled:
        for link in endings:
            endings[link], more = judge_ending(facts, link)
            wrongs += more
    else:
        busy = {name: f"the sequence is in {state}" for name, state in loop.under_way().items()}
        busy = busy or dict.fromkeys(loop.terminals, "an element could still operate")
        wrongs += [Wrong(Flaw.UNFINISHED, name, why) for name, why in busy.items()]
    return Judgement(endings, tuple(wrongs))


def _complaints(facts: Facts, terminal: str, events: list[Event]) -> Iterator[Wrong]:
    for event in (event for event in events if isinstance(event, Finding)):
        if event.element == "guard" or (event.element, event.outcome) == ("supervision", "started"):
            flaw = Flaw.REFUSED if event.element == "guard" else Flaw.FALSE_ALARM
            yield Wrong(flaw, terminal, f"at {facts.ms(event.time_ns):.1f} ms: {event.why}")
