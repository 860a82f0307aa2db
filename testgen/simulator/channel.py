"""The channel between the ends of each link, when it is worse than a direct fibre."""

from pydantic import Field

from ied.offline.relays import channel_delay_ns
from logic.line.model import Line
from logic.line.schema import Table


class Channel(Table):
    extra_ms: float = Field(default=0.0, ge=0, le=1000)
    """On top of a direct fibre's delay, each way."""
    cut_at_ms: float | None = Field(default=None, ge=0, le=3.6e6)
    """From then on nothing more is sent. What is on its way arrives."""

    def delay_ns(self, line: Line) -> int:
        return channel_delay_ns(line) + round(self.extra_ms * 1e6)

    @property
    def state(self) -> str:
        return "cut" if self.cut_at_ms is not None else "slow" if self.extra_ms else "up"


DIRECT, NONE = Channel(), Channel(cut_at_ms=0)
