"""`ied token` and `ied health`, which run on the station's own host."""

import os
import ssl
from collections.abc import Iterator
from contextlib import closing, contextmanager
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from pathlib import Path
from urllib.parse import urlsplit

from ied.config.station import read_station
from ied.files import InputError
from ied.store.database import Database, StorageError
from ied.store.journal import Journal, audited
from ied.store.tokens import Actor, Role, Tokens


def create_token(path: Path, name: str, role: str) -> str:
    if role not in list(Role):
        raise InputError(f"--role is one of {', '.join(Role)}, not {role!r}")
    with _audited(path, f"create the {role} token {name!r}") as tokens:
        return tokens.create(name, Role(role))


def revoke_token(path: Path, name: str) -> None:
    with _audited(path, f"revoke the token {name!r}") as tokens:
        tokens.revoke(name)


def list_tokens(path: Path) -> list[str]:
    with closing(Database(read_station(path))) as database:
        if database.unusable:
            raise InputError(database.unusable)
        return [f"{created}  {role:<9} {name}" for name, role, created in Tokens(database).listed()]


@contextmanager
def _audited(path: Path, action: str) -> Iterator[Tokens]:
    station = read_station(path)
    actor = Actor(f"uid {os.getuid()}", Role.ENGINEER, "command line")
    try:
        with closing(Database(station)) as database, database.transaction():
            yield Tokens(database)
            Journal(database, station.storage.events).store(audited(actor, action, "done"))
    except StorageError as error:
        raise InputError(str(error)) from None


def unhealthy(path: Path) -> str | None:
    """Why the station is not running, if it is not."""
    api = read_station(path).api
    place = urlsplit(api.url).netloc
    # It sends no secret, and the certificate is not for the loopback address.
    unchecked = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    unchecked.check_hostname, unchecked.verify_mode = False, ssl.CERT_NONE
    connection = HTTPSConnection(place, timeout=5, context=unchecked) if api.tls else HTTPConnection(place, timeout=5)
    try:
        with closing(connection):
            connection.request("GET", "/api/v1/health")
            answer = connection.getresponse()
            return None if answer.status == 200 else f"{api.url}: {answer.read(200).decode(errors='replace')}"
    except (OSError, HTTPException) as error:
        return f"{api.url}: {error}"
