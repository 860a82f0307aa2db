"""The kinds of array that the engine passes around."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Times = NDArray[np.int64]
"""Nanoseconds of UTC."""
Marks = NDArray[np.bool_]
