"""`ied-testgen grid`: writes a station file for every bus of a grid, and a compose file that runs them."""

import re
import socket
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ied.files import InputError
from testgen.simulate import StrategyName, file_names

if TYPE_CHECKING:
    from testgen.simulator import Network

_FIRST_API_PORT = 8081
_COMPOSE = """\
# One station for each bus, and the test generator. Build the image first, from the root of the project:
#   docker build -f docker/Dockerfile -t hvdc-ied .
name: hvdc-ied-grid

x-ied: &ied
  image: hvdc-ied
  cap_drop: [ALL]
  cap_add: [NET_RAW]
  working_dir: /etc/ied

services:
{stations}  testgen:
    <<: *ied
    depends_on: [{names}]
    healthcheck: {{ disable: true }}
    stop_signal: SIGINT
    command: ied-testgen loop network.toml --events events.toml --after-ms 3600000 {options}
    volumes: [".:/etc/ied:ro,z"]
    networks:
{attached}
networks:
{buses}  inter-station: {{ internal: true }}
  supervision: {{}}

volumes:
{volumes}"""
_SERVICE = """\
  {name}:
    <<: *ied
    restart: unless-stopped
    command: ied run compose/{name}.toml
    healthcheck: {{ test: [CMD, ied, health, compose/{name}.toml] }}
    ports: ["127.0.0.1:{port}:8081"]
    volumes: ["data-{number}:/data", ".:/etc/ied:ro,z"]
    networks:
      process-bus-{number}: {{ interface_name: pb{number} }}
      inter-station: {{ interface_name: wan }}
      supervision: {{ interface_name: lan }}

"""


def grid(
    file: Annotated[Path, typer.Argument(help="A network file.")],
    out: Annotated[Path, typer.Option(help="Folder for the files.")],
    strategy: Annotated[StrategyName | None, typer.Option(help="Refit the grid for this one.")] = None,
    rate_hz: Annotated[int, typer.Option(min=4000, max=1_000_000, help="Of the merging units.")] = 96_000,
) -> None:
    """Write a grid's station files, for this host and for containers, and its compose file."""
    from testgen.simulator import read_network

    network = read_network(file, strategy.value if strategy else None)
    if not network.strategy:
        raise InputError(f"{file}: strategy: is required, in the file or as --strategy")
    try:
        paths = write_grid(out, network, rate_hz)
    except OSError as error:
        raise InputError(f"{error.filename or out}: {error.strerror}") from None
    print(f"Wrote {len(paths)} stations to {out / 'local'} and {out / 'compose'}, and {out / 'compose.yaml'}")


def write_grid(folder: Path, network: "Network", rate_hz: int, settings: dict[str, Any] | None = None) -> list[Path]:
    """Returns the station files for this host, which use free ports of the loopback address."""
    from testgen.loop.grid import bays
    from testgen.stations import free_ports

    buses = [bus.name for bus, _ in bays(network)]
    plain = all(re.fullmatch("[a-z0-9]{1,16}", name) for name in buses)
    names = [f"station-{name if plain else k}" for k, name in enumerate(buses, 1)]
    lines = dict(zip((link.name for link in network.links), file_names(k.name for k in network.links), strict=True))
    for link in network.links:
        line = link.line.model_copy(update={"name": link.name})
        _write(folder / "lines" / f"{lines[link.name]}.toml", line.model_dump(mode="json", exclude_defaults=True))
    _write(folder / "network.toml", network.model_dump(mode="json", exclude_defaults=True))
    link = network.links[0]
    fault = {"kind": "fault", "at_ms": 20_000, "link": link.name, "km": link.line.length_km / 2, "conductors": "+-"}
    _write(folder / "events.toml", {"events": [fault | {"ohm": 5}]})

    api, udp = free_ports(len(buses), socket.SOCK_STREAM), free_ports(3 * len(buses))

    def on_loopback(use: str, k: int) -> str:
        return f"udp:127.0.0.1:{udp[3 * k + {'sv': 0, 'orders': 1}.get(use, 2)]}"

    def in_container(use: str, k: int) -> str:
        return "eth:wan" if use == "link" else f"eth:pb{k + 1}"

    for k, name in enumerate(names):
        for place, where, data_dir, listen in (
            ("local", on_loopback, f"data/{name}", f"127.0.0.1:{api[k]}"),
            ("compose", in_container, "/data", f"0.0.0.0:{_FIRST_API_PORT}"),
        ):
            head = {"name": buses[k], "data_dir": data_dir, "api": {"listen": listen}}
            _write(folder / place / f"{name}.toml", head | _station(network, k, where, lines, rate_hz, settings or {}))
    (folder / "compose.yaml").write_text(_compose(names), encoding="utf-8")
    return [folder / "local" / f"{name}.toml" for name in names]


def _station(
    network: "Network",
    k: int,
    where: Callable[[str, int], str],
    lines: dict[str, str],
    rate_hz: int,
    settings: dict[str, Any],
) -> dict[str, Any]:
    """`where` gives the link for a use at the station of a number."""
    from testgen.loop.grid import bays, busbar_table

    everything = bays(network)
    bus, own = everything[k]
    station_of = {terminal.name: number for number, (_, terminals) in enumerate(everything) for terminal in terminals}
    ends, terminals = network.terminals, []
    for terminal in own:
        number = ends.index(terminal)
        far = number ^ 1  # Every link has both its ends in the list, one after the other.
        out, back = where("link", station_of[ends[far].name]), where("link", k)
        sv = {
            "link": where("sv", k),
            "sv_id": f"MU{number + 1:02}",
            "rate_hz": rate_hz,
            "asdus": min(8, rate_hz // 4000),
        }
        terminals.append(
            {
                "name": terminal.name,
                "line": f"../lines/{lines[terminal.link]}.toml",
                "end": terminal.end,
                "sv": sv | {"channels": ["IP", "IN", "VP", "VN"]},
                "publish": {"link": out, "appid": 0x001 + number},
                "peer": {"link": back, "appid": 0x001 + far},
                "teleprotection_send": {"link": out, "appid": 0x401 + number},
                "teleprotection_receive": {"link": back, "appid": 0x401 + far},
            }
        )
    return {
        "orders": {"link": where("orders", k), "appid": 0x101 + k},
        "busbar": {
            "orders": {"link": where("orders", k), "appid": 0x301 + k},
            "plant": {"link": where("plant", k), "appid": 0x201 + k},
            "settings": busbar_table(network, bus, own) | settings,
        },
        "terminals": terminals,
    }


def _compose(names: list[str]) -> str:
    numbers = range(1, len(names) + 1)
    return _COMPOSE.format(
        stations="".join(_SERVICE.format(name=n, number=k + 1, port=_FIRST_API_PORT + k) for k, n in enumerate(names)),
        names=", ".join(names),
        options=" ".join(f"--station compose/{name}.toml" for name in names),
        attached="".join(f"      process-bus-{k}: {{ interface_name: pb{k} }}\n" for k in numbers),
        buses="".join(f"  process-bus-{k}: {{ internal: true }}\n" for k in numbers),
        volumes="".join(f"  data-{k}: {{}}\n" for k in numbers),
    )


def _write(path: Path, table: dict[str, Any]) -> None:
    import tomli_w

    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(tomli_w.dumps(table), encoding="utf-8")
