"""An electromagnetic-transient simulator of DC and AC networks. docs/simulator.md describes it."""

from testgen.simulator.events import (
    AcSag,
    BusFault,
    CommutationFailure,
    Energisation,
    Event,
    Fault,
    FilterSwitching,
    Lightning,
    Operation,
    PoleOutage,
    PowerRamp,
    PowerSwing,
    StartUp,
    SwitchFailure,
    Truth,
    read_events,
)
from testgen.simulator.merging_unit import MergingUnit, SensorError, SensorErrors
from testgen.simulator.network import Filter, Induced, Network, Tank, Terminal
from testgen.simulator.simulation import Change, Position, Simulation
from testgen.simulator.typical import read_network, two_terminal

__all__ = [
    "AcSag",
    "BusFault",
    "Change",
    "CommutationFailure",
    "Energisation",
    "Event",
    "Fault",
    "Filter",
    "FilterSwitching",
    "Induced",
    "Lightning",
    "MergingUnit",
    "Network",
    "Operation",
    "PoleOutage",
    "Position",
    "PowerRamp",
    "PowerSwing",
    "SensorError",
    "SensorErrors",
    "Simulation",
    "StartUp",
    "SwitchFailure",
    "Tank",
    "Terminal",
    "Truth",
    "read_events",
    "read_network",
    "two_terminal",
]
