"""The bodies of requests and answers, as OpenAPI describes them."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, JsonValue

from ied.model.modes import Mod
from ied.service.core import AnyCommand
from ied.store.settings import GROUPS
from ied.store.tokens import Role
from logic.events import Location
from logic.line.model import EndName, Line

MOST_ID = 2**53
Time = Annotated[str, Field(description="RFC 3339, UTC, to the nanosecond", json_schema_extra={"format": "date-time"})]
Group = Annotated[int, Field(ge=1, le=GROUPS)]
Text = Annotated[str, Field(max_length=200)]
Key = Annotated[str, Field(max_length=64)]
Values = dict[Key, JsonValue]
Tables = dict[Key, dict[Key, Values]]


class Request(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, use_attribute_docstrings=True)


class SettingsPatch(Request):
    terminals: Tables = Field({}, examples=[{"L1": {"restart": {"deionisation_ms": 200}}}])
    """By terminal, section and setting. A null takes a change back."""
    busbar: Values = Field({}, examples=[{}])
    """The busbar unit's, by setting, if the station has one."""
    group: Group | None = None
    """The group to edit; by default the one in force."""
    active_group: Group | None = None
    """The group to put in force."""
    comment: Text = ""


class RollBack(Request):
    revision: int = Field(ge=0, le=MOST_ID)
    """0 is the station file alone."""
    comment: Text = ""


class CommandRequest(Request):
    command: AnyCommand
    terminal: Key | None = None
    """Needed if the station has several."""
    poles: list[Annotated[str, Field(max_length=8)]] | None = Field(None, min_length=1, max_length=8)
    """All of them if left out."""
    reason: Text = ""


class ModeRequest(Request):
    terminal: Key | None = None
    """Every terminal if left out."""
    mod: Mod | None = None
    sim: bool | None = None
    """Whether simulated streams and messages replace the real ones. It is the whole station's."""
    reason: Text = ""


class Answer(BaseModel):
    """Later versions may add fields."""

    model_config = ConfigDict(extra="allow", use_attribute_docstrings=True)


class Problem(Answer):
    detail: str


class Health(Answer):
    status: Literal["ok"]


class Identity(Answer):
    name: str
    role: Role


class Stream(Answer):
    sv_id: str
    rate_hz: int
    samples: int
    lost: int
    invalid: int
    synchronised: bool
    problem: str | None
    dropped: dict[str, int]
    """Samples, by reason."""


class Subscription(Answer):
    appid: int
    alive: bool
    age_ms: float | None
    refused: int
    """States whose members could not have come from a relay."""


class Clock(Answer):
    synchronised: bool
    """The merging unit says that its time is global, or of a local clock that both ends share."""
    host_ahead_ms: float | None
    """The host's clock less the time of the latest sample."""
    problem: str | None
    channel_delay_ms: float | None
    """From the far station."""


class Element(Answer):
    mode: str
    blocked: str | None
    """Why it cannot operate now."""


class Pole(Answer):
    state: str
    """Of its sequence: in_service, deionising, synchronising, restarting, reclaim or locked_out."""


class TerminalStatus(Answer):
    name: str
    line: str
    end: EndName
    armed: bool
    blocked: str | None
    """Why it is not armed."""
    mod: Mod
    behaviour: Mod
    """Its mod, or test/blocked while simulated data feeds it and nobody has asked for test orders."""
    reclosing_blocked: bool
    measured: dict[str, float | None]
    """Volts and amperes, by channel."""
    sensors: dict[str, str]
    """Why each has failed, by channel. Sound ones are left out."""
    plant_doubt: str | None
    clocks_doubt: str | None
    """How the measurements contradict the plant's report."""
    poles: dict[str, Pole]
    elements: dict[str, Element]
    sv: Stream
    clock: Clock
    peer: Subscription | None
    plant: Subscription | None


class Link(Answer):
    link: str
    heard: list[dict[str, Any]] = []
    """Streams and control blocks on the link that nothing subscribes to."""


class Alarm(Answer):
    name: str
    text: str
    since: Time
    present: bool
    """False while it stands only because its cause may return."""


class StorageStatus(Answer):
    free_mb: float
    waiting_events: int
    """Held in memory until the disk takes them."""
    lost_events: int


class BusbarLink(Answer):
    state: str
    why: str
    faulted: bool
    potential: bool
    live: bool | None
    switch: list[str]
    earth: list[str] | None
    """Positions, by pole: open, closed or unknown."""


class BusbarSection(Answer):
    poles: list[str]
    state: str
    why: str
    converter: str | None = None
    ac_breaker: str | None = None
    discharge: str | None
    links: dict[str, BusbarLink]


class BusbarStatus(Answer):
    strategy: str
    sections: list[BusbarSection]
    """One for a monopole, and one for each pole of a bipole."""
    plant: Subscription
    far: dict[str, Subscription]
    """The units at the far ends, by terminal."""


class RealtimeStatus(Answer):
    wanted: JsonValue
    in_force: bool
    problem: str | None


class HelperStatus(Answer):
    running: bool
    restarts: int


class LoadStatus(Answer):
    share: float
    """Of the time, for which the protection loop is not asleep. At 1 it loses samples."""
    cores: int
    """Over which it has spread its terminals."""
    helpers: dict[str, HelperStatus]
    """The processes that do its analyses and run the outside elements."""


class Status(Answer):
    name: str
    time: Time
    settings_revision: int
    """The one that the relays are using."""
    active_group: int
    sim: bool
    last_event_id: int
    alarms: list[Alarm]
    terminals: list[TerminalStatus]
    busbar: BusbarStatus | None
    links: dict[Literal["sv", "goose", "published"], list[Link]]
    storage: StorageStatus
    load: LoadStatus
    realtime: dict[str, RealtimeStatus]
    """Of the settings that the station file gives."""


class TerminalLine(Answer):
    name: str
    end: EndName
    length_km: float
    conductors: list[str]
    channels: list[str]
    line: Line


class SettingsInForce(Answer):
    revision: int
    active_group: int
    group: int
    terminals: Tables
    """By terminal, section and setting. `GET /settings/schema` describes those of each terminal."""
    changed: Tables
    """What this group lays over the station file."""
    busbar: Values | None
    """The busbar unit's, if the station has one. `GET /settings/schema/busbar` describes them."""
    busbar_changed: Values


class Difference(Answer):
    group: int | None
    terminal: str | None
    setting: str
    old: JsonValue
    new: JsonValue


class Revision(Answer):
    revision: int
    time: Time
    who: str
    action: str
    comment: str
    changes: list[Difference]


class Item(Answer):
    id: int
    terminal: str | None
    time: Time


class Event(Item):
    type: str
    """fault, order, finding, progress, transient, record, alarm, audit or intrusion."""
    text: str
    data: dict[str, Any]


class Order(Item):
    kind: str
    poles: list[str]
    reason: str
    voltage_pu: float | None
    record: int | None


class Fault(Item):
    trip: bool
    faulted: list[str]
    operated: list[str]
    arrival: Time | None
    trip_time: Time | None
    single_ended_km: float | None
    double_ended_km: float | None
    confirmed: bool
    """The peer found the same place."""
    resistance_ohm: float | None
    locations: list[Location]
    record: int | None
    """Null until it is written, and once it is no longer kept."""
    overruled: str | None = None
    """Why the busbar unit did not give the relay's trip. `trip` is then false."""
    busbar: bool = False
    """It is on the station's busbar. Each terminal lists it."""


class Record(Item):
    start: Time
    end: Time
    samples: int
    rate_hz: int
    bytes: int


class Transient(Item):
    km: float
    size_pu: float
    tower: str | None


class Monitor(Answer):
    stretch_km: float
    counts: list[int]
    """Of each stretch, from this end."""
    transients: list[Transient]


class FaultView(Answer):
    """Times are in ms from `zero`, and distances in km from end A."""

    zero: Time
    line: dict[str, Any]
    ends: list[dict[str, Any]]
    """Each with its fault, waveforms and events."""
    lattice: dict[str, Any] | None
