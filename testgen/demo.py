"""`ied-testgen demo`: two live stations clear a passing fault, and then lock out on a lasting one."""

import tempfile
import time
from contextlib import ExitStack, closing
from datetime import datetime
from pathlib import Path
from typing import Any

from ied.files import read_line
from testgen.loop.realtime import RealTimeLoop, find_terminals
from testgen.shipped import CONFIG
from testgen.simulator import Fault, Simulation, two_terminal
from testgen.stations import running, write_stations

_LINE = CONFIG / "lines" / "lcc-3500.toml"
_PASSING = Fault(at_ms=500, km=853.24, conductors=("-",), ohm=10, lasting=False)
_LASTING = Fault(at_ms=1500, km=2471.6, conductors=("+",), ohm=2)
_DURATION_MS = 3300
_SET_UP_NS = 500_000_000


def run_demo() -> bool:
    """Whether both stations did what they should."""
    line = read_line(_LINE)
    network, events = two_terminal(line), (_PASSING, _LASTING)
    print(f"A ±{line.rated_kv:g} kV line of {line.length_km:g} km, simulated in real time, with a station at each end.")
    print("Starting. The first run compiles the kernels, which takes about a minute.", flush=True)
    Simulation(network, events).advance(1)
    with ExitStack() as stack:
        paths = write_stations(Path(stack.enter_context(tempfile.TemporaryDirectory())), _LINE)
        stations = {end: stack.enter_context(running(path)) for end, path in zip("AB", paths, strict=True)}
        for end, station in stations.items():
            print(f"Station {end} is ready: http://{station.address[0]}:{station.address[1]}/api/v1/status")
        loop = stack.enter_context(closing(RealTimeLoop(line, find_terminals(paths, line))))
        simulation = Simulation(network, events, start_ns=time.time_ns() + _SET_UP_NS)
        print("Sending 96 kHz Sampled Values, and obeying the GOOSE orders that come back.", flush=True)
        loop.run(simulation, _DURATION_MS)
        seen = {end: {r: station.get(r) for r in ("status", "faults", "orders")} for end, station in stations.items()}

    right = True
    for fault, outcome in ((_PASSING, "reclaim"), (_LASTING, "locked_out")):
        kind, pole = "lasting" if fault.lasting else "passing", fault.conductors[0]
        print(f"\nA {kind} fault of {fault.ohm:g} Ω on the {pole} pole, {fault.km:g} km from A")
        for end, truth_km in (("A", fault.km), ("B", line.length_km - fault.km)):
            right &= _show(end, seen[end], pole, truth_km, simulation.start_ns + fault.at_ms * 1e6) == outcome
    print()
    for end in "AB":
        stream = seen[end]["status"]["terminals"][0]["sv"]
        print(f"Station {end} took {stream['samples']:,} samples and lost {stream['lost']:,}.")
    return right


def _show(end: str, seen: dict[str, Any], pole: str, truth_km: float, began_ns: float) -> str | None:
    """Prints what one station did about the fault on one pole, and gives the state that it left the pole in."""
    faults = [fault for fault in reversed(seen["faults"]) if pole in fault["faulted"]]
    if not faults or not faults[0]["trip"]:
        print(f"  {end}: NO TRIP")
        return None
    fault, parts = faults[0], [f"tripped pole {' and '.join(faults[0]['faulted'])}"]
    if fault["arrival"]:
        parts.append(f"{_ms(fault['trip_time']) - _ms(fault['arrival']):.2f} ms after the wave")
    if (km := fault["double_ended_km"]) is not None:
        parts.append(f"at {km:.2f} km (truth {truth_km:.2f} km, {abs(km - truth_km) * 1e3:.0f} m off)")
    print(f"  {end}: {', '.join(parts)}")
    for order in reversed(seen["orders"]):
        if pole in order["poles"]:
            what = order["kind"] + (f" at {order['voltage_pu']:.0%}" if order["voltage_pu"] else "")
            print(f"     {_ms(order['time']) - began_ns / 1e6:8.1f} ms  {what:<16} {order['reason']}")
    state: str = seen["status"]["terminals"][0]["poles"][pole]["state"]
    print(f"     The pole is {'back in service' if state == 'reclaim' else state.replace('_', ' ')}.")
    return state


def _ms(stamp: str) -> float:
    return datetime.fromisoformat(stamp).timestamp() * 1e3
