"""Cubic convolution (Keys, IEEE Trans. ASSP 29, 1981), for the steps that resample a frame."""

import math

import numpy as np

from .._projectors.jit import inlined

# A value is made of the samples within this distance.
CUBIC_REACH = 2


@inlined
def cubic_at(strip: np.ndarray, first_row: int, row: float, column: float) -> float:
    """Interpolate a strip that begins with `first_row`. Beyond its edges, their values repeat."""
    rows, bins = strip.shape
    left, top = math.floor(column), math.floor(row)
    across, down, total = _weights(column - left), _weights(row - top), 0.0
    for i in range(4):
        line = strip[min(max(top - first_row + i - 1, 0), rows - 1)]
        for j in range(4 if down[i] else 0):
            total += down[i] * across[j] * line[min(max(left + j - 1, 0), bins - 1)]
    return total


@inlined
def _weights(x: float) -> tuple[float, float, float, float]:
    """Return the four weights of Keys's kernel, with a = -1/2, at the fraction `x`."""
    y = 1 - x
    return -x * y * y / 2, 1 - x * x * (2.5 - 1.5 * x), 1 - y * y * (2.5 - 1.5 * y), -y * x * x / 2
