"""Samples of a lossless line worked out from the travelling-wave equations, sharing no code with the simulator.

A fault of resistance R from one pole to earth launches Z1/(Z1 + Z0 + 4R) of the pole's voltage in the aerial mode and
Z0/(Z1 + Z0 + 4R) in the ground mode. Each end is a reactor, which reflects (sL − Z)/(sL + Z). Echoes are left out.
"""

import numpy as np
from scipy import signal

from ied.offline.relays import LineRelays, channel_delay_ns
from logic.events import Fault, Finding, Order
from logic.line.model import Line
from logic.settings import SYSTEMS, derive
from sv_ingest.block import Block

START_NS = 1_790_000_000 * 10**9
FINE = 16


def section(km, aerial=(250, 297), ground=(400, 265), kind="overhead"):
    modes = [{"surge_ohm": ohm, "km_per_ms": speed} for ohm, speed in (aerial, ground)]
    return {"kind": kind, "length_km": km, "aerial": modes[0], "ground": modes[1]}


def make_line(*sections, **more):
    ends = {"A": {"reactor_mh": 300}, "B": {"reactor_mh": 300}}
    table = {"name": "test", "system": "lcc-bipole", "rated_kv": 500, "rated_ka": 2, "ends": ends}
    return Line.model_validate(table | {"sections": sections} | more)


LINE = make_line(section(1000))


def step(t):
    return np.clip(t / 2e-3 + 0.5, 0, 1)


def pulse(t):
    return step(t) * np.exp(-np.maximum(t, 0) / 0.07)


def waves(km, at_ms=20.0, pole="+", ohm=10.0, shape=step, scale=1.0, line=LINE):
    """For each end, the incident aerial and ground waves in per unit, as functions of time in ms."""
    aerial, ground = line.sections[0].aerial, line.sections[0].ground
    z1, z0 = aerial.surge_ohm, ground.surge_ohm
    if pole == "+-":
        b1, b0 = -z1 / (z1 + ohm), 0.0
    else:
        b1, b0 = -z1 / (z1 + z0 + 4 * ohm), (-z0 if pole == "+" else z0) / (z1 + z0 + 4 * ohm)

    def at(d):
        return lambda t: (
            scale * b1 * shape(t - at_ms - d / aerial.km_per_ms),
            scale * b0 * shape(t - at_ms - d / ground.km_per_ms),
        )

    return {"A": at(km), "B": at(line.length_km - km)}


def terminal(incident=(), outgoing=(), ms=60, rate=96000, noise=1e-3, seed=0, line=LINE, voltages=(1, -1), load=0.9):
    fs = rate * FINE
    t = np.arange(int(ms * fs / 1e3)) / fs * 1e3
    u, i = [], []
    for k, mode in enumerate((line.sections[0].aerial, line.sections[0].ground)):
        b = sum((wave(t)[k] for wave in incident), 0 * t)
        corner = mode.surge_ohm / (line.ends["A"].reactor_mh * 1e-3)
        f = signal.lfilter(*signal.bilinear([1, -corner], [1, corner], fs), b) + sum(w(t)[k] for w in outgoing)
        u.append((f + b) * line.rated_kv * 1e3)
        i.append((f - b) * line.rated_kv * 1e3 / mode.surge_ohm)
    changes = np.column_stack([u[1] + u[0], u[1] - u[0], i[1] + i[0], i[1] - i[0]])
    changes = signal.sosfilt(signal.butter(2, 0.3 * rate, fs=fs, output="sos"), changes, axis=0)[::FINE]
    rated = np.repeat([line.rated_kv * 1e3, line.rated_ka * 1e3], 2)
    values = changes + rated * np.random.default_rng(seed).normal([*voltages, load, -load], noise, changes.shape)
    count = len(values)
    times = START_NS + np.rint(np.arange(count) * 1e9 / rate).astype(np.int64)
    return Block(times, values, np.ones(count, bool), np.ones(count, bool))


def both_ends(*events, **options):
    return {
        end: terminal([e[end] for e in events], seed=k, load=0.9 - 1.8 * k, **options) for k, end in enumerate("AB")
    }


def relays(ends="AB", line=LINE, rate=96000, delay_ns="fibre", **overrides):
    delay_ns = channel_delay_ns(line) if delay_ns == "fibre" else delay_ns
    return LineRelays(line, {end: (rate, derive(line, end, rate, overrides)) for end in ends}, delay_ns)


def play(blocks, **options):
    pair = relays(blocks, **options)
    pair.feed(blocks)
    assert not [e for own in pair.events.values() for e in own if isinstance(e, Finding) and e.outcome == "failed"]
    return pair.events


def faults(events):
    return list({e.number: e for e in events if isinstance(e, Fault)}.values())


def orders(events):
    return [e for e in events if isinstance(e, Order)]


def findings(events, element):
    return [e for e in events if isinstance(e, Finding) and e.element == element]


def ms(time_ns):
    return (time_ns - START_NS) / 1e6


def only(*names):
    """Settings that turn every other element off."""
    groups = [kind.name for system in SYSTEMS.values() for kind in system.elements]
    return {name: {"mode": "off"} for name in groups if name not in names}
