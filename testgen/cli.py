"""The `ied-testgen` command. Each subcommand loads only what it needs."""

from typing import Annotated

import typer

from ied.commands.app import add_version, new_app, run_app
from testgen.grid import grid
from testgen.loop.command import loop
from testgen.replay.command import replay
from testgen.simulate import simulate
from testgen.study.command import study

app = new_app("The test set: simulates a line, replays records, closes the loop and runs studies.")
add_version(app, "ied-testgen")


@app.command()
def demo(
    stay: Annotated[bool, typer.Option("--stay", help="Stay up, and apply the faults that are typed.")] = False,
) -> None:
    """Start two stations, and show them a passing and a lasting fault in real time."""
    from testgen.demo import run_demo

    if not run_demo(stay):
        typer.echo("error: the stations did not do as they should; is the host overloaded?", err=True)
        raise typer.Exit(1)


app.command()(simulate)
app.command()(loop)
app.command()(replay)
app.command()(study)
app.command()(grid)


def main() -> None:
    run_app(app)
