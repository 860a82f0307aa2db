"""A first line file and station files, from what an engineer knows of a line. The rest gets typical values."""

import json
from collections.abc import Sequence
from typing import NamedTuple

Sequenced = tuple[float, float, float]
"""R and X in Ω/km, and B in µS/km."""

USUAL_RATE_HZ = 96_000
_TYPICAL = {
    # The aerial and the ground mode, each in Ω and km/ms: about those of the lines in config/lines.
    "dc": ((250.0, 297.5), (420.0, 260.0)),
    "ac": ((260.0, 296.0), (520.0, 262.0)),
    "cable": ((25.0, 190.0), (25.0, 190.0)),
}
_GUESSED = "  # typical: put in the line's own"


class Known(NamedTuple):
    name: str
    system: str
    rated_kv: float
    rated_ka: float
    frequency_hz: float
    sections: Sequence[tuple[str, float]]
    """The kind and the length of each, from A to B."""
    ends: Sequence[dict[str, float]]
    """The keys of A and of B."""
    surge_ohm: float | None = None
    km_per_ms: float | None = None
    sequences: tuple[Sequenced, Sequenced] | None = None
    """Positive and zero. These last three are of the overhead sections, or of the cable if there is none."""


def line_file(known: Known) -> str:
    lines = [
        "format = 1",
        f"name = {_quoted(known.name)}",
        f"system = {_quoted(known.system)}",
        f"rated_kv = {known.rated_kv:.10g}  # {'line to line, RMS' if known.system == 'ac' else 'pole to earth'}",
        f"rated_ka = {known.rated_ka:.10g}",
        f"frequency_hz = {known.frequency_hz:.10g}",
    ]
    for end, keys in zip("AB", known.ends, strict=True):
        lines += ["", f"[ends.{end}]", *(f"{key} = {value:.10g}" for key, value in keys.items())] if keys else []
    main = "overhead" if any(kind == "overhead" for kind, _ in known.sections) else "cable"
    for kind, length_km in known.sections:
        lines += ["", "[[sections]]", f"kind = {_quoted(kind)}", f"length_km = {length_km:.10g}"]
        lines += _modes(known if kind == main else known._replace(surge_ohm=None, km_per_ms=None, sequences=None), kind)
    return "\n".join(lines) + "\n"


def has_guesses(text: str) -> bool:
    return _GUESSED in text


def _modes(known: Known, kind: str) -> list[str]:
    lines = [
        f"{key} = {{ r_ohm_per_km = {r:.10g}, x_ohm_per_km = {x:.10g}, b_us_per_km = {b:.10g} }}"
        for key, (r, x, b) in zip(("positive", "zero"), known.sequences or (), strict=False)
    ]
    given = known.surge_ohm, known.km_per_ms
    if lines and given == (None, None):
        return lines
    typical, ground = _TYPICAL[kind if kind == "cable" else "ac" if known.system == "ac" else "dc"]
    aerial = [usual if own is None else own for own, usual in zip(given, typical, strict=True)]
    # A screened cable has one mode. Overhead, the ground mode keeps its usual proportion to the aerial.
    modes = {"aerial": aerial} | (
        {} if lines else {"ground": [a * g / t for a, g, t in zip(aerial, ground, typical, strict=True)]}
    )
    for key, (ohm, km_per_ms) in modes.items():
        guessed = None in given or (key == "ground" and kind != "cable")
        digits = 4 if key == "ground" and kind != "cable" else 10
        lines.append(
            f"{key} = {{ surge_ohm = {ohm:.{digits}g}, km_per_ms = {km_per_ms:.{digits}g} }}{_GUESSED * guessed}"
        )
    return lines


def station_file(end: str, ac: bool, rate_hz: int, bus: str | None, wan: str | None) -> str:
    """`bus` and `wan` are Ethernet interfaces. With none, both ends run on this host, over loopback UDP."""
    own, other = (1, 2) if end == "A" else (2, 1)

    def link(interface: str | None, port: int) -> str:
        return _quoted(f"eth:{interface}" if interface else f"udp:127.0.0.1:{port}")

    channels = ["IA", "IB", "IC", "VA", "VB", "VC"] if ac else ["IP", "IN", "VP", "VN"]
    ports, wan = 10_000 + 100 * own, wan or bus
    return f"""\
# End {end}. A link is "eth:INTERFACE" or "udp:HOST:PORT".
format = 1
name = "{end}"
data_dir = "data/{end.lower()}"
api = {{ listen = "127.0.0.1:{8080 + own}" }}
orders = {{ link = {link(bus, ports + 3)}, appid = 0x010{own} }}

[[terminals]]
name = "L1"
line = "line.toml"
end = "{end}"
publish = {{ link = {link(wan, 10_001 + 100 * other)}, appid = 0x000{own} }}
peer = {{ link = {link(wan, ports + 1)}, appid = 0x000{other} }}
plant = {{ link = {link(bus, ports + 1)}, appid = 0x020{own} }}

# As the merging unit sends them. `ied inspect LINK` shows what is on a link.
[terminals.sv]
link = {link(bus, ports)}
sv_id = "{end}_MU01"
rate_hz = {rate_hz}
channels = {json.dumps(channels)}
"""


def _quoted(text: str) -> str:
    return json.dumps(text, ensure_ascii=False)
