"""The route that reads the far end's record of a fault."""

import base64
import threading

from fastapi import APIRouter, HTTPException
from fastapi.responses import JSONResponse
from pydantic import Field

from ied.api import models
from ied.api.common import WRITING, Station, problems
from ied.api.history import Id, fault
from ied.files import InputError
from ied.web.far_end import MOST_BYTES, MOST_FILES, far_waves
from logic.line.model import EndName, other_end

routes = APIRouter(tags=["history"])
_reading = threading.Lock()


class Upload(models.Request):
    files: dict[str, str] = Field(min_length=1, max_length=MOST_FILES)
    """By name, in Base64: one record's, or a zip file of them, and perhaps a map file. 16 MiB in all."""
    map: str = Field("", max_length=2000)
    """As --map takes it."""
    stream: models.Text = ""
    """Of a capture that has several."""


class FarEnd(models.Answer):
    end: EndName
    waves: dict[str, dict[str, list[float | None]]]
    """As in the view of the fault, and on its time axis."""
    warnings: list[str]


@routes.post("/faults/{id}/far-end", response_model=FarEnd, responses=problems(*WRITING, 404, 507))
def far_end(body: Upload, service: Station, id: Id) -> JSONResponse:
    """The waveforms in a record of the far end, to draw beside this end's. It needs a token, and keeps nothing."""
    found = fault(service, id)
    terminal, line, _ = service.bay(found["terminal"])
    try:
        files = {name: base64.b64decode(text, validate=True) for name, text in body.files.items()}
    except ValueError as error:
        raise HTTPException(422, f"files: not Base64: {error}") from None
    if sum(map(len, files.values())) > MOST_BYTES:
        raise HTTPException(413, f"the files are over {MOST_BYTES >> 20} MiB")
    if not _reading.acquire(blocking=False):
        raise HTTPException(429, "another record is being read", {"Retry-After": "5"})
    try:
        time = found["arrival"] or found["time"]
        return JSONResponse(far_waves(line, other_end(terminal.end), time, files, body.map, body.stream))
    except InputError as error:
        raise HTTPException(422, str(error)) from None
    except OSError as error:
        raise HTTPException(507, f"the files could not be written to a temporary folder: {error.strerror}") from None
    finally:
        _reading.release()
