"""What every request passes before a route sees it: origin, rate, token and size."""

import asyncio
import ipaddress
import re
import time
from collections import Counter
from contextlib import suppress

from pydantic_core import from_json
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from ied.service.core import Service
from ied.store.database import StorageError
from ied.store.journal import audited
from ied.store.tokens import Actor, Role

MOST_BODY_BYTES = 1 << 16
_BODY_S = 5
_UPLOAD = re.compile(r"/api/v1/faults/\d+/far-end")
_UPLOAD_BYTES, _UPLOAD_S, _MOST_UPLOADS = 22 << 20, 60, 2
"""16 MiB of files, in Base64."""
_BURST_S = 5
_MOST_CLIENTS = 4096

_HEADERS = {
    "x-content-type-options": "nosniff",
    "x-frame-options": "DENY",
    "referrer-policy": "same-origin",
    "cross-origin-resource-policy": "same-origin",
    "cache-control": "no-cache",
}


class AccessControl:
    def __init__(self, app: ASGIApp, service: Service, answers: Counter[int]) -> None:
        self._app, self._service, self._answers = app, service, answers
        self._full_at_s: dict[tuple[str, bool], float] = {}
        self._uploads = asyncio.Semaphore(_MOST_UPLOADS)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *((k.encode(), v.encode()) for k, v in _HEADERS.items())]
                self._answers[message["status"]] += 1
            await send(message)

        request, body = Request(scope, receive), []
        # The page and its scripts hold no data, and must load for a user to give a token.
        data = scope["path"].startswith(("/api/", "/metrics"))
        try:
            if data:
                _refuse_foreign_pages(request.headers)
                self._limit_rate(request)
            if data and scope["path"] != "/api/v1/health":
                body = [await self._admit(request)]
        except HTTPException as error:
            refusal = JSONResponse({"detail": error.detail}, error.status_code, error.headers)
            await refusal(scope, receive, send_with_headers)
            return

        async def replay() -> Message:
            return {"type": "http.request", "body": body.pop()} if body else await receive()

        await self._app(scope, replay, send_with_headers)

    async def _admit(self, request: Request) -> bytes:
        """Leaves who is asking in the request's state, and returns the body."""
        service, writes = self._service, request.method not in ("GET", "HEAD")
        source = f"REST {_address(request)}"
        actor = Actor("anonymous", None, source)
        try:
            request.state.actor = actor = await identify(service, request, source, writes)
            if not (writes and _UPLOAD.fullmatch(request.scope["path"])):
                return await _body(request, MOST_BODY_BYTES, _BODY_S) if writes else b""
            if self._uploads.locked():
                raise HTTPException(429, f"{_MOST_UPLOADS} uploads are under way", {"Connection": "close"})
            async with self._uploads:
                return await _body(request, _UPLOAD_BYTES, _UPLOAD_S)
        except HTTPException as error:
            if writes:
                await audit_refusal(service, request, actor, error.detail)
            raise

    def _limit_rate(self, request: Request) -> None:
        """A token bucket, kept as the time at which it is full again. Readers with no token cannot drain a user's."""
        rate, now_s = self._service.station.api.requests_per_s, time.monotonic()
        key = _address(request), "authorization" in request.headers
        full_at_s = max(self._full_at_s.get(key, now_s), now_s) + 1 / rate
        if full_at_s - now_s > _BURST_S:
            raise HTTPException(429, f"more than {rate} requests a second", {"Retry-After": "1"})
        if key not in self._full_at_s and len(self._full_at_s) >= _MOST_CLIENTS:
            del self._full_at_s[next(iter(self._full_at_s))]
        self._full_at_s[key] = full_at_s


async def identify(service: Service, request: Request, source: str, writes: bool = False) -> Actor:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    if not (scheme or writes) and service.station.api.loopback and _asked_locally(request.headers):
        return Actor("anonymous", Role.VIEWER, source)
    try:
        if scheme.lower() == "bearer" and (actor := await asyncio.to_thread(service.tokens.holder, token, source)):
            return actor
    except StorageError as error:
        raise HTTPException(503, str(error)) from None
    cause = "the token is not valid" if scheme else "this needs a token, which `ied token create` makes"
    raise HTTPException(401, cause, {"WWW-Authenticate": "Bearer"})


async def audit_refusal(service: Service, request: Request, actor: Actor, cause: str) -> None:
    entry = audited(actor, f"{request.method} {request.scope['path']}"[:100], f"refused: {cause}"[:500])
    await asyncio.to_thread(service.journal.add, entry)


def _address(request: Request) -> str:
    return request.client.host if request.client else ""


def _refuse_foreign_pages(headers: Headers) -> None:
    origin = headers.get("origin")
    foreign = origin is not None and origin.partition("://")[2] != headers.get("host")
    if foreign or headers.get("sec-fetch-site") in ("cross-site", "same-site"):
        raise HTTPException(403, "a page from another site may not use this API")


def _asked_locally(headers: Headers) -> bool:
    """A foreign name that resolves to this host makes a foreign page its own origin; a proxy hides who asks."""
    host = re.sub(r":\d+$", "", headers.get("host", "")).strip("[]").lower()
    if "forwarded" in headers or "x-forwarded-for" in headers:
        return False
    with suppress(ValueError):
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    return False


async def _body(request: Request, most_bytes: int, within_s: float) -> bytes:
    body = bytearray()
    try:
        async with asyncio.timeout(within_s):
            async for chunk in request.stream():
                body += chunk
                if len(body) > most_bytes:
                    raise HTTPException(413, f"the body is over {most_bytes >> 10} KiB", {"Connection": "close"})
        # Unlike Python's own parser, this refuses NaN, half a surrogate pair, and nesting deeper than 200.
        from_json(body or b"null", allow_inf_nan=False)
    except (TimeoutError, ClientDisconnect):
        raise HTTPException(408, f"the body did not come within {within_s} s", {"Connection": "close"}) from None
    except ValueError as error:
        raise HTTPException(400, f"the body is not JSON: {error}") from None
    return bytes(body)
