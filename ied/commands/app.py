"""What both commands do before and around their work."""

import atexit
import gc
import io
import os
import stat
import sys
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from ied.files import InputError

_OBJECTS_A_COLLECTION = 50_000
"""Loading the libraries makes many objects and little garbage, which Python's 700 would search again and again."""

ElementFiles = Annotated[
    list[Path] | None,
    typer.Option("--element", metavar="FILE.py", help="Add the elements of this Python file. Give it once for each."),
]


def new_app(purpose: str) -> typer.Typer:
    return typer.Typer(help=purpose, no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)


def add_version(app: typer.Typer, command: str) -> None:
    def show(asked: bool) -> None:
        if asked:
            from importlib.metadata import version

            print(f"{command} {version('hvdc-ied')}")
            raise typer.Exit

    option = typer.Option("--version", callback=show, is_eager=True, help="Show the version and exit.")

    @app.callback()
    def options(_: Annotated[bool, option] = False) -> None:
        """Takes the options that come before a subcommand."""


def run_app(app: typer.Typer) -> None:
    """Input that cannot be used ends the command with one message and status 2."""
    # The matrices are tiny, and an idle pool of threads would spin on the cores that protection needs.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # Names may be in a script that the terminal lacks.
        sys.stdout.reconfigure(errors="backslashreplace")
    _choose_kernel_cache()
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    atexit.register(gc.freeze)
    from process_bus.link import LinkError  # It loads numpy, which reads the number of threads once.
    from sv_ingest.records.record import RecordError

    try:
        app()
    except (InputError, LinkError, RecordError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(2)


def _choose_kernel_cache() -> None:
    """numba caches beside the source, or else in the home folder. With neither writable it refuses to run."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~"))
    if "NUMBA_CACHE_DIR" in os.environ or any(os.access(folder, os.W_OK) for folder in (Path(__file__).parent, home)):
        return
    folder = Path(tempfile.gettempdir()) / f"hvdc-ied-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    found = folder.lstat()
    # The cache holds code, so nobody else may be able to write it.
    private = stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o077
    os.environ["NUMBA_CACHE_DIR"] = str(folder) if private else tempfile.mkdtemp(prefix="hvdc-ied-")
