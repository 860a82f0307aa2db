"""One station on the loopback address, with a merging unit and a plant that a test can break."""

import itertools
import threading
import time
from contextlib import ExitStack, closing, contextmanager
from functools import cache

from ied.config.station import read_station
from process_bus.goose import GooseInput, GooseOutput
from process_bus.sv import SvOutput
from testgen.shipped import CONFIG
from testgen.stations import running, write_stations
from tests.ied.rig import ASDUS, PIECE, PIECES, RATE_HZ, SCALES, cycles
from tests.ied.station import client, configure, until

LINE, PIECE_NS = CONFIG / "lines/lcc-3500.toml", 10**7


@cache
def cycles_of_a():
    return cycles(LINE)["A"]


class Bay:
    """`merge` stands for the merging unit, and `report` is what the plant says. None silences either."""

    def __init__(self, folder, settings, stack):
        path = write_stations(folder, LINE, RATE_HZ)[0]
        self.path = configure(path, channels='["VP", "VN", "IP", "IN"]', end=f'"A"\n{settings}')
        station, self._stack = read_station(path), stack
        self.sv, self._to_plant = station.terminals[0].sv, station.terminals[0].plant
        self.output = self.merging_unit()
        self.merge, self.report, self.faulted = self.output.publish, [False] * 4, False
        """Set `faulted` for one cycle with a passing fault on the + pole."""
        self._plant = self.plant()
        self._heard = stack.enter_context(closing(GooseInput(station.orders.link)))
        self.subscription = self._heard.subscribe(station.orders.appid, 12)
        self.orders = []
        """Each new state of the + pole's trip, reclose and lockout."""
        self._cycles, self._stop = cycles_of_a(), threading.Event()
        self.api = stack.enter_context(client(path, "engineer"))
        thread = threading.Thread(target=self._run)
        thread.start()
        stack.callback(thread.join)
        stack.callback(self._stop.set)
        self.start()

    def merging_unit(self, **marks):
        output = SvOutput(self.sv.link, self.sv.sv_id, RATE_HZ, asdus=ASDUS, scales=SCALES, **marks)
        return self._stack.enter_context(closing(output))

    def plant(self):
        output = GooseOutput(self._to_plant.link, self._to_plant.appid, "P/LLN0$GO$P", "P/LLN0$P", "P")
        return self._stack.enter_context(closing(output))

    def start(self):
        self.station = self._stack.enter_context(running(self.path))
        self.until(lambda: self.terminal["armed"])

    def stop(self):
        self.station.process.terminate()
        self.station.process.wait()

    @property
    def terminal(self):
        return self.station.get("status")["terminals"][0]

    @property
    def alarms(self):
        return {alarm["name"]: alarm["text"] for alarm in self.station.get("status")["alarms"]}

    def until(self, condition):
        """Asks seldom, so as to leave the interpreter to the merging unit."""
        return until(lambda: condition() or time.sleep(0.02), 20)

    def _run(self):
        start_ns, reported, faulted = time.time_ns() // 10**8 * 10**8 + 10**8, None, False
        for k in itertools.count():
            time_ns, at = start_ns + k * PIECE_NS, k % PIECES * PIECE
            if self._stop.wait((time_ns + PIECE_NS - time.time_ns()) / 1e9):
                return
            if not at and (faulted := self.faulted):
                self.faulted = False
            if merge := self.merge:
                merge(time_ns, self._cycles[faulted][at : at + PIECE].copy())
            if (report := self.report) and report != reported:
                self._plant.publish(reported := report, time.time_ns())
            elif report:
                self._plant.tick(time.time_ns())
            for _, message in self._heard.poll(time.time_ns()):
                if self.orders[-1:] != [message.values[:3]]:
                    self.orders.append(message.values[:3])


@contextmanager
def bay(folder, settings=""):
    with ExitStack() as stack:
        yield Bay(folder, settings, stack)
