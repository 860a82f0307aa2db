"""Summaries of records and of SCL files."""

from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ied.scl.controls import Control

_YEAR_NS = 365 * 86_400 * 10**9


def stamp(time_ns: int | None) -> str | None:
    """RFC 3339. None for a time so early that it must count from a simulation's zero, or so late that it is wrong."""
    if time_ns is None or not _YEAR_NS < time_ns < 8000 * _YEAR_NS:
        return None
    return f"{datetime.fromtimestamp(time_ns // 10**9, UTC):%Y-%m-%dT%H:%M:%S}.{time_ns % 10**9:09d}Z"


def of_record(path: Path) -> dict[str, Any]:
    import numpy as np

    from sv_ingest.formats import read_record

    record, analog = read_record(path), []
    for channel in record.channels:
        present = channel.values[np.isfinite(channel.values)]
        least, most = (float(present.min()), float(present.max())) if len(present) else (None, None)
        analog.append(
            {"name": channel.name, "phase": channel.phase, "unit": channel.unit, "min": least, "max": most}
            | {"to_primary": channel.to_primary, "missing": int((~np.isfinite(channel.measured())).sum())}
        )
    return {
        "kind": "record",
        "format": record.form,
        "start": stamp(record.start_ns),
        "samples": record.samples,
        "duration_ms": round(1e3 * record.span_s, 6),
        "rate_hz": float(record.rate_hz),
        "evenly_sampled": record.time_s is None,
        "status_channels": record.status_channels,
        "analog": analog,
        "warnings": list(record.notes),
    }


def of_scl(path: Path) -> dict[str, Any]:
    from ied.scl.controls import controls
    from ied.scl.document import read_scl

    root = read_scl(path)
    blocks = list(controls(root))
    return {
        "kind": "scl",
        "edition": "".join(root.get(part, "") for part in ("version", "revision", "release")) or "2003",
        "ieds": [ied.get("name", "") for ied in root.iterfind("IED")],
        "sv": [
            {"sv_id": block.attributes.get("smvID", ""), **_common(block)}
            | {"rate": _integer(block.attributes.get("smpRate")), "per": block.attributes.get("smpMod", "SmpPerPeriod")}
            for block in blocks
            if block.kind == "SMV"
        ],
        "goose": [_common(block) | {"gocb_ref": block.reference} for block in blocks if block.kind == "GSE"],
        "warnings": [f"{block.reference} has no address" for block in blocks if not block.address],
    }


def _common(block: "Control") -> dict[str, Any]:
    return {
        "name": block.attributes.get("name", ""),
        "ied": block.ied,
        "appid": _integer(block.address.get("APPID"), 16),
        "mac": block.address.get("MAC-Address"),
        "vlan": _integer(block.address.get("VLAN-ID"), 16),
        "conf_rev": _integer(block.attributes.get("confRev")),
        "members": len(block.members),
    }


def _integer(text: str | None, base: int = 10) -> int | None:
    with suppress(ValueError):
        return int((text or "")[:20], base)
    return None
