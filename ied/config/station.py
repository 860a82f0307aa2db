"""The station file."""

import ipaddress
from collections import Counter
from collections.abc import Container
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import (
    AliasChoices,
    Field,
    ValidationError,
    model_validator,
)

from ied.config.elements import load_elements, model_for
from ied.config.streams import Local, PlantReport, Publication, Subscribed, Sv
from ied.files import InputError, explain, read_line, read_model
from logic.ac.front import too_slow
from logic.busbar.settings import BusbarSettings
from logic.line.model import EndName, Line
from logic.line.schema import Table
from logic.line.zones import least_rate_hz
from logic.settings import Settings, derive

BUSBAR_VOLTAGE = "VBUS"


Name = Annotated[str, Field(pattern=r"^[^\x00-\x1f]{1,64}$")]


class Listener(Table):
    listen: str = "127.0.0.1:8081"

    @property
    def address(self) -> tuple[str, int]:
        host, _, port = self.listen.rpartition(":")
        return "127.0.0.1" if host == "localhost" else host.strip("[]"), int(port)

    @property
    def loopback(self) -> bool:
        return ipaddress.ip_address(self.address[0]).is_loopback

    @model_validator(mode="after")
    def _usable(self) -> Self:
        try:
            host, port = self.address
            ipaddress.ip_address(host)
        except ValueError:
            raise ValueError(f"listen is {self.listen!r}, not an IP address and port such as 127.0.0.1:8081") from None
        if not 0 < port < 65536:
            raise ValueError(f"the port {port} is not from 1 to 65535")
        return self


class ServerTls(Table):
    certificate: Local
    key: Local


class Api(Listener):
    tls: ServerTls | None = None
    requests_per_s: int = Field(200, ge=1, le=100_000)
    """From one address. Five seconds' worth may come at once."""

    @property
    def url(self) -> str:
        """Where this host reaches it."""
        host, port = self.address
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        return f"{'https' if self.tls else 'http'}://{f'[{host}]' if ':' in host else host}:{port}"


class Mms(Listener):
    listen: str = "127.0.0.1:102"
    writes: bool = False
    """Whether a client whose password is a token may do what the token's role allows."""
    anonymous: bool = True
    """Whether a client with no password may read."""

    @model_validator(mode="after")
    def _ipv4(self) -> Self:
        if ":" in self.address[0]:
            raise ValueError("MMS is served on IPv4 only")
        return self


class ClientTls(Table):
    ca: Local | None = None
    """The system's authorities if left out."""
    certificate: Local | None = None
    key: Local | None = None


class Mqtt(Table):
    host: str = Field(pattern=r"^[A-Za-z0-9_.:-]{1,253}$")
    port: int | None = Field(None, ge=1, le=65535)
    prefix: str = Field("hvdc-ied", pattern=r"^[\w.-]+(/[\w.-]+)*$", max_length=128)
    client_id: str | None = Field(None, pattern=r"^[!-~]{1,128}$")
    username: Name | None = None
    password_file: Local | None = None
    tls: ClientTls | None = None


class Storage(Table):
    pre_fault_ms: float = Field(100, ge=50, le=500)
    post_fault_ms: float = Field(300, ge=20, le=1000)
    records_mb: float = Field(1000, ge=1, le=1e6)
    events: int = Field(100_000, ge=10, le=10_000_000)
    """Kept of each type, so that a storm of findings cannot push out the orders or the audit trail."""
    reserve_mb: float = Field(20, ge=0, le=1e9)
    """Free space that records leave to the database."""


class Realtime(Table):
    """Of the protection process."""

    cpus: tuple[Annotated[int, Field(ge=0, lt=4096, strict=True)], ...] = ()
    priority: int | None = Field(None, ge=1, le=99)
    lock_memory: bool = False


class Terminal(Table):
    name: Name
    line: Path
    end: EndName
    sv: Sv
    publish: Publication | None = None
    peer: Subscribed | None = None
    plant: PlantReport | None = None
    """Where the plant reports which converters are blocked and which poles are isolated."""
    teleprotection_send: Publication | None = Field(None, validation_alias=AliasChoices("teleprotection_send", "word"))
    teleprotection_receive: Subscribed | None = Field(
        None, validation_alias=AliasChoices("teleprotection_receive", "far_word")
    )
    """Between the busbar units at the two ends of the link."""
    settings: dict[str, Any] = Field(default_factory=dict)


class BusbarTable(Table):
    orders: Publication
    plant: Subscribed
    settings: BusbarSettings


class Station(Table):
    format: Literal[1] = 1
    name: Name
    data_dir: Local = Field(Path("data"), validate_default=True)
    api: Api = Api()
    storage: Storage = Storage()
    realtime: Realtime = Realtime()
    mqtt: Mqtt | None = None
    mms: Mms | None = None
    orders: Publication
    busbar: BusbarTable | None = None
    elements: tuple[Local, ...] = Field((), max_length=64)
    """Python files. Each terminal gets those of their elements that suit its line."""
    terminals: tuple[Terminal, ...] = Field(min_length=1, max_length=16)

    @property
    def sent(self) -> list[Publication]:
        own = [block for t in self.terminals for block in (t.publish, t.teleprotection_send) if block]
        return [self.orders, *own, *([self.busbar.orders] if self.busbar else [])]

    @property
    def heard(self) -> list[Subscribed]:
        own = [block for t in self.terminals for block in (t.peer, t.plant, t.teleprotection_receive) if block]
        return [*own, *([self.busbar.plant] if self.busbar else [])]

    @property
    def key_files(self) -> set[Path]:
        return {each.keys for each in (*self.sent, *self.heard, *(t.sv for t in self.terminals)) if each.keys}

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        sent, heard = self.sent, self.heard
        for t in self.terminals:
            if any(other.sv.link == t.sv.link and other.sv.keys != t.sv.keys for other in self.terminals):
                raise ValueError(f"the streams on {t.sv.link} must have the same keys")
            if t.plant and self.busbar:
                raise ValueError(f"terminal {t.name!r} has a plant of its own, but busbar.plant reports for all")
            send, receive = t.teleprotection_send, t.teleprotection_receive
            if (send or receive) and not self.busbar:
                raise ValueError(f"terminal {t.name!r} has teleprotection, which needs a [busbar]")
            if send and receive and (send.link, send.appid) == (receive.link, receive.appid):
                raise ValueError(f"terminal {t.name!r} would receive its own teleprotection: give each an appid")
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

    @property
    def channels(self) -> tuple[str, ...]:
        """What the relay is fed and the records hold."""
        return fed_channels(self.line, self.terminal.sv.names)

    @property
    def too_slow(self) -> str | None:
        """What the rate of its stream turns off."""
        why = turned_off_by_rate(self.line, self.terminal.sv.rate_hz)
        return why and f"{self.terminal.name}: {why}"


def turned_off_by_rate(line: Line, rate_hz: float) -> str | None:
    if line.system == "ac":
        off = "They are off (wavefront, thomas, double_ended), and so is location by waves"
        return (why := too_slow(rate_hz)) and f"{why}. {off}"
    if line.system == "lcc-bipole" and rate_hz < (least_hz := least_rate_hz(line)):
        return f"one_terminal is off, since it needs {least_hz:.0f} Hz and the rate is {rate_hz:g}"
    return None


def fed_channels(line: Line, offered: Container[str]) -> tuple[str, ...]:
    """The line's, and on AC the busbar's voltage if it is offered, for the synchronism check."""
    return (*line.channels, BUSBAR_VOLTAGE) if line.system == "ac" and BUSBAR_VOLTAGE in offered else line.channels


def read_station(path: Path) -> Station:
    """Its paths, but for the terminals' lines, come back joined to the file's folder."""
    return read_model(path, Station)


def read_bays(path: Path, station: Station) -> tuple[Bay, ...]:
    """It runs the files of elements that the station names."""
    try:
        elements = load_elements(station.elements)
    except InputError as error:
        raise InputError(f"{path}: elements: {error}") from None
    bays = []
    for number, terminal in enumerate(station.terminals):
        place = f"{path}: terminals[{number}]"
        try:
            line = read_line(path.parent / terminal.line)
            settings = derive(line, terminal.end, terminal.sv.rate_hz, terminal.settings, elements)
        except ValidationError as error:
            raise InputError(f"{place}.settings.{explain(error, model_for(line, elements))}") from None
        except ValueError as error:
            raise InputError(f"{place}.line: {error}") from None
        for name in fed_channels(line, terminal.sv.names):
            if terminal.sv.names.count(name) != 1:
                raise InputError(f"{place}.sv.channels: needs {name} once; the line takes {', '.join(line.channels)}")
        for name in ("blocked", "isolated") if terminal.plant else ():
            if len(getattr(terminal.plant, name)) not in (0, len(line.conductors)):
                raise InputError(f"{place}.plant.{name}: needs a member for each of {', '.join(line.conductors)}")
        bays.append(Bay(terminal, line, settings))
    try:
        if station.busbar:
            station.busbar.settings.check([bay.line for bay in bays])
    except ValueError as error:
        raise InputError(f"{path}: busbar: {error}") from None
    return tuple(bays)
