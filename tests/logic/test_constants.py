"""Line constants against published figures and closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import sqrtm

from ied.files import read_line
from logic.line.constants import per_km, propagation
from logic.line.model import Conductor

LINES = Path(__file__).parents[2] / "config" / "lines"


def section(name):
    return read_line(LINES / f"{name}.toml").sections[0]


def surge_ohm(section, frequency_hz):
    z, y = per_km(section, np.array([2j * np.pi * frequency_hz]))
    return (np.linalg.inv(y[0]) @ sqrtm(y[0] @ z[0])).real


def test_naidoos_pole_mode_at_50_hz():
    line = section("lcc-3500")
    z = surge_ohm(line, 50)
    assert z[0, 0] - z[0, 1] == pytest.approx(198.52, rel=0.01)
    assert 0.1 * np.pi / propagation(line, np.array([100j * np.pi]))[0].imag == pytest.approx(293.61, rel=0.01)


# Thomas does not say at which frequency, between 50 Hz and 5 kHz, he took each matrix.


def test_thomas_single_circuit():
    published = [[355, 116, 75], [116, 369, 111], [75, 111, 366]]
    assert surge_ohm(section("ac-200"), 1000) == pytest.approx(np.array(published), rel=0.02)


def test_thomas_double_circuit():
    """His self impedances are 14 Ω above the single circuit's: those of the bundle's stated diameter, 0.235 m."""
    single = section("ac-200")
    bundles = tuple(
        Conductor(x_m=side * c.x_m, height_m=c.height_m, radius_m=0.1175, dc_ohm_per_km=c.dc_ohm_per_km / 4)
        for side in (1, -1)
        for c in single.conductors
    )
    own = np.array([[369, 116, 75], [116, 383, 111], [75, 111, 381]])
    mutual = np.array([[78, 72, 63], [72, 77, 77], [63, 77, 95]])
    computed = surge_ohm(single.model_copy(update={"conductors": bundles}), 700)
    assert computed == pytest.approx(np.block([[own, mutual], [mutual, own]]), rel=0.02)


def test_a_cable_tends_to_the_lossless_coaxial_line():
    line = section("vsc-cable")
    cable = line.cable
    coaxial_ohm = 59.96 / np.sqrt(cable.permittivity) * np.log(cable.insulation_radius_m / cable.core_radius_m)
    assert surge_ohm(line, 1e8)[0, 0] == pytest.approx(coaxial_ohm, rel=1e-3)


@pytest.mark.parametrize("name", ["lcc-3500", "lcc-1500", "lcc-2900", "vsc-cable", "vsc-mixed"])
def test_shipped_modal_values_follow_from_the_geometry(name):
    for part in read_line(LINES / f"{name}.toml").sections:
        z = surge_ohm(part, 1e4)
        assert z[0, 0] - z[0, 1] == pytest.approx(part.aerial.surge_ohm, rel=0.005)
        assert z[0, 0] + z[0, 1] == pytest.approx(part.ground.surge_ohm, rel=0.005)
