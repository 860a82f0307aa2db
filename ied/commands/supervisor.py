"""The supervisory process: follows the protection process, and serves REST, the web page, MQTT and MMS."""

import asyncio
import logging
import os
import signal
import socket
import threading

import uvicorn

from ied.api.app import create_app
from ied.config.station import Bay, Station
from ied.files import InputError
from ied.live.channel import Endpoint
from ied.service.core import Service
from ied.service.mqtt import Publisher
from ied.service.slow_clients import impatient

log = logging.getLogger("ied")

_FOLLOW_S = 0.1
_NICE = 10
_MOST_CONNECTIONS = 256


def serve(station: Station, bays: tuple[Bay, ...], endpoint: Endpoint, listener: socket.socket) -> None:
    service, tls = Service(station, bays, endpoint), station.api.tls
    publisher = Publisher(station.mqtt, service) if station.mqtt else None
    config = uvicorn.Config(
        create_app(service),
        log_level="warning",
        lifespan="off",
        http=impatient(lambda: service.mishap("api", "a client of the API stalled, and was cut off")),
        ws="none",
        proxy_headers=False,
        server_header=False,
        limit_concurrency=_MOST_CONNECTIONS,
        timeout_graceful_shutdown=1,
        ssl_certfile=tls.certificate if tls else None,
        ssl_keyfile=tls.key if tls else None,
    )
    try:
        config.load()
    except OSError as error:
        raise InputError(f"api.tls: cannot load the certificate or its key: {error}") from None
    if not (tls or station.api.loopback):
        log.warning("api.tls is not set, so tokens cross the network in the clear")
    os.nice(_NICE)
    # The port opens only after this, so that an answer means that the station is receiving.
    while not service.alive:
        service.follow(_FOLLOW_S)
    if station.mms:
        from ied.mms.gateway import Gateway

        Gateway(service, station.mms).start()
    log.info("station %s is ready: %s/", station.name, station.api.url)
    asyncio.run(_run(service, publisher, uvicorn.Server(config), listener))


async def _run(service: Service, publisher: Publisher | None, server: uvicorn.Server, listener: socket.socket) -> None:
    stopping = threading.Event()

    def follow() -> None:
        while not stopping.is_set():
            service.follow(_FOLLOW_S)
        service.follow(0, stopping=True)

    # uvicorn raises the signal again when it has stopped, and there is a record to finish first.
    signal.signal(signal.SIGTERM, lambda *_: setattr(server, "should_exit", True))
    try:
        async with asyncio.TaskGroup() as tasks:
            follower = tasks.create_task(asyncio.to_thread(follow))
            if publisher:
                tasks.create_task(publisher.run())
            await server.serve([listener])
            stopping.set()
            await follower
            os._exit(0)  # With no goodbye to the broker, which therefore publishes the last will.
    finally:
        stopping.set()
