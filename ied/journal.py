"""What the supervisory process knows: the latest status, and the faults and orders so far."""

import time
from collections import deque
from datetime import UTC, datetime
from typing import Any

KEPT = 1000
"""Faults and orders, each."""
_STALE_S = 2

Message = dict[str, Any]


def rfc3339(time_ns: int | None) -> str | None:
    if time_ns is None:
        return None
    seconds, fraction = divmod(time_ns, 10**9)
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%dT%H:%M:%S}.{fraction:09d}Z"


class Journal:
    def __init__(self) -> None:
        self._status: Message = {}
        self._faults: dict[tuple[int, str, int], Message] = {}
        self._orders: deque[Message] = deque(maxlen=KEPT)

    @property
    def ready(self) -> bool:
        return bool(self._status)

    def take(self, message: Message) -> None:
        """Takes one message of the protection process."""
        body = message["body"]
        match message["kind"]:
            case "Status":
                self._status = body
            case "Order":
                self._orders.appendleft({"terminal": message["terminal"], "time": rfc3339(body.pop("time_ns")), **body})
            case "Fault":
                self._faults[message["run"], message["terminal"], body["number"]] = {
                    "terminal": message["terminal"],
                    "trip": body["trip_ns"] is not None,
                    "faulted": body["faulted"],
                    "operated": body["operated"],
                    "arrival": rfc3339(body["arrival_ns"]),
                    "trip_time": rfc3339(body["trip_ns"]),
                    "single_ended_km": None,
                    "double_ended_km": body["double_ended_km"],
                    "confirmed": body["confirmed"],
                }
                if len(self._faults) > KEPT:
                    del self._faults[next(iter(self._faults))]

    def status(self) -> Message:
        status = dict(self._status)
        if time.monotonic() - status.pop("monotonic_s") > _STALE_S:
            silent = {"armed": False, "blocked": "the protection process does not answer"}
            status["terminals"] = [terminal | silent for terminal in status["terminals"]]
        return status

    def faults(self) -> list[Message]:
        return list(reversed(self._faults.values()))

    def orders(self) -> list[Message]:
        return list(self._orders)
