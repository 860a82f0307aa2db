"""Routes for the state of the station, and for commands."""

from typing import Any

from fastapi import APIRouter, HTTPException
from fastapi.responses import JSONResponse

from ied.api import models
from ied.api.common import UNHEALTHY, WRITING, Asking, Station, problems

routes = APIRouter(tags=["station"])


@routes.get("/status", response_model=models.Status)
async def status(service: Station) -> JSONResponse:
    """Each terminal with its stream, peer, clock, elements and sequences; each link; the alarms."""
    return JSONResponse(service.status())


@routes.get("/ready", response_model=models.Health, responses=UNHEALTHY)
async def ready(service: Station) -> Any:
    """Whether every terminal is armed."""
    if idle := [f"{t['name']}: {t['blocked']}" for t in service.status()["terminals"] if not t["armed"]]:
        raise HTTPException(503, "; ".join(idle))
    return {"status": "ok"}


@routes.get("/terminals", response_model=list[models.TerminalLine])
async def terminals(service: Station) -> Any:
    """The line that each terminal protects."""
    return [
        {"name": terminal.name, "end": terminal.end, "line": line}
        | {"length_km": line.length_km, "conductors": line.conductors, "channels": line.channels}
        for terminal, line, _ in service.book.bays
    ]


@routes.get("/whoami", response_model=models.Identity)
async def whoami(actor: Asking) -> Any:
    """The name and the role of the token."""
    return {"name": actor.name, "role": actor.role}


@routes.post("/commands", status_code=204, responses=problems(*WRITING, 404, 409, 507))
def command(body: models.CommandRequest, service: Station, actor: Asking) -> None:
    """Needs the operator role. When it answers, the relay has obeyed and its GOOSE is out."""
    service.command(actor, body.command, body.terminal, tuple(body.poles) if body.poles else None, body.reason)


@routes.post("/mode", status_code=204, responses=problems(*WRITING, 404, 409, 507))
def mode(body: models.ModeRequest, service: Station, actor: Asking) -> None:
    """Needs the engineer role. Sets Mod, LPHD.Sim or both, to test the station in place."""
    if body.mod is None and body.sim is None:
        raise HTTPException(422, "give mod, sim or both")
    service.set_mode(actor, body.terminal, body.mod, body.sim, body.reason)
