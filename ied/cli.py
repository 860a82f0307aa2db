"""The `ied` command. Each subcommand loads only what it needs."""

from pathlib import Path
from typing import Annotated

import typer

from ied.commands.analyze import analyze
from ied.commands.app import add_version, new_app, run_app
from ied.commands.calibrate import calibrate
from ied.commands.init import init
from ied.commands.inspect.command import inspect
from ied.commands.locate import locate
from ied.commands.scl import scl

app = new_app("A travelling-wave protection relay for HVDC lines. Not type-tested or certified.")
add_version(app, "ied")

StationFile = Annotated[Path, typer.Argument(metavar="STATION.toml", show_default=False)]


@app.command()
def run(station: StationFile) -> None:
    """Run a station until SIGTERM or Ctrl-C."""
    from ied.commands.launcher import launch

    launch(station)


@app.command()
def check(
    file: Annotated[Path, typer.Argument(metavar="STATION.toml|LINE.toml", show_default=False)],
    rate_hz: Annotated[int | None, typer.Option(min=1, help="With a line file: 96000 by default.")] = None,
) -> None:
    """Validate a station file or a line file, and show the settings derived from the line."""
    from ied.commands.check import show_file

    show_file(file, rate_hz)


app.command()(init)
app.command()(analyze)
app.command()(locate)
app.command()(calibrate)
app.command()(inspect)
app.add_typer(scl, name="scl")


@app.command()
def key(
    file: Annotated[Path, typer.Argument(metavar="FILE", show_default=False)],
    after_s: Annotated[int, typer.Option(min=0, max=10**8, help="Time to copy the file to the far station.")] = 3600,
) -> None:
    """Make a key file for a signed link, or add the next key to one. A first key is used at once."""
    from ied.config.keys import add_key, starts

    made = add_key(file, after_s)
    print(f"Key {made.id} is used from {starts(made)}. The far station must have the file by then.")


@app.command()
def health(station: StationFile) -> None:
    """Exit with 0 if this station is running on this host."""
    from ied.commands.admin import unhealthy

    if cause := unhealthy(station):
        typer.echo(cause, err=True)
        raise typer.Exit(1)


token = new_app("Make, list and revoke the tokens of the API. It works whether or not the station is running.")
app.add_typer(token, name="token")


@token.command()
def create(
    station: StationFile, name: str, role: Annotated[str, typer.Option(help="viewer, operator, engineer")]
) -> None:
    """Print a new token. It cannot be shown again. The audit trail gives NAME for what is done with it."""
    from ied.commands.admin import create_token

    print(create_token(station, name, role))


@token.command("list")
def list_(station: StationFile) -> None:
    """Show when each token was made, its role and its name."""
    from ied.commands.admin import list_tokens

    print("\n".join(list_tokens(station)) or "There are no tokens.")


@token.command()
def revoke(station: StationFile, name: str) -> None:
    """Refuse this token from now on."""
    from ied.commands.admin import revoke_token

    revoke_token(station, name)


def main() -> None:
    run_app(app)
