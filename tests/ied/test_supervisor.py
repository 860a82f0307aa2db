import asyncio
import json
import socket
import time

import httpx

from ied.api import create_app
from ied.journal import Journal
from ied.supervisor import follow


async def test_a_silent_protection_process_is_not_reported_as_armed():
    inner, outer = socket.socketpair(socket.AF_UNIX, socket.SOCK_SEQPACKET)
    journal, ready = Journal(), asyncio.Event()
    reader = asyncio.create_task(follow(outer, journal, ready))
    async with httpx.AsyncClient(transport=httpx.ASGITransport(create_app(journal)), base_url="http://x") as client:
        for age_s, armed in ((0, True), (60, False)):
            ready.clear()
            body = {"monotonic_s": time.monotonic() - age_s, "terminals": [{"name": "L1", "armed": True}]}
            inner.send(json.dumps({"kind": "Status", "terminal": None, "body": body}).encode())
            await asyncio.wait_for(ready.wait(), 10)
            assert (await client.get("/api/v1/status")).json()["terminals"][0]["armed"] is armed
    inner.close()
    await reader
    outer.close()
