"""Publishes the status, and each fault and order from storage, so that an outage of the broker loses none."""

import asyncio
import hashlib
import json
import ssl
import time
from contextlib import suppress
from urllib.parse import quote

import aiomqtt

from ied.config.station import Mqtt
from ied.files import InputError
from ied.service.core import Service
from ied.store.database import StorageError
from ied.store.journal import Filter, Json

FORMAT = 1

_TOPICS = {"fault": "faults", "order": "orders"}
_CURSOR = "mqtt_sent"
_LOOK_S = 0.05
_STATUS_S = 10
_RETRY_S = (0.5, 10)
_KEEPALIVE_S = 15


class Publisher:
    def __init__(self, settings: Mqtt, service: Service) -> None:
        self._settings, self._service = settings, service
        self._root = f"{settings.prefix}/{quote(service.station.name, safe='')}"
        # Under one id a new session ends the old at once, whose will would otherwise come later and mark us offline.
        # Every broker must take 23 letters and digits.
        self._id = settings.client_id or f"ied{hashlib.sha256(self._root.encode()).hexdigest()[:20]}"
        self._tls, self._password = _credentials(settings)
        # A broker that has just been named gets what happens from now on, not the station's whole past.
        self._sent: int = service.database.get(_CURSOR, service.last_event_id)
        self._remember()

    async def run(self) -> None:
        settings, wait_s = self._settings, _RETRY_S[0]
        port = settings.port or (8883 if self._tls else 1883)
        while True:
            client = aiomqtt.Client(
                settings.host,
                port,
                identifier=self._id,
                username=settings.username,
                password=self._password,
                tls_context=self._tls,
                keepalive=_KEEPALIVE_S,
                will=aiomqtt.Will(f"{self._root}/status", _payload({"online": False}), qos=1, retain=True),
            )
            try:
                async with client, asyncio.TaskGroup() as tasks:
                    self._service.troubles["mqtt"], wait_s = None, _RETRY_S[0]
                    tasks.create_task(self._publish(client))
                    async for _ in client.messages:  # None comes, but this raises as soon as the connection is lost.
                        pass
            except* (aiomqtt.MqttError, StorageError, UnicodeError) as errors:
                self._service.troubles["mqtt"] = f"MQTT broker {settings.host}:{port}: {errors.exceptions[0]}"
            await asyncio.sleep(wait_s)
            wait_s = min(2 * wait_s, _RETRY_S[1])

    async def _publish(self, client: aiomqtt.Client) -> None:
        service, told, told_s, seen = self._service, None, 0.0, -1
        while True:
            if seen != service.last_event_id:
                seen = service.last_event_id
                while await self._publish_events(client):
                    pass
            if (status := _summary(service.status())) != told or time.monotonic() - told_s > _STATUS_S:
                told, told_s = status, time.monotonic()
                payload = _payload({"online": True, "time": service.status()["time"], **status})
                await client.publish(f"{self._root}/status", payload, qos=1, retain=True)
            await asyncio.sleep(_LOOK_S)

    async def _publish_events(self, client: aiomqtt.Client) -> bool:
        """Whether there were any."""
        events = await asyncio.to_thread(self._service.journal.events, Filter(tuple(_TOPICS), after=self._sent))
        for event in events:
            body = {key: event[key] for key in ("id", "terminal", "time")} | event["data"]
            topic = f"{self._root}/{_TOPICS[event['type']]}/{quote(event['terminal'] or '', safe='')}".rstrip("/")
            await client.publish(topic, _payload(body), qos=1)  # It returns when the broker has acknowledged.
            self._sent = event["id"]
        if events:
            await asyncio.to_thread(self._remember)
        return bool(events)

    def _remember(self) -> None:
        with suppress(StorageError):  # The worst that follows is a repeat, which QoS 1 allows.
            self._service.database.put(_CURSOR, self._sent)


def _summary(status: Json) -> Json:
    """What changes only when something happens."""
    kept = ("name", "armed", "blocked", "reclosing_blocked", "poles")
    terminals = [{key: terminal[key] for key in kept} for terminal in status["terminals"]]
    alarms = [{key: alarm[key] for key in ("name", "text", "since")} for alarm in status["alarms"]]
    station = {key: status[key] for key in ("name", "active_group", "settings_revision")}
    return station | {"alarms": alarms, "terminals": terminals}


def _payload(body: Json) -> str:
    return json.dumps({"format": FORMAT, **body})


def _credentials(settings: Mqtt) -> tuple[ssl.SSLContext | None, str | None]:
    context = password = None
    try:
        if path := settings.password_file:
            password = path.read_text(encoding="utf-8-sig").rstrip("\r\n")
    except (OSError, UnicodeError) as error:
        raise InputError(f"mqtt.password_file: {error}") from None
    try:
        if tls := settings.tls:
            context = ssl.create_default_context(cafile=tls.ca)
            if tls.certificate:
                context.load_cert_chain(tls.certificate, tls.key, password="")
    except OSError as error:
        raise InputError(f"mqtt.tls: cannot load the certificates or the key: {error}") from None
    return context, password
