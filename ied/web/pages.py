"""Serves the page. Every asset comes from the station."""

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from ied.web.assets import PLOTLY, STATIC

# Plotly writes its styles inline.
_POLICY = "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data: blob:; frame-ancestors 'none'"


def add_pages(app: FastAPI) -> None:
    @app.get("/", include_in_schema=False)
    async def page() -> FileResponse:
        return FileResponse(STATIC / "index.html", headers={"Content-Security-Policy": _POLICY})

    @app.get("/static/plotly.js", include_in_schema=False)
    async def plotly() -> FileResponse:
        return FileResponse(PLOTLY)

    app.mount("/static", StaticFiles(directory=STATIC))
