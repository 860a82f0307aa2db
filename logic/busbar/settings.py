"""The settings of a busbar unit. Voltages are per unit of one pole: twice the figures of Dantas, whose base is both."""

from collections.abc import Sequence
from typing import Literal, Self

from pydantic import Field, model_validator

from logic.dc.detectors import DetectorSettings
from logic.line.model import Line
from logic.sequences.grid import Strategy

_DEBLOCK_BREAKERS_MS, _DEBLOCK_DISCONNECTORS_MS = 50, 200
"""The defaults of `blocked_ms`: longer than each kind of switch usually takes to cut a fault off."""


class BusbarSettings(DetectorSettings):
    strategy: Strategy = Field(description="what clears a fault")
    converter: Literal["by-flow", "rectifier", "inverter", "none"] = Field(
        "by-flow", description="its role in restoring the voltage; by-flow takes that from before the fault"
    )
    selection: Literal["relay", "crcc"] = Field(
        "relay", description="what names the faulted link: its relay's trip, or CRCC alone as published"
    )
    discharge: bool = Field(False, description="the busbar has a discharge circuit")
    reclose: bool = Field(True, description="an overhead link is tried once after a fault")
    differential: Literal["trip", "alarm", "off"] = Field("trip", description="the mode of the busbar differential")

    differential_pu: float = Field(
        0.1, ge=0.02, le=10, description="pickup of the busbar differential: what the links together carry in"
    )
    collapsed_pu: float = Field(
        0.7, ge=0.1, le=0.8, description="the first stage of the busbar differential needs a voltage below this"
    )
    step_pu: float = Field(
        0.1, ge=0.02, le=10, description="pickup of its step stage; 10 on a busbar with a DC transformer or a brake"
    )
    recovered_pu: float = Field(
        0.9, ge=0.2, le=1, description="the poles' mean voltage that counts as recovered (4.17)"
    )
    charged_pu: float = Field(0.6, ge=0.1, le=1, description="the voltage that each pole must regain as well (4.18)")
    overvoltage_pu: float = Field(
        1.1,
        ge=1.02,
        le=2,
        description="overvoltage pickup of a pole, for unbalance (5.3) and for discharge (7.1), (7.2)",
    )
    residual_pu: float = Field(0.05, ge=0.01, le=0.3, description="below this a pole counts as discharged")
    residual_a: float = Field(30, ge=1, le=10_000, description="the most that a disconnector can break")
    earthing_ohm: float = Field(50, ge=1, le=10_000, description="the resistor in series with each earthing switch")
    bypass_pu: float = Field(1, ge=0.1, le=4, description="the converter current that suspends a bypass")

    detect_ms: float = Field(2, ge=0.1, le=50, description="pickup delay of overcurrent, undervoltage and overvoltage")
    steady_ms: float = Field(5, ge=0.5, le=200, description="how long a recovered voltage must hold")
    quiet_ms: float = Field(10, ge=1, le=200, description="how long a disconnector's current must be residual")
    memory_ms: float = Field(50, ge=5, le=1000, description="how long the direction of a disturbance counts")
    channel_ms: float = Field(0.8, ge=0, le=5, description="the longest channel delay, beyond 5 µs a km of link")
    settle_ms: float = Field(5, ge=1, le=200, description="from blocking to bypass, and from isolation to de-blocking")
    pause_ms: float = Field(1, ge=0.1, le=20, description="how long a bypass is suspended at its current limit")
    suppress_ms: float = Field(100, ge=5, le=2000, description="the longest bypass, or earthing of a link")
    discharge_ms: float = Field(1000, ge=10, le=10_000, description="the longest use of the discharge circuit")
    isolation_ms: float = Field(10, ge=1, le=1000, description="least time open; four times it after an earth fault")
    breaker_ms: float = Field(35, ge=3, le=500, description="breaker failure time: a DC breaker must be open by then")
    disconnector_ms: float = Field(2000, ge=20, le=60_000, description="a disconnector not open by then has failed")
    closing_ms: float = Field(200, ge=5, le=10_000, description="time for any switch to close, or to leave the earth")
    inrush_ms: float = Field(
        40, ge=0, le=1000, description="how long overcurrent and undervoltage ignore a link that has just closed"
    )
    blocked_ms: float | None = Field(
        None,
        ge=5,
        le=10_000,
        description="a blocked rectifier restarts by itself after this: 50 with DC breakers, or else 200",
    )
    recovery_ms: float = Field(400, ge=20, le=10_000, description="time for a converter to bring the voltage back")
    dead_ms: float = Field(300, ge=50, le=10_000, description="dead time, from opening an overhead link to its trial")
    trial_ms: float = Field(14, ge=2, le=1000, description="time for a link on trial to take up the voltage")
    give_up_ms: float = Field(3000, ge=100, le=600_000, description="the longest wait for the voltage to return")
    reclaim_ms: float = Field(5000, ge=0, le=600_000, description="reclaim time: a fault within it adds to the count")
    clearances: int = Field(4, ge=1, le=10, description="faults in that count after which the station locks out")
    skew_ms: float = Field(3, ge=2.5, le=200, description="the longest wait for one terminal's samples")

    @property
    def unbidden_ms(self) -> float:
        return self.blocked_ms or (_DEBLOCK_BREAKERS_MS if self.strategy == "dc-breaker" else _DEBLOCK_DISCONNECTORS_MS)

    def check(self, lines: Sequence[Line]) -> None:
        """Raises ValueError unless these lines can share a busbar unit with these settings."""
        for line in lines:
            if not line.system.startswith("vsc"):
                raise ValueError(f"a busbar unit protects VSC links, but {line.name!r} is {line.system}")
            if (line.system, line.rated_kv) != (lines[0].system, lines[0].rated_kv):
                raise ValueError(f"{lines[0].name!r} and {line.name!r} share a busbar but differ in system or rated_kv")
        if self.discharge and lines[0].system != "vsc-monopole":
            raise ValueError("only a symmetric monopole has a discharge circuit")

    def check_change(self, new: "BusbarSettings") -> None:
        """Raises ValueError if the new settings are those of another plant."""
        other = {
            "strategy": new.strategy != self.strategy,
            "discharge": new.discharge != self.discharge,
            "converter": (new.converter == "none") != (self.converter == "none"),
        }
        if name := next((name for name, differs in other.items() if differs), None):
            raise ValueError(f"{name}: this follows from the plant, so change it in the station file and restart")

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        for less, more in (
            ("undervoltage_pu", "recovered_pu"),
            ("charged_pu", "recovered_pu"),
            ("steady_ms", "trial_ms"),
            ("quiet_ms", "disconnector_ms"),
            ("dead_ms", "give_up_ms"),
        ):
            if getattr(self, less) >= getattr(self, more):
                raise ValueError(f"{less} must be less than {more}")
        if self.discharge and self.strategy != "dc-breaker":
            raise ValueError('a discharge circuit belongs to strategy = "dc-breaker"')
        return self
