import subprocess
import sys
import tempfile
from pathlib import Path

from tests.forked import MAINS, Forked


def run(command, *arguments, timeout_s=300, **options):
    """Runs `ied` or `ied-testgen` as a user would."""
    if command not in MAINS or set(options) - {"cwd"}:
        words = [Path(sys.executable).parent / command, *map(str, arguments)]
        return subprocess.run(words, capture_output=True, text=True, timeout=timeout_s, **options)
    with tempfile.TemporaryDirectory() as folder:
        said = Path(folder, "out"), Path(folder, "err")
        process = Forked(command, arguments, *said, **options)
        try:
            status = process.wait(timeout_s)
        finally:
            process.kill()
        return subprocess.CompletedProcess(arguments, status, *(path.read_text() for path in said))


def refusal(command, *arguments):
    """The one message with which a command refuses its input."""
    done = run(command, *arguments)
    assert done.returncode == 2, done.stderr
    (message,) = done.stderr.strip().splitlines()
    return message
