"""Routes for the settings."""

from typing import Annotated, Any

from fastapi import APIRouter, Depends, Header, HTTPException, Query, Request
from fastapi.responses import JSONResponse

from ied.api import models
from ied.api.access import audit_refusal
from ied.api.common import WRITING, Asking, Station, problems
from ied.api.schema import schema_of
from ied.store.settings import GROUPS, KEPT_REVISIONS
from logic.busbar.settings import BusbarSettings

routes = APIRouter(prefix="/settings", tags=["settings"])

_TAGGED: dict[int | str, dict[str, Any]] = {
    200: {"headers": {"ETag": {"description": "To quote in If-Match", "schema": {"type": "string"}}}}
}
_CHANGING = _TAGGED | problems(*WRITING, 404, 412, 428, 507)


async def _quoted(
    request: Request,
    service: Station,
    actor: Asking,
    if_match: Annotated[str | None, Header(description="The ETag of the settings that were read, or *")] = None,
) -> str:
    if if_match is None:
        await audit_refusal(service, request, actor, cause := "give the ETag of GET /settings in If-Match")
        raise HTTPException(428, cause)
    return if_match


Quoted = Annotated[str, Depends(_quoted)]


@routes.get("", response_model=models.SettingsInForce, responses=_TAGGED)
def read_settings(service: Station, group: Annotated[int | None, Query(ge=1, le=GROUPS)] = None) -> JSONResponse:
    """The settings in force, or those of another group."""
    body, etag = service.settings(group)
    return JSONResponse(body, headers={"ETag": etag})


@routes.patch("", response_model=models.SettingsInForce, responses=_CHANGING)
def change_settings(body: models.SettingsPatch, etag: Quoted, service: Station, actor: Asking) -> JSONResponse:
    """Needs the engineer role. All of the change is stored and put in force, or none."""
    service.change(actor, etag, body.terminals, body.group, body.active_group, body.comment, body.busbar)
    return read_settings(service, body.group)


@routes.post("/validate", response_model=list[models.Difference], responses=problems(*WRITING, 404))
def validate_settings(body: models.SettingsPatch, service: Station, actor: Asking) -> Any:
    """What the same body would change. Nothing is stored."""
    return service.validate(actor, body.terminals, body.group, body.active_group, body.busbar)


@routes.post("/rollback", response_model=models.SettingsInForce, responses=_CHANGING)
def roll_back(body: models.RollBack, etag: Quoted, service: Station, actor: Asking) -> JSONResponse:
    """Needs the engineer role. Makes a new revision that equals an earlier one."""
    service.roll_back(actor, etag, body.revision, body.comment)
    return read_settings(service)


@routes.get("/history", response_model=list[models.Revision])
def settings_history(
    service: Station,
    before: Annotated[int | None, Query(ge=1, le=models.MOST_ID, description="A revision")] = None,
    limit: Annotated[int, Query(ge=1, le=KEPT_REVISIONS)] = 100,
) -> Any:
    """Who changed what and when, newest first."""
    return service.book.history(before, limit)


@routes.get("/schema", responses=problems(404))
def settings_schema(service: Station, terminal: Annotated[str | None, Query(max_length=64)] = None) -> dict[str, Any]:
    """The JSON Schema of one terminal's settings, with their ranges and meanings. With none named, it fits them all."""
    bays = service.book.bays if terminal is None else [service.bay(terminal)]
    return schema_of([type(bay.settings) for bay in bays])


@routes.get("/schema/busbar", responses=problems(404))
def busbar_settings_schema(service: Station) -> dict[str, Any]:
    """The JSON Schema of the busbar unit's settings."""
    if not service.station.busbar:
        raise HTTPException(404, "this station has no busbar unit")
    return BusbarSettings.model_json_schema()
