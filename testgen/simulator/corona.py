"""Corona beside a stroke: above its onset the conductor has more capacitance, and the charge does not come back."""

from itertools import accumulate

from logic.line.model import Line, Section
from testgen.simulator.circuit import EARTH
from testgen.simulator.events import Lightning
from testgen.simulator.network import Link, peak_v
from testgen.simulator.plant import Plant
from testgen.simulator.state import NEVER_V

EXTRA_CAPACITANCE = 0.5
"""Of the conductor's own. It slows what lies above the onset by 0.75 µs a km."""
CELL_KM, CELLS = 4.0, 3
"""Each way from the stroke. Further on, the earth has rounded the front more than corona would."""


def cells_km(event: Lightning, line: Line) -> list[float]:
    """The middle of each stretch whose corona is lumped."""
    places = (event.km + side * (k + 0.5) * CELL_KM for side in (-1, 1) for k in range(CELLS) if event.corona_pu)
    return [km for km in places if 0 < km < line.length_km and section_at(line, km).kind == "overhead"]


def section_at(line: Line, km: float) -> Section:
    ends_km = accumulate(section.length_km for section in line.sections)
    return next((s for s, end_km in zip(line.sections, ends_km, strict=True) if km <= end_km), line.sections[-1])


def add_corona(plant: Plant, link: Link, event: Lightning) -> None:
    """In each cell a capacitor behind a diode, which is biased to the onset and points the way of the stroke."""
    onset_v = (event.corona_pu or 0.0) * peak_v(link.line)
    biased = (-onset_v, NEVER_V) if event.peak_ka > 0 else (-NEVER_V, onset_v)
    for km in cells_km(event, link.line):
        aerial = section_at(link.line, km).aerial
        uf = EXTRA_CAPACITANCE * CELL_KM * 1e3 / (aerial.surge_ohm * aerial.km_per_ms)
        node = plant.nodes_at(link, km, event.circuit)[event.conductor]
        plant.circuit.branch(node, EARTH, uf=uf, way=0, forward_v=biased[0], reverse_v=biased[1])
