"""The `replay` command."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

if TYPE_CHECKING:
    from sv_ingest.records.record import Record
    from testgen.replay.records import Target


def _impairment(text: str) -> Any:
    return typer.Option(help=text, rich_help_panel="Impairments")


def replay(
    files: Annotated[list[Path], typer.Argument(help="Records, one for each end, or one pcap or pcapng.")],
    station: Annotated[list[Path] | None, typer.Option(help="Station files. Their terminals take the records.")] = None,
    terminal: Annotated[list[str] | None, typer.Option(help="Use only the terminals with these names.")] = None,
    link: Annotated[list[str] | None, typer.Option(help="An eth:, prp: or udp: link, for all or each.")] = None,
    sv_id: Annotated[list[str] | None, typer.Option(help="The svID of each record, with --link.")] = None,
    maps: Annotated[
        list[str] | None, typer.Option("--map", help="As in `ied analyze`. The records are A, B, A, B, ...")
    ] = None,
    lead_in_s: Annotated[float, typer.Option(help="Steady samples before the records.")] = 0.5,
    tail_s: Annotated[float, typer.Option(help="Samples after them, which return to the steady state.")] = 0.0,
    asdus: Annotated[int | None, typer.Option(help="Samples in a frame. By default, to suit link and rate.")] = None,
    simulated: Annotated[bool, typer.Option("--simulated", help="Set the simulation flag of every frame.")] = False,
    test: Annotated[bool, typer.Option("--test", help="Set the test bit of every quality word.")] = False,
    lose: Annotated[float, _impairment("Share of frames, 0 to 1, that are lost.")] = 0.0,
    repeat: Annotated[float, _impairment("Share of frames that are sent twice.")] = 0.0,
    reorder: Annotated[float, _impairment("Share of frames that change places with the next.")] = 0.0,
    delay: Annotated[float, _impairment("Share of frames that are delayed.")] = 0.0,
    delay_ms: Annotated[float, _impairment("By how much they are delayed.")] = 1.0,
    bad_quality: Annotated[float, _impairment("Share of samples that are marked invalid.")] = 0.0,
    unsynced_from_s: Annotated[float | None, _impairment("Drop synchronism this long after the first frame.")] = None,
    seed: Annotated[int, _impairment("The same seed picks the same frames.")] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print the outcome as JSON.")] = False,
) -> None:
    """Publish records, or a capture, as Sampled Values in real time."""
    from ied.files import InputError
    from process_bus.pcap import is_capture
    from testgen.replay.player import Impairments

    def announce(shift_ns: int) -> None:
        if not as_json:
            print(f"Replaying. Time on the wire = time in the file + {shift_ns} ns.", flush=True)

    impairments = Impairments(
        lose, repeat, reorder, delay, delay_ms, bad_quality, unsynced_from_s, seed, simulated, test
    )
    if bool(station) == bool(link) or (station and sv_id) or (link and terminal):
        raise InputError("say where to publish: either --station (and --terminal), or --link and --sv-id")
    targets = _listening(station or [], terminal or [])
    if any(map(is_capture, files)):
        from testgen.replay.capture import replay_capture

        links = {*(link or ()), *(target.link for target in targets)}
        if len(files) > 1 or len(links) > 1 or sv_id or asdus or tail_s or maps:
            raise InputError(
                f"{files[0]}: a capture is replayed alone, on one link, with no --sv-id, --asdus, --map or tail"
            )
        outcome = replay_capture(files[0], links.pop(), impairments, announce, targets[0].keys if targets else None)
    else:
        from testgen.replay.records import replay_records

        targets = targets or _named(len(files), link or [], sv_id or [])
        if len(targets) != len(files):
            ids = ", ".join(target.sv_id for target in targets)
            raise InputError(f"give one record for each of the streams {ids}, or choose among them with --terminal")
        outcome = replay_records(_read(files, maps or []), targets, lead_in_s, tail_s, asdus, impairments, announce)

    if as_json:
        print(json.dumps(outcome._asdict()))
    else:
        print(*map(_summary, outcome.streams), f"No frame was over {outcome.worst_delay_ms:.1f} ms late.", sep="\n")
    if any(stream["failed"] for stream in outcome.streams):
        raise typer.Exit(1)


def _read(files: list[Path], maps: list[str]) -> list["Record"]:
    from ied.offline.maps import sources_by_end
    from logic.line.model import AC_CHANNELS, DC_CHANNELS
    from sv_ingest.formats import read_record

    sources, records = sources_by_end(maps, DC_CHANNELS + AC_CHANNELS), []
    for number, path in enumerate(files):
        record = read_record(path)
        if told := sources["AB"[number % 2]]:
            record = record.select(DC_CHANNELS if told.keys() <= set(DC_CHANNELS) else AC_CHANNELS, told)
        records.append(record.evened())
        for note in records[-1].notes:
            typer.echo(f"warning: {path}: {note}", err=True)
    return records


def _listening(stations: list[Path], names: list[str]) -> list["Target"]:
    from ied.config.station import read_station
    from ied.files import InputError
    from testgen.replay.records import Target

    terminals = [terminal for path in stations for terminal in read_station(path).terminals]
    known = [terminal.name for terminal in terminals]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"--terminal {unknown[0]}: the stations have only {', '.join(known)}")
    return [Target.of(terminal.sv) for terminal in terminals if not names or terminal.name in names]


def _named(count: int, links: list[str], sv_ids: list[str]) -> list["Target"]:
    from ied.files import InputError
    from testgen.replay.records import Target

    if len(sv_ids) != count or len(links) not in (1, count):
        raise InputError(f"give --sv-id once for each of the {count} records, and --link once for each or for all")
    return [Target(links[k % len(links)], sv_id) for k, sv_id in enumerate(sv_ids)]


def _summary(stream: dict[str, Any]) -> str:
    notes = [f"{stream['sent']} frames sent", *(f"{n} not sent ({why})" for why, n in stream["failed"].items())]
    if stream.get("overflows"):
        notes.append(f"{stream['overflows']} values clipped and marked invalid")
    if stream.get("resampled"):
        notes.append("interpolated onto the sample grid")
    if stream.get("skipped"):
        notes.append(f"{stream['skipped']} other packets left out")
    return f"{stream.get('sv_id', 'The capture')} on {stream['link']}: {', '.join(notes)}."
