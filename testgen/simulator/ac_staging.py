"""Stages what happens only in an AC network: energisation, swings, and other protection's clearing of its faults."""

import cmath
import math
from functools import partial

from ied.files import InputError
from logic.line.model import Line
from testgen.simulator import state
from testgen.simulator.circuit import OPEN_BRANCH
from testgen.simulator.controls import Controls, find
from testgen.simulator.events import BusFault, Energisation, Fault, PowerSwing
from testgen.simulator.network import Switch

_AT_ONCE = Switch(kind="ac-breaker", open_ms=0, close_ms=0)
_SWING_STEP_MS = 4
"""The frequency moves in steps this long, which keep the angle within 0.1° of the smooth one for a slip of 3 Hz."""


def energise(controls: Controls, event: Energisation, step: int) -> None:
    plant, circuit = controls.plant, controls.plant.circuit
    link = event.link_in(plant.network)
    _need_ac(link.line, "be energised by its breakers")
    for terminal in link.terminals:
        after_ms = 0.0 if terminal.end == event.end else event.second_ms
        for k, index in enumerate(find(plant.switches, terminal.name, "breaker at").values()):
            switch = circuit.switches[index]
            switch |= {"state": state.OPEN, "close": False}
            circuit.branches[switch["branch"]] |= OPEN_BRANCH
            if after_ms is not None:
                touch = step + circuit.steps(after_ms + k * event.scatter_ms / 2)
                controls.assign(touch, "switches", index, close=True, waited=switch["close_steps"])


def swing(controls: Controls, event: PowerSwing, step: int) -> None:
    plant, circuit = controls.plant, controls.plant.circuit
    phases = (phase for bus in event.buses for phase in find(plant.sources, bus, "AC source at bus").values())
    sources = [index for phase in phases for index in phase]
    steps = circuit.steps(_SWING_STEP_MS)

    def angle(count: int) -> float:
        ms = min(count * steps * circuit.step_s * 1e3, event.duration_ms)
        return math.radians(event.swing_deg) * math.sin(math.pi * event.swing_hz * ms / 1e3) ** 2

    def turn(count: int, now: state.State) -> None:
        # What is added to the frequency is taken off again by the next step.
        change = angle(count + 1) - 2 * angle(count) + angle(max(count - 1, 0))
        now.sources["turn"][sources] *= cmath.exp(1j * change / steps)
        if count * steps * circuit.step_s * 1e3 < event.duration_ms:
            controls.at(step + (count + 1) * steps, partial(turn, count + 1))

    controls.at(step, partial(turn, 0))


def clear(controls: Controls, event: Fault | BusFault, name: str, step: int, paths: list[int]) -> None:
    """`paths` are the fault's own branches."""
    plant, circuit = controls.plant, controls.plant.circuit
    if event.cleared_ms is None:
        return
    if not event.lasting:
        raise InputError("a fault with cleared_ms goes with its breakers, so it cannot be passing too")
    line = plant.ratings[event.bus] if isinstance(event, BusFault) else event.link_in(plant.network).line
    _need_ac(line, "have a fault with cleared_ms")
    for number, branch in enumerate(paths):
        plant.switch(f"{name}.path", str(number), branch, _AT_ONCE, line)
    controls.command(step + circuit.steps(event.last_cleared_ms), f"{name}.path", "open", ())
    if isinstance(event, BusFault):
        return
    link = event.link_in(plant.network)
    for terminal in link.terminals:
        if terminal.bay.measured and event.circuit == 1:
            raise InputError(f"cleared_ms is for a line with no relays, but {terminal.name} has one")
        device, poles = f"{name}.{terminal.end}", event.conductors if event.dead_ms else line.conductors
        for pole in poles:
            plant.switch(device, pole, plant.bay_branches[terminal.name, event.circuit][pole], _AT_ONCE, line)
        opens = step + circuit.steps(event.cleared_ms[terminal.end == "B"])
        controls.command(opens, device, "open", ())
        if event.dead_ms:
            controls.command(opens + circuit.steps(event.dead_ms), device, "close", ())


def _need_ac(line: Line, what: str) -> None:
    if line.system != "ac":
        raise InputError(f"only an AC network can {what}")
