"""Starts `ied` and `ied-testgen` as forks of one process that has loaded the libraries and the kernels.

The tests start them some hundreds of times, and loading is most of a start. The tutorial's, the demo's and those that
set an environment are started afresh.
"""

import contextlib
import importlib
import multiprocessing
import os
import subprocess
import sys
from multiprocessing import forkserver
from pathlib import Path

MAINS = {"ied": "ied.cli", "ied-testgen": "testgen.cli"}
_SERVER = multiprocessing.get_context("forkserver")
_SERVER.set_forkserver_preload(["tests.loaded"])


def _run(command, words, out, err, cwd, environment):
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, path in (1, out), (2, err):
        os.dup2(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_APPEND), number)
    sys.argv = [command, *words]
    importlib.import_module(MAINS[command]).main()


class Forked:
    """As much of `subprocess.Popen` as the tests use. Its output goes to files."""

    def __init__(self, command, words, out, err, cwd=None):
        arguments = command, list(map(str, words)), out, err, cwd or Path.cwd(), dict(os.environ)
        with contextlib.chdir(Path(__file__).parent.parent):
            forkserver.ensure_running()
        self._process = process = _SERVER.Process(target=_run, args=arguments)
        process.start()
        self.pid, self.terminate, self.kill = process.pid, process.terminate, process.kill

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired(self._process.name, timeout)
        return self.poll()

    def send_signal(self, number):
        os.kill(self.pid, number)


def fork_stations():
    from testgen.stations import Running

    def start(station):
        station.log.write_text("")
        return Forked("ied", ["run", station.path], station.log, station.log)

    Running.start = start
