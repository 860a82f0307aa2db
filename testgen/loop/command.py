"""`ied-testgen loop`."""

from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ied.commands.app import ElementFiles
from ied.files import InputError, read_line, read_toml
from testgen.simulate import MAX_SECONDS, Kind, StrategyName, events_from_options, file_names, from_options, given

if TYPE_CHECKING:
    from testgen.loop.lockstep import ClosedLoop
    from testgen.simulator import Event, Network

_AFTER_MS = 1500
"""An LCC pole's three restarts, on default settings."""


def loop(
    file: Annotated[Path, typer.Argument(help="A line file or a network file.")],
    events: Annotated[Path | None, typer.Option(help="A TOML file of events, in place of one fault.")] = None,
    fault_km: Annotated[float | None, typer.Option(help="Where the fault is, from end A.")] = None,
    conductors: Annotated[str | None, typer.Option(help="Such as + or +-.")] = None,
    ohm: float | None = None,
    passing: Annotated[bool, typer.Option("--passing", help="The arc goes out once nothing feeds it.")] = False,
    onset_ms: Annotated[float | None, typer.Option(help="The resistance falls from 20 kΩ in this time.")] = None,
    circuit: Annotated[int | None, typer.Option(help="2 is the other circuit or bipole on the towers.")] = None,
    link: Annotated[str | None, typer.Option(help="Which link of a network.")] = None,
    strategy: Annotated[StrategyName | None, typer.Option(help="Refit a grid for this one.")] = None,
    after_ms: Annotated[
        float | None,
        typer.Option(min=1, max=3.6e6, help="How long to run after the last event: 1500, and on until it has settled."),
    ] = None,
    station: Annotated[list[Path] | None, typer.Option(help="Drive this running station in real time.")] = None,
    settings: Annotated[Path | None, typer.Option(help="TOML file of settings to override.")] = None,
    element: ElementFiles = None,
    channel: Annotated[bool, typer.Option(help="Whether the ends can talk.")] = True,
    channel_extra_ms: Annotated[float | None, typer.Option(help="The channel takes this much longer.")] = None,
    relay_line: Annotated[Path | None, typer.Option(help="The relays' line file, if it is not the plant's.")] = None,
    rate_hz: Annotated[int | None, typer.Option(min=4000, max=1_000_000, help="96000 by default.")] = None,
    out: Annotated[Path | None, typer.Option(help="A folder for the records and plot.html.")] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Close the loop: the relays' orders act on the simulated plant. In lock step, unless stations are named."""
    from ied.config.elements import load_elements
    from testgen.loop.lockstep import ClosedLoop
    from testgen.simulator import Simulation, read_network
    from testgen.simulator.channel import Channel
    from testgen.simulator.scenario import read_scenario

    fields = given(km=fault_km, conductors=conductors, ohm=ohm, link=link, lasting=False if passing else None)
    fields |= given(onset_ms=onset_ms, circuit=circuit)
    if events and fields:
        raise InputError(f"{events}: --events takes the place of the options of a fault")
    scenario, plant = read_scenario(events)
    plant |= given(relay_line=relay_line and read_line(relay_line))
    network = read_network(file, strategy.value if strategy else None, **plant)
    route = from_options(Channel, dict(scenario.channel) | given(extra_ms=channel_extra_ms))
    if station and (settings or element or out or as_json or rate_hz or not channel):
        raise InputError("with --station, the stations have their own settings, elements, rate, channel and records")
    if station and (
        channel_extra_ms or "relay_line" in plant or {"merging_unit", "channel"} & scenario.model_fields_set
    ):
        raise InputError("with --station, the stations have their own line file, merging unit and channel")
    happenings = scenario.events or events_from_options(Kind.FAULT, fields, network)
    duration_ms = max(event.at_ms for event in happenings) + (after_ms or _AFTER_MS)
    if out and duration_ms > MAX_SECONDS * 1e3:
        raise InputError(f"with --out, the run can be no longer than {MAX_SECONDS} s")
    elements = () if station else load_elements(element or ())
    try:
        if station and network.strategy:
            from testgen.loop.live_grid import drive

            drive(network, happenings, duration_ms, station)
        elif station:
            _real_time(network, happenings, duration_ms, station)
        else:
            overrides = read_toml(settings) if settings else {}
            simulation = Simulation(
                network, happenings, scenario.merging_unit.model_copy(update=given(rate_hz=rate_hz))
            )
            closed = ClosedLoop(simulation, overrides, channel and route, bool(out), elements)
            _lock_step(closed, duration_ms, after_ms is None, out, as_json)
    except InputError as error:
        raise InputError(f"{events or file}: {error}") from None
    except OSError as error:
        raise InputError(f"{error.filename or out}: {error.strerror}") from None


def _lock_step(closed: "ClosedLoop", duration_ms: float, settle: bool, out: Path | None, as_json: bool) -> None:
    from sv_ingest.records.comtrade_writer import write_comtrade
    from testgen.loop.lockstep import LIMIT_MS
    from testgen.loop.outcome import show_run
    from testgen.simulator.plot import page

    simulation = closed.simulation
    network, rate_hz = simulation.network, simulation.merging_unit.rate_hz
    closed.run(duration_ms)
    if settle:
        closed.run_until_settled(min(LIMIT_MS, MAX_SECONDS * 1e3 - duration_ms) if out else LIMIT_MS)
    show_run(closed, as_json)
    if out:
        out.mkdir(parents=True, exist_ok=True)
        blocks = closed.records()
        for (name, line, *_), stem in zip(network.terminals, file_names(blocks), strict=True):
            write_comtrade(out / f"{stem}.cfg", blocks[name], line.channels, rate_hz, name, line.frequency_hz)
        (out / "plot.html").write_text(page(network, blocks, f"{network.name} in closed loop"), encoding="utf-8")


def _real_time(network: "Network", events: "tuple[Event, ...]", duration_ms: float, stations: list[Path]) -> None:
    from logic.events import Order
    from testgen.loop.realtime import LEAD_MS, RealTimeLoop, find_terminals, starting_now

    if len(network.links) > 1:
        raise InputError("the real-time loop takes a line with two terminals; leave --station out for lock step")
    line = network.links[0].line
    terminals = find_terminals(stations, line)
    served = next(iter(terminals.values()))
    simulation = starting_now(network, events, served.station.terminals[served.number].sv.rate_hz)

    def tell(end: str, order: Order) -> None:
        level = f" at {order.voltage_pu:.0%}" if order.voltage_pu else ""
        time_ms = (order.time_ns - simulation.start_ns) / 1e6 - LEAD_MS
        print(f"{time_ms:10.1f} ms  {end}: {order.kind} {order.poles[0]}{level}", flush=True)

    with closing(RealTimeLoop(line, terminals)) as closed:
        closed.run(simulation, LEAD_MS + duration_ms, tell)
        print(f"The simulation was at most {closed.worst_lag_ms:.1f} ms behind the clock.")
        if closed.unheard:
            raise InputError(f"no orders were heard from end {' or '.join(closed.unheard)}: is its station running?")
