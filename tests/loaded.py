"""What `tests.forked` loads once."""

import gc
import importlib
import os

os.environ["OPENBLAS_NUM_THREADS"] = "1"
gc.disable()
for name in "pytest", "ied.cli", "testgen.cli", "ied.analyze", "ied.commands.launcher", "ied.commands.supervisor":
    importlib.import_module(name)


def load_kernels():
    from ied.files import read_line
    from ied.live import protection, pump  # noqa: F401
    from logic.relay import Relay
    from logic.settings import derive
    from sv_ingest.stream import SvInput
    from testgen.shipped import CONFIG
    from testgen.stations import free_ports

    for name in "lcc-3500", "ac-200":
        line = read_line(CONFIG / f"lines/{name}.toml")
        Relay(line, "A", 96_000, derive(line, "A", 96_000), lambda event: None)
    pump.step()
    SvInput(f"udp:127.0.0.1:{free_ports(1)[0]}").close()


load_kernels()
gc.freeze()
gc.enable()
