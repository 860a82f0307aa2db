"""Follows a station's events over REST:  python examples/follow_events.py http://127.0.0.1:8081 [AFTER_ID]

With AFTER_ID it begins after that event, so 0 gives all that the station has. Away from loopback, put a token in
IED_TOKEN. It needs only the standard library.
"""

import json
import os
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

SILENCE_S = 30
"""A station sends something every 10 s."""


def follow(url: str, after: str | None) -> Iterator[dict[str, Any]]:
    """When the connection breaks, it goes on from the last event that it had."""
    headers = {"Authorization": f"Bearer {token}"} if (token := os.environ.get("IED_TOKEN")) else {}
    while True:
        request = Request(f"{url}/api/v1/events/stream" + (f"?after={after}" if after else ""), headers=headers)
        try:
            with urlopen(request, timeout=SILENCE_S) as stream:
                for line in stream:
                    if line.startswith(b"data:") and line.endswith(b"\n"):
                        event = json.loads(line.removeprefix(b"data:"))
                        after = str(event["id"])
                        yield event
        except HTTPError as refusal:
            sys.exit(f"{url}: {refusal.code} {refusal.read().decode(errors='replace')}")
        except (OSError, HTTPException) as error:
            print(f"{url}: {error}; trying again", file=sys.stderr)
        time.sleep(1)


if __name__ == "__main__":
    if len(sys.argv) not in (2, 3):
        sys.exit(__doc__)
    with suppress(KeyboardInterrupt):
        for event in follow(sys.argv[1].rstrip("/"), sys.argv[2] if len(sys.argv) > 2 else None):
            print(event["id"], event["time"], event["terminal"] or "-", event["type"], event["text"], flush=True)
