"""One event of a batch, and what the relays made of it at each end."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from ied.files import InputError
from ied.offline.decision import Decision, decision_of
from ied.offline.playing import Played, Scheme
from ied.offline.records import play_files, read_scheme
from logic.events import Finding, Poles
from logic.line.model import EndName
from sv_ingest.records.record import RecordError
from sv_ingest.text import printable

MOST_CASES = 100_000


class Options(NamedTuple):
    """What the command line says of every case."""

    line: Path
    settings: Path | None
    maps: tuple[str, ...]
    elements: tuple[Path, ...]
    shared_clock: bool = False


@dataclass(frozen=True)
class Case:
    name: str
    records: Mapping[EndName, Path]
    line: Path | None = None
    """In place of the command's."""
    fault: bool | None = None
    """Whether the line has a fault, if that is known; and then perhaps its conductors and its distance from A."""
    conductors: Poles = ()
    km: float | None = None
    notes: Mapping[str, str] = field(default_factory=dict)
    """The list's other columns."""
    warning: str = ""
    error: str = ""
    """Why it cannot be played."""


@dataclass(frozen=True)
class EndResult:
    end: EndName
    trip: bool
    faulted: Poles
    operated: tuple[str, ...]
    numbers: Mapping[str, float | None]
    """By their columns in the table."""
    modes: Mapping[str, str]
    elements_ms: Mapping[str, float | None]
    """For each element that operated, how long after the first wave, if the relay saw one."""
    failed: Mapping[str, str]
    """The error of each element that raised one."""
    verdict: str
    """Empty unless the answer is known."""


class Result(NamedTuple):
    case: Case
    ends: Sequence[EndResult] = ()
    warnings: Sequence[str] = ()
    error: str = ""


def run_case(options: Options, case: Case) -> Result:
    """Never raises: one bad case must not cost the others."""
    if case.error:
        return Result(case, error=case.error)
    try:
        scheme = _scheme(case.line or options.line, options)
        played = play_files(scheme, case.records, options.maps, options.shared_clock)
    except (InputError, RecordError) as error:
        return Result(case, error=printable(str(error), 1000))
    except Exception as error:
        return Result(case, error=printable(f"could not be played: {error!r}", 1000))
    if strangers := [name for name in case.conductors if name not in played.line.conductors]:
        return Result(case, error=f"the list gives a fault on {strangers[0]}, which is no conductor of this line")
    warnings = [case.warning] * bool(case.warning) + played.warnings
    return Result(case, [_end_result(case, played, end) for end in played.ends], warnings)


@lru_cache(64)
def _scheme(line: Path, options: Options) -> Scheme:
    return read_scheme(line, options.settings, options.elements)


def _end_result(case: Case, played: Played, end: EndName) -> EndResult:
    decision = decision_of(played.ends[end])
    # A place is as far from B as the line's length less its distance from A, and the other way round.
    km = None if case.km is None else played.line.from_a_km(end, case.km)
    numbers = {
        "arrival_ms": decision.arrival_ms,
        "trip_ms": decision.trip_ms,
        "operate_ms": decision.operate_ms,
        "single_ended_km": decision.single_ended_km,
        "double_ended_km": decision.double_ended_km,
        "resistance_ohm": decision.resistance_ohm,
        "true_km": km,
    }
    for method in ("single_ended", "double_ended"):
        found_km = numbers[f"{method}_km"]
        numbers[f"{method}_error_m"] = None if km is None or found_km is None else round(1e3 * (found_km - km), 1)
    elements_ms = {
        name: None if decision.arrival_ms is None or x.time_ms is None else round(x.time_ms - decision.arrival_ms, 4)
        for name, x in decision.elements.items()
        if x.outcome == "operated"
    }
    failed = {x.element: x.why for x in decision.events if isinstance(x, Finding) and x.outcome == "failed"}
    rounded = {key: None if value is None else round(value, 4) for key, value in numbers.items()}
    modes, verdict = played.ends[end].modes, _verdict(case, decision)
    return EndResult(
        end, decision.trip, decision.faulted, decision.operated, rounded, modes, elements_ms, failed, verdict
    )


def _verdict(case: Case, decision: Decision) -> str:
    if case.fault is None:
        return ""
    if decision.trip != case.fault:
        return "false trip" if decision.trip else "miss"
    return "wrong poles" if case.conductors and set(case.conductors) != set(decision.faulted) else "right"
