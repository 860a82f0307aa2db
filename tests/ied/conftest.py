import shutil

import pytest

from logic.line.model import DC_CHANNELS
from sv_ingest.comtrade_writer import write_comtrade
from testgen.shipped import CONFIG
from testgen.simulator import Fault, Simulation, read_network
from testgen.stations import write_stations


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
