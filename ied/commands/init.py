"""`ied init`: a line file and both station files, from options or from answers."""

import math
import os
import re
import shlex
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from ied.config.starter import USUAL_RATE_HZ, Known, Sequenced, has_guesses, line_file, station_file
from ied.files import InputError, read_line

Answer = TypeVar("Answer")
_SYSTEMS = "lcc-bipole", "vsc-monopole", "vsc-bipole", "ac"


def _text(help_: str, metavar: str) -> Any:
    return typer.Option(help=help_, metavar=metavar, show_default=False)


def init(
    folder: Annotated[Path, typer.Argument(metavar="[FOLDER]", help="For line.toml, a.toml and b.toml.")] = Path(),
    system: Annotated[str | None, _text(", ".join(_SYSTEMS), "SYSTEM")] = None,
    rated_kv: Annotated[str | None, _text("Pole to earth; on AC, line to line.", "KV")] = None,
    rated_ka: Annotated[str | None, _text("Of the line.", "KA")] = None,
    length_km: Annotated[str | None, _text("As in 900, 'cable 200' or '120, cable 30' from A to B.", "KM")] = None,
    reactor_mh: Annotated[str | None, _text("DC: at both ends, or as in '290, 150' at A and B.", "MH")] = None,
    filter_uf: Annotated[str | None, _text("DC: the least filter capacitance of a pole, likewise.", "UF")] = None,
    shunt_mvar: Annotated[str | None, _text("AC: line reactors, likewise.", "MVAR")] = None,
    positive: Annotated[str | None, _text("AC: positive sequence, in Ω/km and µS/km.", "R,X,B")] = None,
    zero: Annotated[str | None, _text("AC: zero sequence.", "R,X,B")] = None,
    surge_ohm: Annotated[str | None, _text("Of the aerial mode; typical if left out.", "OHM")] = None,
    km_per_ms: Annotated[str | None, _text("Its velocity; typical if left out.", "V")] = None,
    frequency_hz: Annotated[str | None, _text("Of the AC system: 50 by default.", "HZ")] = None,
    rate_hz: Annotated[str | None, _text("Of the merging units: 96000 by default.", "HZ")] = None,
    name: Annotated[str | None, _text("Of the line: the folder's by default.", "NAME")] = None,
    interface: Annotated[str | None, _text("Of the process bus; loopback UDP if left out.", "NAME")] = None,
    peer_interface: Annotated[str | None, _text("To the far station, if it is another.", "NAME")] = None,
) -> None:
    """Write a line file and both station files. It asks for what it needs and was not given."""
    paths = [folder / each for each in ("line.toml", "a.toml", "b.toml")]
    if taken := [path for path in paths if os.path.lexists(path)]:
        raise InputError(f"{taken[0]}: is there already, and nothing is overwritten; choose another folder")
    ask = _Questions()
    system = ask.needed("--system", system, f"System ({', '.join(_SYSTEMS)})", _system)
    ac = system == "ac"
    of_dc = {"--reactor-mh": reactor_mh, "--filter-uf": filter_uf}
    foreign = of_dc if ac else {"--shunt-mvar": shunt_mvar, "--positive": positive, "--zero": zero}
    if wrong := [option for option, value in foreign.items() if value is not None]:
        raise InputError(f"{wrong[0]} is not for a line of the system {system}")
    kv = ask.needed("--rated-kv", rated_kv, f"Rated kV, {'line to line' if ac else 'pole to earth'}", _number)
    ka = ask.needed("--rated-ka", rated_ka, "Rated kA", _number)
    sections = ask.needed("--length-km", length_km, "Length in km, as in 900, cable 200, or 120, cable 30", _sections)
    sequences = None
    if ac:
        ends = {"shunt_mvar": ask.optional("--shunt-mvar", shunt_mvar, "Line reactors in Mvar, or at A, B", _each_end)}
        question = "{} sequence R, X, B in Ω/km and µS/km".format
        first = ask.optional("--positive", positive, question("Positive"), _sequence)
        if first or zero:
            first = first or ask.needed("--positive", None, question("Positive"), _sequence)
            sequences = first, ask.needed("--zero", zero, question("Zero"), _sequence)
    else:
        ends = {
            "reactor_mh": ask.needed("--reactor-mh", reactor_mh, "Reactor in mH, or at A, B", _each_end),
            "filter_uf": ask.optional("--filter-uf", filter_uf, "DC filters in µF a pole, or at A, B", _each_end),
        }
    known = Known(
        name or folder.resolve().name[:64] or "line",
        system,
        kv,
        ka,
        ask.optional("--frequency-hz", frequency_hz, "AC frequency in Hz", _number, "50") or 50,
        sections,
        [{key: pair[k] for key, pair in ends.items() if pair and pair[k]} for k in (0, 1)],
        ask.optional("--surge-ohm", surge_ohm, "" if sequences else "Aerial surge impedance in Ω", _number, "typical"),
        ask.optional("--km-per-ms", km_per_ms, "" if sequences else "Aerial velocity in km/ms", _number, "typical"),
        sequences,
    )
    rate = round(ask.optional("--rate-hz", rate_hz, "Sample rate in Hz", _number, str(USUAL_RATE_HZ)) or USUAL_RATE_HZ)
    bus = ask.optional("--interface", interface, "Interface of the process bus", str, "loopback UDP")
    texts = [line_file(known), *(station_file(end, ac, rate, bus, peer_interface) for end in "AB")]
    _write(dict(zip(paths, texts, strict=True)))

    line, a, _ = (shlex.quote(str(path)) for path in paths)
    print(f"Wrote {', '.join(map(str, paths))}.")
    if has_guesses(texts[0]):
        print(f"warning: {paths[0]} marks the values that are only typical. A velocity 1 % out moves a place by up to")
        print("0.5 % of the length. Put in the line's own, or measure them with `ied calibrate`.")
    km, conductor = sum(km for _, km in sections) / 3, "a" if ac else "+"
    own_rate = "" if rate == USUAL_RATE_HZ else f" --rate-hz {rate}"
    print(
        f"Next:\n  ied check {a}\n"
        f"  ied-testgen simulate {line} --fault-km {km:.3g} --conductors={conductor} --ohm 10{own_rate}"
        " --out records\n"
        f"  ied analyze {line} --a records/A.cfg --b records/B.cfg"
    )


class _Questions:
    """Once it has had to ask for something, it also asks for what may be left out."""

    def __init__(self) -> None:
        self._asking = False

    def needed(self, option: str, given: str | None, question: str, parse: Callable[[str], Answer]) -> Answer:
        self._asking |= given is None
        while (answer := self.optional(option, given, question, parse, "")) is None:
            if not self._asking:
                raise InputError(f"{option} is needed: {question}")
        return answer

    def optional(
        self, option: str, given: str | None, question: str, parse: Callable[[str], Answer], default: str = "none"
    ) -> Answer | None:
        if given is not None:
            try:
                return parse(given.strip())
            except ValueError as error:
                raise InputError(f"{option}: {error}") from None
        while self._asking and question:
            try:
                text = input(f"{question}{f' [{default}]' * bool(default)}: ").strip()
                return parse(text) if text else None
            except EOFError:
                self._asking = False
                print()
            except ValueError as error:
                print(f"  {error}")
        return None


def _system(text: str) -> str:
    found = [system for system in _SYSTEMS if system.startswith(text.lower())]
    if len(found) != 1:
        raise ValueError(f"{text[:40]!r} is not one of {', '.join(_SYSTEMS)}")
    return found[0]


def _number(text: str, may_be_zero: bool = False) -> float:
    if not re.fullmatch(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text.strip()) or not math.isfinite(number := float(text)):
        raise ValueError(f"write a positive number alone, with a decimal point, not {text[:40]!r}")
    if not (number or may_be_zero):
        raise ValueError("it cannot be 0")
    return number


def _parts(text: str) -> list[str]:
    """1,500 and 2,5 are each one number to somebody, so only a comma with a space after it is taken to part two."""
    if re.search(r"\d,\d", text):
        raise ValueError(f"{text[:40]!r} may be one number or two: use a decimal point, and a space after a comma")
    return re.split(r"[,;]", text)


def _each_end(text: str) -> tuple[float, float]:
    if len(numbers := [_number(part, may_be_zero=True) for part in _parts(text)]) > 2:
        raise ValueError("give one number, or two for A and B")
    return numbers[0], numbers[-1]


def _sequence(text: str) -> Sequenced:
    if len(parts := re.split(r"\s*[,; ]\s*", text)) != 3:
        raise ValueError("give R, X and B, with decimal points, as in 0.02,0.28,4.1")
    return _number(parts[0]), _number(parts[1]), _number(parts[2])


def _sections(text: str) -> list[tuple[str, float]]:
    parts = [part.lower() for part in _parts(text)]
    return [("cable" if "cable" in x else "overhead", _number(re.sub("cable|overhead|km|:", " ", x))) for x in parts]


def _write(texts: dict[Path, str]) -> None:
    """Only what `ied check` passes."""
    from ied.commands.check import checked_station

    try:
        with tempfile.TemporaryDirectory() as trial:
            for path, text in texts.items():
                Path(trial, path.name).write_text(text, encoding="utf-8", errors="replace")
            try:
                line, *stations = (Path(trial, path.name) for path in texts)
                read_line(line)
                for station in stations:
                    checked_station(station)
            except InputError as error:
                raise InputError(f"nothing was written, since {str(error).replace(trial + os.sep, '')}") from None
        for path, text in texts.items():
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("x", encoding="utf-8", errors="replace") as file:
                file.write(text)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}") from None
