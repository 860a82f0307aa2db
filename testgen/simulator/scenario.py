"""An event file as a whole: its events, and the plant, the measuring chain and the channel that they meet."""

from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from ied.files import read_line, read_model
from logic.line.schema import Table
from testgen.simulator.channel import DIRECT, Channel
from testgen.simulator.events import MAX_EVENTS, Event
from testgen.simulator.merging_unit import MergingUnit
from testgen.simulator.network import Filter, Induced, Pole
from testgen.simulator.typical import FilterName


class Mode(Table):
    """How a line is run, as options of `two_terminal`."""

    load_pu: float = 1.0
    poles: tuple[Pole, ...] = ("+", "-")
    voltage_pu: float = Field(default=1.0, ge=0.5, le=1.2)
    reversed_polarity: bool = False
    metallic_return: bool = False
    induced: Induced | None = None


class _Plant(Mode):
    filters: FilterName | tuple[Filter, ...] | None = None
    bridge: Literal["half-bridge", "full-bridge"] = "half-bridge"
    relay_line: Path | None = None


class Scenario(Table):
    format: Literal[1] = 1
    events: tuple[Event, ...] = Field(default=(), max_length=MAX_EVENTS)
    plant: _Plant = _Plant()
    """For a line file. A network file describes its own."""
    merging_unit: MergingUnit = MergingUnit()
    channel: Channel = DIRECT


class _File(Scenario):
    events: tuple[Event, ...] = Field(min_length=1, max_length=MAX_EVENTS)


def read_scenario(path: Path | None) -> tuple[Scenario, dict[str, Any]]:
    """With the options that it gives for `read_network`. With no file, all is as by default."""
    if path is None:
        return Scenario(), {}
    scenario = read_model(path, _File)
    options = {key: value for key, value in scenario.plant if key in scenario.plant.model_fields_set}
    if scenario.plant.relay_line:
        options["relay_line"] = read_line(path.parent / scenario.plant.relay_line)
    return scenario, options
