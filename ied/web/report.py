"""`ied analyze --report`: the page's view of a fault, with everything that it needs in one file."""

import json
from pathlib import Path

from ied.files import InputError
from ied.live.channel import plain
from ied.offline.playing import Played, PlayedEnd
from ied.store.database import rfc3339
from ied.store.journal import from_engine
from ied.web.assets import PLOTLY, STATIC
from ied.web.view import End, fault_view
from logic.events import Fault, Finding, Order, Progress
from logic.line.model import EndName

_PAGE = """<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="generator" content="hvdc-ied report, format 1"><link rel="icon" href="data:,">
<title>Fault report</title><style>{style}</style></head>
<body class="report"><main id="main"></main>
<script type="application/json" id="view">{view}</script>
{scripts}
<script>showFault(document.getElementById("main"), JSON.parse(document.getElementById("view").textContent))</script>
</body></html>
"""


def write_report(path: Path, played: Played) -> None:
    view = fault_view(played.line, [_end(name, end) for name, end in played.ends.items()])
    scripts = (PLOTLY, *(STATIC / f"{name}.js" for name in ("common", "fault")))
    page = _PAGE.format(
        style=(STATIC / "style.css").read_text(encoding="utf-8"),
        view=json.dumps(view | {"warnings": played.warnings}).replace("<", "\\u003c"),
        scripts="\n".join(f"<script>{script.read_text(encoding='utf-8')}</script>" for script in scripts),
    )
    try:
        path.write_text(page, encoding="utf-8")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None


def _end(name: EndName, played: PlayedEnd) -> End:
    """As a station would have stored it."""
    faults, events = {}, []
    for event in played.events:
        if isinstance(event, Fault | Finding | Order | Progress):
            time_ns = (event.trip_ns or played.start_ns) if isinstance(event, Fault) else event.time_ns
            where = {"terminal": name, "time_ns": time_ns, "serial": None}
            entry = from_engine({"type": type(event).__name__, "body": json.loads(plain(event)), **where})
            if isinstance(event, Fault):
                faults[event.number] = {"time": rfc3339(time_ns), **entry.body}
            else:
                events.append({"time": rfc3339(time_ns), "type": entry.type, "text": entry.text, "data": entry.body})
    return End(name, min(faults.values(), key=lambda fault: not fault["trip"], default=None), played.block, events)
