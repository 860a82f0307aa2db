"""Puts the routes, access control and the web page together."""

from collections import Counter
from importlib.metadata import version
from typing import Any

from fastapi import FastAPI, HTTPException, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse, PlainTextResponse
from fastapi_offline import FastAPIOffline
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from ied.api import far_end, history, live, models, settings
from ied.api.access import AccessControl, audit_refusal
from ied.api.common import BEARER, UNHEALTHY, problems
from ied.api.metrics import Metrics
from ied.service.core import Refusal, Service
from ied.store.database import StorageError
from ied.web.pages import add_pages


def create_app(service: Service) -> FastAPI:
    # FastAPI's own docs page loads its scripts from the internet, which a substation does not have.
    app = FastAPIOffline(
        title="hvdc-ied",
        summary="A travelling-wave protection relay for HVDC lines",
        version=version("hvdc-ied"),
        redoc_url=None,
        swagger_ui_parameters={"validatorUrl": None},
        generate_unique_id_function=lambda route: route.name,
        redirect_slashes=False,
    )
    app.state.service, app.state.streams, answers = service, set(), Counter[int]()
    app.add_middleware(AccessControl, service=service, answers=answers)
    guarded: dict[str, Any] = {"dependencies": [BEARER], "responses": problems(401, 403, 422, 429, 503)}
    for part in (live, settings, history, far_end):
        app.include_router(part.routes, prefix="/api/v1", **guarded)
    add_pages(app)

    @app.get("/api/v1/health", response_model=models.Health, responses=UNHEALTHY | problems(403, 429), tags=["station"])
    async def health() -> Any:
        """Whether both processes are running. It needs no token."""
        if not service.alive:
            raise HTTPException(503, "the protection process does not answer")
        return {"status": "ok"}

    @app.get("/metrics", response_class=PlainTextResponse, tags=["station"], **guarded)
    async def metrics() -> Response:
        """For Prometheus."""
        return Response(generate_latest(Metrics(service, answers)), media_type=CONTENT_TYPE_LATEST)

    @app.exception_handler(Refusal)
    async def refused(_: Request, error: Refusal) -> Response:
        return JSONResponse({"detail": str(error)}, error.why)

    @app.exception_handler(StorageError)
    async def unreadable(_: Request, error: StorageError) -> Response:
        return JSONResponse({"detail": str(error)}, 503)

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        first = error.errors()[0]
        cause = f"{'.'.join(map(str, first['loc']))[:200]}: {first['msg']}"
        if isinstance(error.body, bytes):
            cause = "send the body as Content-Type: application/json"
        if request.method != "GET":
            await audit_refusal(service, request, request.state.actor, cause)
        return JSONResponse({"detail": cause}, 422)

    return app
