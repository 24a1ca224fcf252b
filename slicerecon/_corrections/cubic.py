"""Cubic convolution, for the steps that resample a frame."""

import math

import numpy as np

from .._keys_kernel import cubic_weights
from .._projectors.jit import inlined

# A value is made of the samples within this distance.
CUBIC_REACH = 2
_weights = inlined(cubic_weights)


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
