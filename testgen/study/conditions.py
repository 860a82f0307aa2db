"""The conditions of a line in service, and how often a sweep draws each."""

import math
import zlib
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from pydantic import Field, model_validator

from logic.line.schema import Table

T = TypeVar("T")


def _share(usual: float) -> Any:
    return Field(usual, ge=0, le=1)


class Conditions(Table):
    """Each is the share, of the cases that could have it, that do. In a file, `false` turns them all off.

    The shares are well above those of service, so that a study meets each condition often, and in pairs.
    """

    earth_return: float = _share(0.06)
    metallic_return: float = _share(0.06)
    reversed_polarity: float = _share(0.1)
    reduced_voltage: float = _share(0.1)
    induced_ac: float = _share(0.15)
    slow_onset: float = _share(0.15)
    evolving: float = _share(0.1)
    after_stroke: float = _share(0.08)
    long_tail: float = _share(0.25)
    several_strokes: float = _share(0.25)
    corona: float = _share(0.5)
    stated_sensors: float = _share(0.25)
    sensor_skew: float = _share(0.2)
    slow_divider: float = _share(0.1)
    overshoot: float = _share(0.1)
    ratio_error: float = _share(0.15)
    clock_error: float = _share(0.5)
    slow_channel: float = _share(0.1)
    cut_channel: float = _share(0.1)
    rough_line_file: float = _share(0.2)
    sequence_data: float = _share(0.25)
    shunt_reactors: float = _share(0.3)
    weak_infeed: float = _share(0.15)
    other_load: float = _share(0.8)
    ct_saturation: float = _share(0.4)
    cvt: float = _share(0.5)
    clock_step: float = _share(0.15)

    @model_validator(mode="before")
    @classmethod
    def _all_or_none(cls, table: Any) -> Any:
        return dict.fromkeys(() if table else cls.model_fields, 0.0) if isinstance(table, bool) else table


class Dice:
    """The random numbers of one condition in one case."""

    def __init__(self, random: np.random.Generator) -> None:
        self._random = random

    def chance(self, share: float) -> bool:
        return bool(self._random.random() < share)

    def even(self, least: float, most: float) -> float:
        return _rounded(self._random.uniform(least, most))

    def by_decades(self, least: float, most: float) -> float:
        return _rounded(math.exp(self._random.uniform(math.log(least), math.log(most))))

    def pick(self, options: Sequence[T]) -> T:
        return options[int(self._random.integers(len(options)))]

    def sign(self) -> int:
        return self.pick((-1, 1))


def _rounded(value: float) -> float:
    """So that what a row shows is what was simulated."""
    return float(f"{value:.4g}")


class Lot:
    """Decides the conditions of one case. Each has its own random numbers, so turning one off changes no other."""

    def __init__(self, shares: Conditions, seed: int, number: int) -> None:
        self._shares, self._key = shares, [seed, number]
        self.drawn: dict[str, str] = {}
        """Each condition that the case has, with its values in words."""

    def draw(self, condition: str) -> Dice | None:
        """None if the case is not to have it."""
        if not (share := getattr(self._shares, condition)):
            return None
        dice = Dice(np.random.default_rng([*self._key, zlib.crc32(condition.encode())]))
        return dice if dice.chance(share) else None
