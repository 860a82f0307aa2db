import shutil

import pytest

from logic.line.model import DC_CHANNELS
from sv_ingest.records.comtrade_writer import write_comtrade
from testgen.shipped import CONFIG
from testgen.simulator import Fault, Lightning, Simulation, read_network
from testgen.stations import running, write_stations
from tests.ied.station import configure, locked_out, replay, until


@pytest.fixture
def line(tmp_path):
    return shutil.copy(CONFIG / "lines/lcc-3500.toml", tmp_path / "line.toml")


@pytest.fixture
def station_files(tmp_path, line):
    return write_stations(tmp_path, line)


@pytest.fixture(scope="session")
def fault_records(tmp_path_factory):
    """Of both ends of the 3500 km line, with a fault on the − pole 1234.5 km from A."""
    folder, fault = tmp_path_factory.mktemp("records"), Fault(at_ms=25.003, km=1234.5, conductors="-", ohm=20)
    for end, block in Simulation(read_network(CONFIG / "lines/lcc-3500.toml"), [fault]).advance(9600).items():
        write_comtrade(folder / f"{end}.cfg", block, DC_CHANNELS, 96000, end, 50)
    return [folder / "A.cfg", folder / "B.cfg"]


@pytest.fixture(scope="module")
def faulted(tmp_path_factory, fault_records):
    """Two running stations that have seen lightning 2000 km from A, and then that fault."""
    folder, line = tmp_path_factory.mktemp("faulted"), CONFIG / "lines/lcc-3500.toml"
    stroke = Lightning(at_ms=25, km=2000, conductor="+")
    for end, block in Simulation(read_network(line), [stroke]).advance(9600).items():
        write_comtrade(folder / f"{end}.cfg", block, DC_CHANNELS, 96000, end, 50)
    paths = [configure(path) for path in write_stations(folder, line)]
    with running(paths[0]) as a, running(paths[1]) as b:
        replay(paths, [folder / "A.cfg", folder / "B.cfg"])
        until(lambda: a.get("records") and b.get("records"))
        replay(paths, fault_records, lead_in_s=0.5)
        until(lambda: all(fault and fault[0]["record"] for fault in (a.get("faults"), b.get("faults"))))
        until(lambda: locked_out(a) and locked_out(b))
        yield a, b
