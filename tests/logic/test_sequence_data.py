"""An AC line given by R, X and B."""

import re
from pathlib import Path

import numpy as np
import pytest

from ied.files import InputError, read_line
from logic.line.power_frequency import sequence_data
from testgen.simulator import Fault, MergingUnit, Simulation, two_terminal

THOMAS = read_line(Path(__file__).parents[2] / "config" / "lines" / "ac-200.toml")
HEAD = 'name = "x"\nsystem = "ac"\nrated_kv = 400\nrated_ka = 1\n[[sections]]\nkind = "overhead"\nlength_km = 200\n'
POSITIVE = "positive = { r_ohm_per_km = 0.019, x_ohm_per_km = 0.278, b_us_per_km = 4.13 }\n"
ZERO = "zero = { r_ohm_per_km = 0.108, x_ohm_per_km = 0.859, b_us_per_km = 2.33 }\n"


def read(tmp_path, text):
    (tmp_path / "line.toml").write_text(text)
    return read_line(tmp_path / "line.toml")


def test_the_waves_and_the_sequence_data_of_one_tower_follow_from_each_other(tmp_path):
    stated, drawn = read(tmp_path, HEAD + POSITIVE + ZERO).sections[0], THOMAS.sections[0]
    assert stated.aerial.model_dump() == pytest.approx(drawn.aerial.model_dump(), rel=0.005)
    assert stated.ground.model_dump() == pytest.approx(drawn.ground.model_dump(), rel=0.03)
    positive, zero = sequence_data(THOMAS, drawn)
    assert positive.model_dump() == pytest.approx(stated.positive.model_dump(), rel=0.01)
    assert zero.model_dump() == pytest.approx(stated.zero.model_dump(), rel=0.01)
    positive, zero = sequence_data(THOMAS, drawn.model_copy(update={"conductors": ()}))
    assert (positive.x_ohm_per_km, zero.x_ohm_per_km) == (pytest.approx(0.278, rel=0.01), pytest.approx(0.86, rel=0.2))


def test_a_calibrated_velocity_is_kept(tmp_path):
    line = read(tmp_path, HEAD + POSITIVE + ZERO + "aerial = { surge_ohm = 250, km_per_ms = 294 }")
    assert line.sections[0].aerial.km_per_ms == 294
    assert type(line).model_validate(line.model_dump()) == line


def test_the_simulated_line_obeys_the_long_line_equation_in_both_sequences(tmp_path):
    line = read(tmp_path, HEAD + POSITIVE + ZERO)
    unit = MergingUnit(rate_hz=4000, noise_pu=0, gain_error=0, bits=None)
    blocks = Simulation(two_terminal(line), [Fault(at_ms=0, km=200, conductors="a", ohm=30)], unit).advance(1600)
    turn = np.exp(2j * np.pi / 3)
    a, b = (np.exp(-2j * np.pi * np.arange(80) / 80) @ blocks[end].values[-80:] for end in "AB")
    for data, weights in (line.sections[0].positive, [1, turn, turn**2]), (line.sections[0].zero, [1, 1, 1]):
        z, y = data.ohm_per_km, data.siemens_per_km
        angle = np.sqrt(z * y) * 200
        drop = a[3:] @ weights * np.sqrt(z / y) * np.sinh(angle)
        assert abs(a[:3] @ weights * np.cosh(angle) - drop - b[:3] @ weights) < 0.005 * abs(drop)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (HEAD + POSITIVE, "sections[0]: give both `positive` and `zero`"),
        (HEAD + POSITIVE.replace("4.13", "4.13e-6") + ZERO, "sections[0].positive.b_us_per_km"),
        (HEAD + POSITIVE.replace("0.278", "2.78") + ZERO, "by positive, a wave would travel at 93 km/ms"),
        (HEAD.replace('"ac"', '"vsc-bipole"') + POSITIVE + ZERO, "only an AC line can be given by"),
    ],
)
def test_what_cannot_be_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(tmp_path, text)
