"""Prints every decision on a seeded set of study cases, and on any folders of records, one to a line.

A change that should alter no behaviour must leave the output as it was:

    python -m benchmarks.decisions [FOLDER ...] > after.txt && diff before.txt after.txt

A folder holds line.toml, and pairs of records named NAME-A.cfg and NAME-B.cfg.
"""

import sys
from collections.abc import Iterable
from pathlib import Path

from ied.analyze import play_records
from ied.files import InputError
from logic.events import Event, Finding, PeerMessage
from testgen.loop.lockstep import ClosedLoop
from testgen.shipped import CONFIG
from testgen.simulator import Simulation
from testgen.study.plan import read_study

STUDIES = {"lcc-security": (60, 600), "ac-security": (60, 900), "four-terminal": (12, 500)}
"""How many faults, and as many other events; and for how many ms each runs."""
SEED = 1414


def show(name: str, events: Iterable[Event]) -> None:
    for event in events:
        if isinstance(event, Finding):
            values = sorted(f"{key}={value:.6g}" for key, value in event.values.items())
            print(name, event.time_ns, event.element, event.outcome, *values)
        elif isinstance(event, PeerMessage):
            print(name, event.time_ns, "to the peer", [(a.time_ns, a.shape.value, a.poles) for a in event.arrivals])
        else:
            print(name, event)


def main() -> None:
    for line in (path for folder in sys.argv[1:] for path in sorted(Path(folder).rglob("line.toml"))):
        for a in sorted(line.parent.glob("*-A.cfg")):
            b = a.with_name(a.name.replace("-A.", "-B."))
            for ends in (a, b if b.exists() else None), (a, None):
                try:
                    for end, played in play_records(line, *ends).ends.items():
                        show(f"{line.parent.name}/{a.stem[:-2]}/{end}{'' if ends[1] else ' alone'}", played.events)
                except InputError:
                    print(a.name, "is refused")
    for name, (count, ms) in STUDIES.items():
        study = read_study(CONFIG / f"studies/{name}.toml", seed=SEED, faults=count, others=count)
        for case in map(study.case, range(study.size)):
            channel = case.channel if case.number % 4 else False
            loop = ClosedLoop(Simulation(case.network, case.events, case.unit, case.seed), None, channel)
            loop.run(ms)
            for terminal, events in (loop.events | (loop.grid.station_events if loop.grid else {})).items():
                show(f"{name}/{case.number}/{terminal}", events)


if __name__ == "__main__":
    main()
