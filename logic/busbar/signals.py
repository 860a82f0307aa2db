"""What a busbar unit hears from its plant and from its neighbours."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

from logic.events import Poles

Position = Literal["open", "closed", "unknown"]
ConverterState = Literal["running", "blocked", "bypassed", "out", "unknown"]
"""A converter that is `out` was stopped on purpose, and gets no order to start."""


@dataclass(frozen=True, slots=True)
class Positions:
    """By pole, and for a link's switches by its terminal and pole. What is left out is unknown."""

    converter: Mapping[str, ConverterState] = field(default_factory=dict)
    ac_breaker: Mapping[str, Position] = field(default_factory=dict)
    discharge: Mapping[str, Position] = field(default_factory=dict)
    switch: Mapping[tuple[str, str], Position] = field(default_factory=dict)
    earth: Mapping[tuple[str, str], Position] = field(default_factory=dict)


@dataclass(frozen=True, slots=True)
class TeleprotectionSignal:
    """What one busbar unit tells the one at the other end of a link. With no channel, all is empty."""

    ahead: bool = False
    """Permissive: this is the potential link here."""
    behind: bool = False
    """Blocking: the disturbance entered the link from here."""
    faulted: Poles = ()
    """Confirms the far end's verdict: the link is faulted, and not yet cut off here."""
    clearing: Poles = ()
    """Intertrip of the converters: only disconnectors can cut the fault off, so every converter must stop."""
