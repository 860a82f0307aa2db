"""What the routes share."""

from typing import Annotated, Any

from fastapi import Depends, Request
from fastapi.security import HTTPBearer

from ied.api.models import Problem
from ied.service.core import Service
from ied.store.tokens import Actor

_MEANINGS = {
    400: "The body is not JSON",
    401: "No valid token",
    403: "The role does not allow it, or a foreign page asked",
    404: "No such thing is known or kept",
    408: "The body came too slowly",
    409: "The state of the terminal does not allow it",
    412: "The ETag is stale",
    413: "The body is too large",
    422: "A value is not valid",
    428: "If-Match is missing",
    429: "Too many requests",
    503: "The protection process or the database does not answer",
    507: "The disk is full",
}
WRITING = 400, 408, 413

BEARER = Depends(HTTPBearer(auto_error=False, description="From `ied token create`. Reading on loopback needs none."))
"""It only describes the scheme: `AccessControl` has checked the token."""


def problems(*codes: int) -> dict[int | str, dict[str, Any]]:
    content = {"application/json": {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {code: {"description": _MEANINGS[code], "content": content} for code in codes}


UNHEALTHY: dict[int | str, dict[str, Any]] = {503: {"model": Problem, "description": "Why not"}}


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


async def _actor(request: Request) -> Actor:
    actor: Actor = request.state.actor
    return actor


Station = Annotated[Service, Depends(_service)]
Asking = Annotated[Actor, Depends(_actor)]
