"""Draws the manual's plots from the simulator and the relay: `make plots`."""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from ied.files import read_line
from logic.events import PeerMessage
from logic.line.model import Line
from logic.settings import derive
from testgen.loop.lockstep import ClosedLoop
from testgen.shipped import CONFIG
from testgen.simulator import (
    BusFault,
    CommutationFailure,
    Event,
    Fault,
    Lightning,
    MergingUnit,
    Simulation,
    two_terminal,
)

AT_MS, KM, RATE_HZ = 40, 450, 96_000
LINE: Line = read_line(CONFIG / "lines/lcc-1500.toml")
SECTION = LINE.sections[0]
KM_PER_MS = SECTION.aerial.km_per_ms


def simulate(event: Event) -> Simulation:
    return Simulation(two_terminal(LINE), [event], MergingUnit(rate_hz=RATE_HZ, noise_pu=3e-4))


def incident(event: Event, end: str = "A") -> tuple[np.ndarray, np.ndarray]:
    """The time from the event, and the change of the incident aerial wave."""
    vp, vn, ip, in_ = simulate(event).advance(60 * RATE_HZ // 1000)[end].values.T
    wave = (vp - vn - SECTION.aerial.surge_ohm * (ip - in_)) / (4e3 * LINE.rated_kv)
    return np.arange(len(wave)) * 1e3 / RATE_HZ - AT_MS, wave - wave[:1000].mean()


def shapes() -> plt.Figure:
    events = {
        "Step: a 50 Ω fault on the line": Fault(at_ms=AT_MS, km=KM, conductors="+", ohm=50),
        "Ramp: a short circuit beyond B's reactor": BusFault(at_ms=AT_MS, bus="B", conductors="+"),
        "Pulse: a stroke of 5 kA, no flashover": Lightning(at_ms=AT_MS, km=KM, conductor="+", peak_ka=-5),
    }
    figure, axes = plt.subplots(figsize=(7, 3.2))
    for label, event in events.items():
        time_ms, wave = incident(event)
        axes.plot(time_ms - getattr(event, "km", LINE.length_km) / KM_PER_MS, wave, label=label)
    axes.axvspan(0, derive(LINE, "A", RATE_HZ).front.hold_ms, color="0.92", label="The hold")
    axes.set(
        xlim=(-0.3, 2.5), ylim=(-0.4, 0.05), xlabel="ms after the wave reaches A", ylabel="Incident wave, per unit"
    )
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def lattice() -> plt.Figure:
    figure, (at_a, line, at_b) = plt.subplots(1, 3, sharey=True, figsize=(7, 4), width_ratios=(1, 2.4, 1))
    near_ms, far_ms, length_km = KM / KM_PER_MS, (LINE.length_km - KM) / KM_PER_MS, LINE.length_km
    line.plot([KM, 0, KM, 0, KM, 0], near_ms * np.arange(6), label="Between A and the fault")
    line.plot([KM, length_km, KM, 0], [0, far_ms, 2 * far_ms, 2 * far_ms + near_ms], label="By way of B")
    line.axvline(KM, color="0.5", linestyle=":")
    line.set(xlim=(0, length_km), xticks=(0, KM, length_km), xlabel="km from A", title=f"A 50 Ω fault at {KM} km")
    for axes, end in (at_a, "A"), (at_b, "B"):
        time_ms, wave = incident(Fault(at_ms=AT_MS, km=KM, conductors="+", ohm=50), end)
        axes.plot(wave, time_ms, color="black", linewidth=0.8)
        axes.set(xlim=(-0.6, 0.05), xlabel="per unit", title=f"Incident at {end}")
    at_a.set(ylim=(10, -0.3), ylabel="ms after the fault")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


def differential() -> plt.Figure:
    events = {
        "Fault, 200 Ω": Fault(at_ms=AT_MS, km=KM, conductors="+", ohm=200),
        "Fault, 1000 Ω": Fault(at_ms=AT_MS, km=KM, conductors="+", ohm=1000),
        "Stroke, 5 kA with a tail of 500 µs": Lightning(at_ms=AT_MS, km=KM, conductor="+", peak_ka=-5, tail_us=500),
        "Short circuit beyond B's reactor": BusFault(at_ms=AT_MS, bus="B", conductors="+"),
        "Commutation failure": CommutationFailure(at_ms=AT_MS),
    }
    settings = derive(LINE, "A", RATE_HZ)
    watching = {name: {"mode": "alarm"} for name, group in settings.model_dump().items() if "mode" in group}
    figure, axes = plt.subplots(figsize=(7, 3.6))
    for label, event in events.items():
        loop = ClosedLoop(simulate(event), watching)
        loop.run(AT_MS + 60)
        sent = ((e.reading for e in loop.events[end] if isinstance(e, PeerMessage)) for end in "AB")
        a, b = ({reading.time_ns: reading.currents[0] for reading in own if reading and reading.fast} for own in sent)
        times_ns = np.array(sorted(a.keys() & b.keys()))
        axes.plot((times_ns - loop.simulation.start_ns) / 1e6 - AT_MS, [a[t] + b[t] for t in times_ns], label=label)
    axes.axhline(settings.differential.fast_pickup_pu, color="black", linestyle="--", label="Least pickup, fast stage")
    axes.axhline(settings.differential.pickup_pu, color="black", linestyle=":", label="Least pickup, slow stage")
    axes.set(xlim=(0, 55), xlabel="ms after the event, with no trip", ylabel="Lost on the + pole, per unit")
    figure.legend(loc="outside lower center", ncols=2)
    return figure


if __name__ == "__main__":
    style = {"svg.fonttype": "none", "svg.hashsalt": "", "figure.constrained_layout.use": True, "font.size": 9}
    plt.rcParams.update(style | {"legend.frameon": False, "axes.grid": True, "grid.color": "0.9"})
    for draw in shapes, lattice, differential:
        draw().savefig(Path(__file__).with_name(f"{draw.__name__}.svg"), metadata={"Date": None, "Creator": None})
