"""Arrays in, a decision out, with no files:  python examples/arrays.py [FIGURE.html]"""

import sys

from ied.analyze import Line, play
from testgen.simulator import Fault, Simulation, two_terminal

line = Line.model_validate(
    {
        "name": "my line",
        "system": "lcc-bipole",
        "rated_kv": 500,
        "rated_ka": 3,
        "ends": {"A": {"reactor_mh": 290}, "B": {"reactor_mh": 290}},
        "sections": [
            {
                "kind": "overhead",
                "length_km": 900,
                "aerial": {"surge_ohm": 248, "km_per_ms": 297.8},
                "ground": {"surge_ohm": 438, "km_per_ms": 249.6},
            }
        ],
    }
)

# Your own arrays go here: volts and amperes, with the columns VP, VN, IP and IN.
blocks = Simulation(two_terminal(line), [Fault(at_ms=20, km=300, conductors="-", ohm=20)]).advance(4800)
a, b = blocks["A"].values, blocks["B"].values

result = play(line, a, b, rate_hz=96_000)
for name, end in result.ends.items():
    print(f"{name}: trip {' '.join(end.faulted)} after {end.operate_ms:.2f} ms, {end.double_ended_km:.0f} km away")

if len(sys.argv) > 1:
    result.figure().write_html(sys.argv[1])  # In a notebook, result.figure() shows it.
