"""The tables of the station file that say where Sampled Values and GOOSE come from and go to."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from logic.line.schema import Table
from logic.settings import MAX_RATE_HZ, MIN_RATE_HZ
from process_bus.link import parse_link

_MINUS = "-", "−"


def _beside_the_file(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    return Path(info.context or "", path)


def _link(spec: str) -> str:
    parse_link(spec)
    return spec


Link = Annotated[str, AfterValidator(_link)]
Local = Annotated[Path, AfterValidator(_beside_the_file)]
Reference = Annotated[str, Field(pattern=r"^[ -~]{1,129}$")]
Revision = Annotated[int, Field(ge=0, lt=2**31)]


class Carried(Table):
    link: Link
    keys: Local | None = None
    """A file made by `ied key`. With it, every frame is signed."""

    @model_validator(mode="after")
    def _routable(self) -> Self:
        if self.keys and not self.link.startswith("udp:"):
            raise ValueError("keys need a udp: link, since only routable frames are signed")
        return self


class Goose(Carried):
    appid: int = Field(ge=0, le=0xBFFF)

    @field_validator("appid")
    @classmethod
    def _not_sv(cls, appid: int) -> int:
        if 0x4000 <= appid <= 0x7FFF:
            raise ValueError(f"{appid:#06x} is in the range of Sampled Values; GOOSE takes 0x0000 to 0x3FFF")
        return appid


class Publication(Goose):
    mac: str | None = Field(None, pattern=r"^[0-9A-Fa-f]{2}([:-][0-9A-Fa-f]{2}){5}$")
    vlan: int = Field(0, ge=0, le=4094)
    priority: int = Field(4, ge=0, le=7)
    tagged: bool = True

    @property
    def tag(self) -> tuple[int, int] | None:
        """The VLAN and the priority that its frames really carry."""
        return (self.vlan, self.priority) if self.tagged and not self.link.startswith("udp:") else None

    @model_validator(mode="after")
    def _heeded(self) -> Self:
        if not self.tagged and self.model_fields_set & {"vlan", "priority"}:
            raise ValueError("vlan and priority are sent in the tag, which tagged = false leaves out")
        return self


class Subscribed(Goose):
    conf_rev: Revision = 1
    gocb_ref: Reference | None = None

    @property
    def used(self) -> tuple[int, ...] | None:
        """The numbers of the members that are acted on, unless all are."""
        return None


class PlantReport(Subscribed):
    """With `members`, the data set is another maker's, and the two lists give a member's number for each conductor."""

    members: int | None = Field(None, ge=1, le=512)
    blocked: tuple[int, ...] = ()
    isolated: tuple[int, ...] = ()

    @property
    def used(self) -> tuple[int, ...] | None:
        return self.blocked + self.isolated if self.members else None

    @model_validator(mode="after")
    def _within(self) -> Self:
        if not all(1 <= number <= (self.members or 0) for number in self.blocked + self.isolated):
            raise ValueError("blocked and isolated count members from 1 to `members`, which must be given")
        return self


class Sv(Carried):
    sv_id: str = Field(pattern=r"^[ -~]{1,129}$")
    rate_hz: int = Field(ge=MIN_RATE_HZ, le=MAX_RATE_HZ)
    channels: tuple[str, ...] = Field(min_length=1, max_length=64)
    """The data set in order. A name that the line does not use is skipped, and a minus before one reverses it."""
    appid: int | None = Field(None, ge=0x4000, le=0x7FFF)
    asdus: int = Field(1, ge=1, le=64)
    """How many samples a frame is expected to hold. It only sizes the buffer."""
    amps_per_count: float = Field(0.001, gt=0)
    volts_per_count: float = Field(0.01, gt=0)
    scales: dict[str, Annotated[float, Field(gt=0, strict=True)]] = Field(default_factory=dict)
    """Amperes or volts a count, for the channels that differ from the rest."""
    float32: bool = False
    quality: bool = True
    """Whether a quality word follows each value."""
    conf_rev: Revision | None = None
    svcb_ref: Reference | None = None
    shared_clock: bool = False
    """Both ends' merging units follow one local clock."""
    host_ahead_s: int = Field(0, ge=-86_400, le=86_400)
    """By how much the host's clock leads UTC: 37 on TAI."""

    @property
    def names(self) -> tuple[str, ...]:
        """The channels without their signs."""
        return tuple(channel_name(channel) for channel in self.channels)

    @property
    def per_count(self) -> list[float]:
        return [per_count(each, self.amps_per_count, self.volts_per_count, self.scales) for each in self.channels]

    @model_validator(mode="after")
    def _scaled(self) -> Self:
        if unknown := self.scales.keys() - self.names:
            raise ValueError(f"scales has {min(unknown)[:64]!r}, but the channels are {', '.join(self.names)}")
        return self


def channel_name(channel: str) -> str:
    return channel[1:] if channel.startswith((*_MINUS, "+")) else channel


def per_count(channel: str, amps: float, volts: float, scales: Mapping[str, float]) -> float:
    """The amperes or volts of one count of a channel, negative if it is reversed."""
    scale = scales.get(name := channel_name(channel), volts if name.startswith("V") else amps)
    return -scale if channel.startswith(_MINUS) else scale
