"""`ied-testgen demo`: two live stations clear a passing fault, and then lock out on a lasting one."""

import math
import signal
import tempfile
import threading
import time
import timeit
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from datetime import datetime
from functools import partial
from pathlib import Path
from queue import SimpleQueue
from typing import Any

from pydantic import ValidationError

from ied.commands.admin import create_token
from ied.files import explain, read_line
from logic.events import Order
from logic.line.model import Line
from testgen.loop.realtime import RealTimeLoop, find_terminals
from testgen.shipped import CONFIG
from testgen.simulator import Fault, Lightning, MergingUnit, Simulation, two_terminal
from testgen.stations import Running, running, write_stations

_LINE = CONFIG / "lines" / "lcc-3500.toml"
_PASSING = Fault(at_ms=500, km=853.24, conductors=("-",), ohm=10, lasting=False)
_LASTING = Fault(at_ms=1500, km=2471.6, conductors=("+",), ohm=2)
_DURATION_MS = 3300
_REQUEST_MS = 2200
_SET_UP_NS = 500_000_000
_STEP_S, _ASDUS = 0.005, 20
"""Long steps and full frames cost a busy host less."""
_RATE_HZ, _BUSY_RATE_HZ, _LEAST_SHARE = 96_000, 24_000, 0.6
"""At the full rate, the simulator and the two stations together need about that share of a core."""
_SLOWEST_ADD_NS = 30
"""Where Python takes longer than this to add a number, two stations fall behind the full rate during a fault."""
_MOST_LAG_S, _TELL_EVERY_S = 0.25, 60
"""Half the lag at which a station doubts its clock."""
_LOCKS_OUT = "A station locks out if they stall during a restart."
_BUSY = """\
  This machine is too busy to keep to real time, so {:.1f} s of samples have been left out so far. The stations
  report them as lost. A fault that you type is still played whole, if slowly."""
_REQUESTS = """
Type a line and Enter; `quit` or Ctrl-C stops. A pole that is locked out is put back in service first.
  KM [POLES] [OHM] [lasting]     a fault, such as: 1200 - 50      or: 300 +- 1 lasting
  lightning KM [POLE]            a stroke with no flashover, for the line monitor"""


def run_demo(stay: bool = False) -> bool:
    """Whether both stations did what they should."""
    line = read_line(_LINE)
    network, events = two_terminal(line), (_PASSING, _LASTING)
    print(f"A ±{line.rated_kv:g} kV line of {line.length_km:g} km, simulated in real time, with a station at each end.")
    print("Starting. The first run compiles the kernels, which takes about a minute.", flush=True)
    rate_hz = _RATE_HZ if _share_of_a_core() >= _LEAST_SHARE and _is_fast() else _BUSY_RATE_HZ
    if rate_hz != _RATE_HZ:
        print("This machine is busy or slow, so the line is sampled at a lower rate, which places faults less closely.")
    unit = MergingUnit(rate_hz=rate_hz)
    simulate = partial(Simulation, network, merging_unit=unit, oversample=1, step_us=1e6 / rate_hz + 1)
    simulate(events).advance(1)
    with ExitStack() as stack:
        paths = write_stations(Path(stack.enter_context(tempfile.TemporaryDirectory())), _LINE, rate_hz, _ASDUS)
        stations = {end: stack.enter_context(running(path)) for end, path in zip("AB", paths, strict=True)}
        for end, station in stations.items():
            print(f"Station {end} is ready: {station.url}/")
        loop = stack.enter_context(closing(RealTimeLoop(line, find_terminals(paths, line), _STEP_S)))
        simulation = simulate(events, start_ns=time.time_ns() + _SET_UP_NS)
        print(f"Sending {rate_hz // 1000} kHz Sampled Values, and obeying the GOOSE orders that come back.", flush=True)
        loop.run(simulation, _DURATION_MS)
        right = _judge(line, stations, simulation.start_ns)
        if loop.worst_lag_ms > 1e3 * _MOST_LAG_S:
            print(f"This machine is busy: the samples were up to {loop.worst_lag_ms / 1e3:.1f} s late. {_LOCKS_OUT}")
        if stay:
            with suppress(KeyboardInterrupt):
                _take_requests(stations, loop, simulation, simulate)
        else:
            print(
                "With --stay (make demo ARGS=--stay) they stay up, so that you can open their pages and apply faults."
            )
    return right


def _is_fast(count: int = 200_000) -> bool:
    return min(timeit.repeat(lambda: sum(range(count)), number=1, repeat=5)) * 1e9 / count < _SLOWEST_ADD_NS


def _share_of_a_core() -> float:
    """What the host gives this process now."""
    began_s, used_s = time.monotonic(), time.thread_time()
    while (wall_s := time.monotonic() - began_s) < 0.5:
        pass
    return (time.thread_time() - used_s) / wall_s


def _judge(line: Line, stations: dict[str, Running], start_ns: int) -> bool:
    for station in stations.values():
        station.wait_until_idle()
    seen = {end: {r: station.get(r) for r in ("status", "faults", "orders")} for end, station in stations.items()}
    right = True
    for fault, outcome in ((_PASSING, "reclaim"), (_LASTING, "locked_out")):
        kind, pole = "lasting" if fault.lasting else "passing", fault.conductors[0]
        print(f"\nA {kind} fault of {fault.ohm:g} Ω on the {pole} pole, {fault.km:g} km from A")
        for end, truth_km in (("A", fault.km), ("B", line.length_km - fault.km)):
            right &= _show(end, seen[end], pole, truth_km, start_ns + fault.at_ms * 1e6) == outcome
    print()
    for end in "AB":
        stream = seen[end]["status"]["terminals"][0]["sv"]
        print(f"Station {end} took {stream['samples']:,} samples and lost {stream['lost']:,}.")
    return right


def _take_requests(
    stations: dict[str, Running], loop: RealTimeLoop, simulation: Simulation, simulate: Callable[..., Simulation]
) -> None:
    """With no terminal to read from, it goes on until it is stopped."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    tokens = {end: create_token(station.path, "demo", "engineer") for end, station in stations.items()}
    for end, station in stations.items():
        print(f"Station {end}: open {station.url}/ and, to change anything, sign in with {tokens[end]}")
    print(_REQUESTS, flush=True)
    typed: SimpleQueue[str] = SimpleQueue()
    threading.Thread(target=_read_lines, args=(typed,), daemon=True).start()

    def tell(end: str, order: Order) -> None:
        print(f"  {end}: {order.kind} {order.poles[0]}", flush=True)

    loop.skip_backlog(simulation, 0)  # No samples were sent while the results were shown.
    skipped_s, told_s = 0.0, -math.inf

    def keep_up() -> None:
        """Only between faults: a gap in the samples would lock a restarting pole out."""
        nonlocal skipped_s, told_s
        skipped_s += (gap_s := loop.skip_backlog(simulation, _MOST_LAG_S))
        if gap_s and time.monotonic() - told_s > _TELL_EVERY_S:
            told_s = time.monotonic()
            print(_BUSY.format(skipped_s), flush=True)

    while True:
        keep_up()
        loop.run(simulation, 100, tell)
        if typed.empty() or not (words := typed.get().split()):
            continue
        if words == ["quit"]:
            return
        try:
            (event := _requested(words)).link_in(simulation.network)
            # A simulation cannot take a new event, so another, in the same steady state, takes over.
            following = simulate([event], start_ns=simulation.now_ns)
        except ValueError as error:
            cause = explain(error, Fault) if isinstance(error, ValidationError) else error
            print(f"  not understood: {cause}", flush=True)
            continue
        poles = {end: station.get("status")["terminals"][0]["poles"].values() for end, station in stations.items()}
        if locked := [end for end in stations if any(pole["state"] == "locked_out" for pole in poles[end])]:
            for end in locked:
                stations[end].request("POST", "commands", {"command": "reset_lockout"}, tokens[end])
            # Across a gap in the samples, the jump back to full voltage is no wave.
            following = simulate([event], start_ns=loop.now_ns + _SET_UP_NS)
        simulation = following
        keep_up()
        loop.run(simulation, _REQUEST_MS, tell)
        print("  ready", flush=True)


def _read_lines(typed: SimpleQueue[str]) -> None:
    # A reader of its own: Python aborts at exit if a thread is still inside sys.stdin.
    with suppress(OSError), open(0, "rb", buffering=0, closefd=False) as lines:
        for text in lines:
            typed.put(text.decode(errors="replace"))


def _requested(words: list[str]) -> Fault | Lightning:
    if words[0] == "lightning" and len(words) <= 3:
        given = dict(zip(("km", "conductor"), words[1:], strict=False))
        return Lightning.model_validate({"at_ms": 400, "conductor": "+"} | given)
    values = [word for word in words if word != "lasting"]
    if len(values) > 3:
        raise ValueError("there are too many words")
    given = dict(zip(("km", "conductors", "ohm"), values, strict=False))
    return Fault.model_validate({"at_ms": 400, "conductors": "+", "ohm": 10, "lasting": "lasting" in words} | given)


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
