import subprocess
import sys
from pathlib import Path


def run(command, *arguments, timeout_s=300, **options):
    """Runs `ied` or `ied-testgen` as a user would."""
    words = [Path(sys.executable).parent / command, *map(str, arguments)]
    return subprocess.run(words, capture_output=True, text=True, timeout=timeout_s, **options)


def refusal(command, *arguments):
    """The one message with which a command refuses its input."""
    done = run(command, *arguments)
    assert done.returncode == 2, done.stderr
    (message,) = done.stderr.strip().splitlines()
    return message
