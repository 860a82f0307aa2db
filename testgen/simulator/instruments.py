"""The instrument transformers of an AC station: a current transformer's core, and a capacitor voltage transformer."""

import math
from typing import Literal

from pydantic import Field

from logic.line.model import Line
from logic.line.schema import Table
from testgen.simulator.circuit import EARTH, Circuit

_SATURATED_MS = 0.3
"""L/R of the secondary circuit once the core has saturated."""
_STACK_UF, _LOSS_PU = 0.006, 0.04
"""The capacitor, and the resistance of the tuning reactor and the transformer per unit of its reactance."""
_SUPPRESSOR_PU, _TANK_PU = 2.6, 3.4
"""An active suppressor's resistor, and the reactances of the tank that keeps the power frequency out of it."""


class Core(Table):
    """It takes no current up to its knee, and little voltage beyond. The burden is a resistor."""

    knee_pu: float = Field(ge=1, le=1000)
    """The symmetrical current, in multiples of the line's rated one, whose flux just reaches the knee."""
    remanence: float = Field(default=0.0, ge=-0.9, le=0.9)
    """The flux that is left in it at the start, as a share of the knee's."""

    def fields(self, line: Line, step_s: float) -> dict[str, float]:
        """Of a SENSOR record."""
        flux_per_a = 2 * math.pi * line.frequency_hz * step_s / (math.sqrt(2) * self.knee_pu * line.rated_ka * 1e3)
        return {"flux": self.remanence, "flux_per_a": flux_per_a, "shunted": step_s / (step_s + _SATURATED_MS * 1e-3)}


class Cvt(Table):
    """A capacitor in series with a reactor that is tuned to it, into a burden."""

    burden_pu: float = Field(default=0.05, ge=0.005, le=0.5)
    """The capacitor's reactance over the burden's resistance."""
    suppressor: Literal["passive", "active"] = "passive"
    """Against ferroresonance. A passive one is out of circuit at these voltages, and an active one is always in."""

    def build(self, circuit: Circuit, node: int, frequency_hz: float) -> tuple[int, float]:
        """Returns its output node, and the gain that makes its ratio right."""
        omega, output = 2 * math.pi * frequency_hz, circuit.node()
        ohm = 1e6 / (omega * _STACK_UF)
        circuit.branch(node, output, _LOSS_PU * ohm, 1e3 * ohm / omega, _STACK_UF)
        circuit.branch(output, EARTH, ohm / self.burden_pu)
        if self.suppressor == "active":
            between = circuit.node()
            circuit.branch(output, between, mh=1e3 * _TANK_PU * ohm / omega)
            circuit.branch(output, between, uf=_STACK_UF / _TANK_PU)
            circuit.branch(between, EARTH, _SUPPRESSOR_PU * ohm)
        return output, 1 + _LOSS_PU * self.burden_pu
