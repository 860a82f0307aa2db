"""The `inspect` command."""

import json
from contextlib import suppress
from pathlib import Path
from typing import Annotated, Any

import typer

from sv_ingest.text import decode

_SCL_SUFFIXES = (".scd", ".icd", ".cid", ".iid", ".ssd", ".sed", ".scl", ".xml")


def inspect(
    source: Annotated[
        str,
        typer.Argument(metavar="FILE|LINK", help="A record, a capture, an SCL file, eth:INTERFACE or udp:HOST:PORT."),
    ],
    seconds: Annotated[float, typer.Option(help="How long to listen to a link, up to 30.")] = 2.0,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON.")] = False,
) -> None:
    """Summarise a record, a capture or an SCL file, or show what is on a link now."""
    summary = summarise(source, seconds)
    if as_json:
        print(json.dumps(summary, allow_nan=False))
    else:
        from ied.commands.inspect.text import show

        show(summary)


def summarise(source: str, seconds: float = 2.0) -> dict[str, Any]:
    from process_bus.pcap import is_capture

    path = Path(source)
    if source.startswith(("eth:", "udp:")):
        from ied.commands.inspect.traffic import of_link

        return of_link(source, seconds)
    if is_capture(path):
        from ied.commands.inspect.traffic import of_capture

        return of_capture(path)
    from ied.commands.inspect.documents import of_record, of_scl
    from sv_ingest.records import foreign

    scl = path.suffix.lower() in _SCL_SUFFIXES or (_is_xml(path) and not foreign.by_name(path))
    return of_scl(path) if scl and not foreign.by_content(path) else of_record(path)


def _is_xml(path: Path) -> bool:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return decode(file.read(256))[0].lstrip().startswith(("<?xml", "<SCL", "<!--"))
    return False
