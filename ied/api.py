"""The REST routes."""

from importlib.metadata import version

from fastapi import APIRouter, FastAPI

from ied.journal import Journal, Message


def create_app(journal: Journal) -> FastAPI:
    routes = APIRouter(prefix="/api/v1")

    @routes.get("/status")
    async def status() -> Message:
        """Each terminal with its stream, peer and sequences, and each link with what it dropped and why."""
        return journal.status()

    @routes.get("/faults")
    async def faults() -> list[Message]:
        """Newest first."""
        return journal.faults()

    @routes.get("/orders")
    async def orders() -> list[Message]:
        """Newest first."""
        return journal.orders()

    # FastAPI's own pages load their scripts from the internet, which a substation does not have.
    app = FastAPI(title="hvdc-ied", version=version("hvdc-ied"), docs_url=None, redoc_url=None)
    app.include_router(routes)
    return app
