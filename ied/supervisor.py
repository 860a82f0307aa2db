"""The supervisory process: takes the protection process's messages, logs them and serves the API."""

import asyncio
import json
import logging
import socket

import uvicorn

from ied.api import create_app
from ied.journal import Journal, Message
from ied.station import Station

log = logging.getLogger("ied")

_MOST_BYTES = 1 << 18


def serve(station: Station, channel: socket.socket, listener: socket.socket) -> None:
    asyncio.run(_serve(station, channel, listener))


async def _serve(station: Station, channel: socket.socket, listener: socket.socket) -> None:
    journal, ready = Journal(), asyncio.Event()
    config = uvicorn.Config(create_app(journal), log_level="warning", lifespan="off", timeout_graceful_shutdown=1)
    async with asyncio.TaskGroup() as tasks:
        reader = tasks.create_task(follow(channel, journal, ready))
        # The port opens only now, so that an answer means that the station is receiving.
        await ready.wait()
        log.info("station %s is ready: http://%s/api/v1/status", station.name, station.api.listen)
        await uvicorn.Server(config).serve([listener])
        reader.cancel()


async def follow(channel: socket.socket, journal: Journal, ready: asyncio.Event) -> None:
    channel.setblocking(False)
    while data := await asyncio.get_running_loop().sock_recv(channel, _MOST_BYTES):
        message = json.loads(data)
        _log(message)
        journal.take(message)
        if journal.ready:
            ready.set()


def _log(message: Message) -> None:
    terminal, body = message["terminal"], message["body"]
    if message["kind"] == "Order":
        log.warning("%s: %s %s (%s)", terminal, body["kind"].upper(), " ".join(body["poles"]), body["reason"])
    elif message["kind"] == "Progress":
        log.info("%s: %s pole is %s: %s", terminal, body["pole"], body["state"], body["why"])
    elif message["kind"] == "Finding":
        values = "".join(f" {name}={value:.6g}" for name, value in body["values"].items())
        log.info("%s: %s %s: %s%s", terminal, body["element"], body["outcome"], body["why"], values)
