"""Routes for what has happened: faults, orders, events and records."""

import asyncio
import csv
import io
import json
import time
import zipfile
from collections.abc import AsyncIterator
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Literal

from fastapi import APIRouter, Header, Path, Query, Request, Response
from fastapi.responses import JSONResponse, StreamingResponse
from pydantic import AwareDatetime, BaseModel, ConfigDict, Field
from starlette.exceptions import HTTPException

from ied.api import models
from ied.api.access import identify
from ied.api.common import Asking, Station, problems
from ied.api.models import MOST_ID, Key
from ied.store.database import file_name, nanoseconds
from ied.store.journal import Filter, Json
from ied.store.records import SUFFIXES
from ied.web.view import End, fault_view
from logic.location.monitor import count_along
from sv_ingest.records.comtrade import read_comtrade
from sv_ingest.records.record import RecordError
from sv_ingest.text import no_formula

routes = APIRouter(tags=["history"])

MOST_ITEMS = 10_000
MOST_STREAMS = 32
_LOOK_S = 0.05
_KEEP_ALIVE_S = 10
_AROUND_NS = 100_000_000, 2_000_000_000
"""Before and after a fault that has no record."""

Id = Annotated[int, Path(ge=1, le=MOST_ID)]
_NEXT = {"description": 'The next page, as rel="next", if this one is full', "schema": {"type": "string"}}
_LIST: dict[int | str, dict[str, Any]] = {200: {"content": {"text/csv": {}}, "headers": {"Link": _NEXT}}}


class Page(BaseModel):
    model_config = ConfigDict(extra="forbid", use_attribute_docstrings=True)

    terminal: Key | None = None
    since: AwareDatetime | None = None
    until: AwareDatetime | None = None
    before: int | None = Field(None, ge=1, le=MOST_ID)
    """An id."""
    after: int | None = Field(None, ge=0, le=MOST_ID)
    """An id. The oldest then come first."""
    limit: int = Field(100, ge=1, le=MOST_ITEMS)
    format: Literal["json", "csv"] = "json"

    def filter(self, *types: str) -> Filter:
        return Filter(types, self.terminal, _ns(self.since), _ns(self.until, 999), self.before, self.after, self.limit)


class EventPage(Page):
    type: list[Key] = Field([], max_length=16)
    """May be given more than once."""


@routes.get("/faults", response_model=list[models.Fault], responses=_LIST)
def faults(request: Request, service: Station, page: Annotated[Page, Query()]) -> Response:
    """Newest first."""
    return _paged(request, page, service.journal.listed("faults", page.filter()), models.Fault)


@routes.get("/faults/{id}", response_model=models.Fault, responses=problems(404))
def fault(service: Station, id: Id) -> Json:
    """All that is known of it so far."""
    return _found(service.journal.one("faults", id))


@routes.get("/faults/{id}/view", response_model=models.FaultView, responses=problems(404))
def view(service: Station, id: Id) -> JSONResponse:
    """What the web page draws: waveforms, lattice, location and timeline."""
    found = fault(service, id)
    terminal, line, _ = service.bay(found["terminal"])
    block, time_ns = None, nanoseconds(found["time"])
    since_ns, until_ns = time_ns - _AROUND_NS[0], time_ns + _AROUND_NS[1]
    try:
        if found["record"]:
            block = read_comtrade(service.shelf.path(found["record"])).block(line.channels)
            since_ns, until_ns = int(block.time_ns[0]), int(block.time_ns[-1])
    except RecordError:
        found["record"] = None
    wanted = Filter(("finding", "order", "progress"), terminal.name, since_ns, until_ns, after=0, limit=1000)
    return JSONResponse(fault_view(line, [End(terminal.end, found, block, service.journal.events(wanted))]))


@routes.get("/orders", response_model=list[models.Order], responses=_LIST)
def orders(request: Request, service: Station, page: Annotated[Page, Query()]) -> Response:
    """Newest first."""
    return _paged(request, page, service.journal.listed("events", page.filter("order")), models.Order)


@routes.get("/events", response_model=list[models.Event], responses=_LIST)
def events(request: Request, service: Station, page: Annotated[EventPage, Query()]) -> Response:
    """The sequence of events, newest first. `type=audit` is the audit trail."""
    return _paged(request, page, service.journal.events(page.filter(*page.type)), models.Event)


@routes.get("/events/stream", response_class=StreamingResponse, responses={200: {"content": {"text/event-stream": {}}}})
async def stream(
    request: Request,
    service: Station,
    actor: Asking,
    type: Annotated[list[Key] | None, Query(max_length=16)] = None,
    terminal: Key | None = None,
    after: Annotated[int | None, Query(ge=0, le=MOST_ID, description="An id; by default the latest")] = None,
    last_event_id: Annotated[int | None, Header(ge=0, le=MOST_ID, description="Takes the place of `after`")] = None,
    follow: Annotated[bool, Query(description="False ends the stream when it has caught up")] = True,
) -> StreamingResponse:
    """Server-sent events, each named by its type, with the same JSON as in `/events`."""
    streams: set[object] = request.app.state.streams
    if len(streams) >= MOST_STREAMS:
        raise HTTPException(429, f"{MOST_STREAMS} streams are open already")
    start = next((given for given in (last_event_id, after) if given is not None), None)
    if start is None:
        start = await asyncio.to_thread(lambda: service.journal.last_id)

    async def lines(sent: int) -> AsyncIterator[str]:
        streams.add(request.state)
        try:
            while True:
                seen, deadline_s = service.last_event_id, time.monotonic() + _KEEP_ALIVE_S
                batch = await asyncio.to_thread(service.journal.events, Filter(type or (), terminal, after=sent))
                await identify(service, request, actor.source)
                yield "".join(f"id: {e['id']}\nevent: {e['type']}\ndata: {json.dumps(e)}\n\n" for e in batch) or ":\n\n"
                sent = batch[-1]["id"] if batch else sent
                if not (batch or follow):
                    return
                while not batch and seen == service.last_event_id and time.monotonic() < deadline_s:
                    await asyncio.sleep(_LOOK_S)
        except HTTPException:
            return  # The token has been revoked.
        finally:
            streams.discard(request.state)

    return StreamingResponse(lines(start), media_type="text/event-stream")


@routes.get("/records", response_model=list[models.Record], responses=_LIST)
def records(request: Request, service: Station, page: Annotated[Page, Query()]) -> Response:
    """Newest first. `time` is that of the trigger."""
    return _paged(request, page, service.journal.listed("records", page.filter()), models.Record)


@routes.get(
    "/records/{id}", response_class=Response, responses={200: {"content": {"application/zip": {}}}} | problems(404)
)
def record(service: Station, id: Id) -> Response:
    """A zip file of the COMTRADE 2013 record and the settings that were in force."""
    terminal = _found(service.journal.one("records", id))["terminal"]
    name, packed = f"{file_name(service.station.name)}-{file_name(terminal)}-{id:06d}", io.BytesIO()
    try:
        with zipfile.ZipFile(packed, "w", strict_timestamps=False) as archive:
            for suffix in SUFFIXES:
                archive.write(service.shelf.path(id).with_suffix(suffix), name + suffix)
    except OSError as error:
        raise HTTPException(404, f"the files of record {id} cannot be read: {error.strerror}") from None
    return Response(packed.getvalue(), media_type="application/zip", headers=_attached(f"{name}.zip"))


@routes.get("/monitor", response_model=models.Monitor, responses=problems(404))
def monitor(
    service: Station,
    terminal: Key | None = None,
    since: AwareDatetime | None = None,
    stretch_km: Annotated[float | None, Query(ge=0.1, le=1e6, description="By default 1/100 of the line")] = None,
) -> Any:
    """The latest 10,000 events on the line that did not trip, and their count along it."""
    bay = service.bay(terminal)
    length_km = bay.line.length_km
    stretch_km = max(stretch_km or length_km / 100, length_km / MOST_ITEMS)
    found = service.journal.listed("events", Filter(["transient"], bay.terminal.name, _ns(since), limit=MOST_ITEMS))
    counts = count_along(length_km, [each["km"] for each in found], stretch_km)
    return {"stretch_km": stretch_km, "counts": counts, "transients": found}


def _found(item: Json | None) -> Json:
    if item is None:
        raise HTTPException(404, "nothing with this id is kept")
    return item


def _ns(moment: datetime | None, within_ns: int = 0) -> int | None:
    """A datetime ends at microseconds, so a bound takes in the whole of its own."""
    if moment is None:
        return None
    micros = (moment - datetime.fromtimestamp(0, UTC)) // timedelta(microseconds=1)
    return min(max(micros * 1000 + within_ns, -1), 2**63 - 1)


def _attached(name: str) -> dict[str, str]:
    return {"Content-Disposition": f'attachment; filename="{name}"'}


def _paged(request: Request, page: Page, items: list[Json], model: type[BaseModel]) -> Response:
    headers = {}
    if len(items) == page.limit:
        following = request.url.include_query_params(**{"before" if page.after is None else "after": items[-1]["id"]})
        headers["Link"] = f'<{following.path}?{following.query}>; rel="next"'
    if page.format == "json":
        return JSONResponse(items, headers=headers)
    text, columns = io.StringIO(), list(dict.fromkeys([*model.model_fields, *(key for item in items for key in item)]))
    csv.writer(text).writerows([columns, *([_cell(item.get(column)) for column in columns] for item in items)])
    # Without the mark, spreadsheets read UTF-8 as the local code page.
    headers |= _attached(f"{model.__name__.lower()}s.csv")
    return Response(f"\ufeff{text.getvalue()}", media_type="text/csv", headers=headers)


def _cell(value: Any) -> Any:
    if isinstance(value, list) and all(isinstance(each, str) for each in value):
        value = " ".join(value)
    if isinstance(value, list | dict | bool):
        return json.dumps(value, ensure_ascii=False)
    return no_formula(value) if isinstance(value, str) else value
