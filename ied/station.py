"""The station file."""

import ipaddress
from collections import Counter
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, Field, ValidationError, field_validator, model_validator

from ied.files import InputError, explain, read_line, read_model
from logic.line.model import EndName, Line
from logic.schema import Table
from logic.settings import MAX_RATE_HZ, MIN_RATE_HZ, Settings, derive
from process_bus.link import parse_link


def _link(spec: str) -> str:
    parse_link(spec)
    return spec


Link = Annotated[str, AfterValidator(_link)]
Name = Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,64}$")]


class Listener(Table):
    listen: str = "127.0.0.1:8081"

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return "127.0.0.1" if host == "localhost" else host.strip("[]"), int(port)

    @model_validator(mode="after")
    def _usable(self) -> Self:
        try:
            host, port = self.address
            loopback = ipaddress.ip_address(host).is_loopback
        except ValueError:
            raise ValueError(f"listen is {self.listen!r}, not an IP address and port such as 127.0.0.1:8081") from None
        if not 0 < port < 65536:
            raise ValueError(f"the port {port} is not from 1 to 65535")
        if not loopback:
            raise ValueError(f"{host} is not a loopback address, and the service has no access control")
        return self


class Goose(Table):
    link: Link
    appid: int = Field(ge=0, le=0xBFFF)

    @field_validator("appid")
    @classmethod
    def _not_sv(cls, appid: int) -> int:
        if 0x4000 <= appid <= 0x7FFF:
            raise ValueError(f"{appid:#06x} is in the range of Sampled Values; GOOSE takes 0x0000 to 0x3FFF")
        return appid


class Publication(Goose):
    mac: str | None = Field(None, pattern=r"^[0-9A-Fa-f]{2}([:-][0-9A-Fa-f]{2}){5}$")
    vlan: int | None = Field(None, ge=0, le=4094)
    priority: int = Field(4, ge=0, le=7)


class Sv(Table):
    link: Link
    sv_id: str = Field(pattern=r"^[ -~]{1,129}$")
    rate_hz: int = Field(ge=MIN_RATE_HZ, le=MAX_RATE_HZ)
    channels: tuple[str, ...] = Field(min_length=1, max_length=64)
    """The data set in order. A name that the line does not use is skipped."""
    appid: int | None = Field(None, ge=0x4000, le=0x7FFF)
    asdus: int = Field(1, ge=1, le=64)
    """How many samples a frame is expected to hold. It only sizes the buffer."""
    amps_per_count: float = Field(0.001, gt=0)
    volts_per_count: float = Field(0.01, gt=0)


class Terminal(Table):
    name: Name
    line: Path
    end: EndName
    sv: Sv
    publish: Publication | None = None
    peer: Goose | None = None
    plant: Goose | None = None
    """Where the plant reports which converters are blocked and which poles are isolated."""
    settings: dict[str, Any] = Field(default_factory=dict)


class Station(Table):
    format: Literal[1] = 1
    name: Name
    data_dir: Path = Path("data")
    api: Listener = Listener()
    mms: Listener | None = None
    orders: Publication
    terminals: tuple[Terminal, ...] = Field(min_length=1, max_length=16)

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        sent = [self.orders, *(t.publish for t in self.terminals if t.publish)]
        heard = [block for t in self.terminals for block in (t.peer, t.plant) if block]
        for t in self.terminals:
            if t.publish and t.peer and (t.publish.link, t.publish.appid) == (t.peer.link, t.peer.appid):
                raise ValueError(f"terminal {t.name!r} would take itself for its peer: the two need different appids")
        uses = [
            *(f"the terminal name {t.name!r}" for t in self.terminals),
            *(f"the published appid {block.appid:#06x} on {block.link}" for block in sent),
            *(f"the subscribed appid {block.appid:#06x} on {block.link}" for block in heard),
            *(f"sv_id {t.sv.sv_id!r} on {t.sv.link}" for t in self.terminals),
        ]
        what, count = Counter(uses).most_common(1)[0]
        if count > 1:
            raise ValueError(f"{what} is used more than once")
        return self


class Bay(NamedTuple):
    """A terminal with what its files work out to."""

    terminal: Terminal
    line: Line
    settings: Settings


def read_station(path: Path) -> Station:
    return read_model(path, Station)


def read_bays(path: Path, station: Station) -> tuple[Bay, ...]:
    bays = []
    for number, terminal in enumerate(station.terminals):
        place = f"{path}: terminals[{number}]"
        try:
            line = read_line(path.parent / terminal.line)
            settings = derive(line, terminal.end, terminal.sv.rate_hz, terminal.settings)
        except ValidationError as error:
            raise InputError(f"{place}.settings.{explain(error, Settings)}") from None
        except ValueError as error:
            raise InputError(f"{place}.line: {error}") from None
        for name in line.channels:
            if terminal.sv.channels.count(name) != 1:
                raise InputError(f"{place}.sv.channels: needs {name} once; the line takes {', '.join(line.channels)}")
        bays.append(Bay(terminal, line, settings))
    return tuple(bays)
