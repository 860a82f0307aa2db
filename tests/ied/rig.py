"""Two stations in a network namespace, on a line that stays healthy until it is told otherwise."""

import itertools
import re
import select
import socket
import threading
import time
from collections import deque
from contextlib import ExitStack, closing, contextmanager, suppress

import numpy as np

from ied.config.station import read_station
from ied.files import read_line
from logic.core.orders import TOO_LATE
from process_bus.goose import GooseInput
from process_bus.sv import SvOutput
from testgen.simulator import Fault, MergingUnit, Simulation, two_terminal
from testgen.stations import free_ports, running, write_stations
from tests.ied.station import configure, until

RATE_HZ, ASDUS, FAULT_KM = 24_000, 12, 1234.5
PIECE, PIECES = 240, 10
"""Samples go out 10 ms at a time, and repeat after 100 ms."""
SCALES = (0.01, 0.01, 0.001, 0.001)
WATCH_S = 1.5
"""Longer than the slowest element, undervoltage with no peer, takes to trip: 1.2 s."""
_STALL_NS = 200_000_000
"""Nearly as long as a station waits for samples before it locks out."""
TRIP, RECLOSE, LOCKOUT, NONE = (True, False, False), (False, True, False), (True, False, True), (False, False, False)


def cycles(line):
    """For each end, a healthy cycle and one in which a fault on the + pole comes and fades."""
    network, fault = two_terminal(read_line(line)), Fault(at_ms=22, km=FAULT_KM, conductors="+")
    healthy, faulted = (
        Simulation(network, events, MergingUnit(rate_hz=RATE_HZ)).advance(PIECE * PIECES) for events in ([], [fault])
    )
    fade = np.interp(np.arange(PIECE * PIECES) / 24, [40, 80], [1, 0])[:, None]
    return {e: (healthy[e].values, healthy[e].values + fade * (faulted[e].values - healthy[e].values)) for e in "AB"}


class Rig:
    """`merge` stands for A's merging unit, and `carry` for the channel. A test replaces them for a time."""

    def __init__(self, folder, line, stack):
        self.paths, self._stack = write_stations(folder, line, RATE_HZ), stack
        self._cycles, self._faults, self._stop, self._stalled = cycles(line), 0, False, False
        self._outputs, self._plants, self._heard, self._routes = {}, {}, {}, {}
        self.orders = {"A": [], "B": []}
        """Each new state of the levels of the + pole, then the − pole."""
        self.carried = {"A": deque(maxlen=100), "B": deque(maxlen=100)}
        for end, path, port in zip("AB", self.paths, free_ports(2), strict=True):
            self._rewire(end, configure(path), port)
        self.stations = {end: stack.enter_context(running(path)) for end, path in zip("AB", self.paths, strict=True)}
        self._thread = threading.Thread(target=self._run)
        self._thread.start()
        stack.callback(self._close)

    def merge(self, output, time_ns, values):
        output.publish(time_ns, values)

    def carry(self, sender, frame):
        """The frames to pass on, each with its delay in seconds."""
        return [(0, frame)]

    @contextmanager
    def replacing(self, **parts):
        vars(self).update(parts)
        try:
            yield
        finally:
            for name in parts:
                delattr(self, name)

    def alarms(self, end="A"):
        try:
            return {
                alarm["name"]: alarm["text"] for alarm in self.stations[end].get("status")["alarms"] if alarm["present"]
            }
        except OSError:
            return {"unreachable": ""}

    def hears(self, end):
        """A subscriber takes a restarted publisher's messages only once the last one has expired."""
        heard = self._heard[end].message
        return heard and heard.st_num == self.stations[end].get("status")["links"]["published"][0]["st_num"]

    def wait_for_service(self):
        def serving(end):
            time.sleep(0.05)
            if self.alarms(end) or not self.hears(end):
                return False
            (terminal,) = self.stations[end].get("status")["terminals"]
            resting = terminal["starter"] is None and terminal["poles"]["+"]["state"] == "in_service"
            return resting and not terminal["elements"]["double_ended"]["blocked"]

        until(lambda: serving("A") and serving("B"))

    def starved(self):
        """Whether this test set has been late since `forgive`, or a station has just locked out for being late."""
        with suppress(OSError):
            orders = (order for station in self.stations.values() for order in station.get("orders")[:2])
            return self._stalled or any(order["reason"] == TOO_LATE for order in orders)
        return False

    def forgive(self):
        self._stalled = False

    def fault(self):
        self._faults = 1
        until(lambda: not self._faults)

    def take_orders(self):
        taken, self.orders = self.orders, {"A": [], "B": []}
        return taken

    def restart(self, end):
        self.stations[end].process.terminate()
        self.stations[end].process.wait()
        self.stations[end] = self._stack.enter_context(running(self.stations[end].path))

    def _rewire(self, end, path, port):
        """SV comes over Ethernet, and what goes to the peer passes through here."""
        station, face = read_station(path), end.lower()
        onward = station.terminals[0].publish.link
        text = path.read_text().replace(onward, f"udp:127.0.0.1:{port}").replace("asdus = 8", f"asdus = {ASDUS}")
        text = re.sub(r"(?m)^link = .*", f'link = "eth:{face}0"', text)
        text = re.sub(r"(?m)^channels = .*", 'channels = ["VP", "VN", "IP", "IN"]', text)
        path.write_text(re.sub(r"(?m)^plant = .*", "settings.restart.reclaim_ms = 0", text))
        hop = self._stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        hop.bind(("127.0.0.1", port))
        self._routes[hop] = end, ("127.0.0.1", int(onward.rpartition(":")[2]))
        output = SvOutput(f"eth:{face}1", f"{end}_MU01", RATE_HZ, asdus=ASDUS, scales=SCALES)
        self._outputs[end] = self._stack.enter_context(closing(output))
        self._plants[end] = self._stack.enter_context(closing(GooseInput(station.orders.link)))
        self._heard[end] = self._plants[end].subscribe(station.orders.appid, 12)

    def _run(self):
        start_ns, on_the_way, levels = time.time_ns() // 10**8 * 10**8 + 10**8, [], dict.fromkeys("AB", (NONE, NONE))
        for k in itertools.count():
            time_ns, at = start_ns + k * 10**7, k % PIECES * PIECE
            while (wait_s := (time_ns + 10**7 - time.time_ns()) / 1e9) > 0:
                for hop in select.select(self._routes, (), (), wait_s)[0]:
                    (sender, address), frame = self._routes[hop], hop.recv(2048)
                    self.carried[sender].append(frame)
                    on_the_way += [(time.time() + s, hop, each, address) for s, each in self.carry(sender, frame)]
                for each in [each for each in on_the_way if each[0] <= time.time()]:
                    on_the_way.remove(each)
                    each[1].sendto(*each[2:])
            if self._stop:
                return
            self._stalled |= time.time_ns() - time_ns > _STALL_NS
            if not at:
                faulted, self._faults = self._faults, 0
            self.merge(self._outputs["A"], time_ns, self._cycles["A"][faulted][at : at + PIECE].copy())
            self._outputs["B"].publish(time_ns, self._cycles["B"][faulted][at : at + PIECE])
            for end, plant in self._plants.items():
                for _, message in plant.poll(time.time_ns()):
                    if (now := (message.values[:3], message.values[6:9])) != levels[end]:
                        levels[end] = now
                        self.orders[end].append(now)

    def _close(self):
        self._stop = True
        self._thread.join()


@contextmanager
def rig(folder, line):
    with ExitStack() as stack:
        yield Rig(folder, line, stack)
