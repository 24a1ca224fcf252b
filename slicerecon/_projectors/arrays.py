"""What a solver needs of an array library, and NumPy's answer."""

import math
from typing import Any

import numpy as np
import scipy.fft

from .jit import kernel, reordered
from .pair import Vector


class Arrays:
    """Vectors in host memory. A device's back end overrides every method that moves or sums."""

    xp: Any = np
    fft: Any = scipy.fft

    def __init__(self, dtype: Any = np.float32) -> None:
        self.dtype = np.dtype(dtype)

    def to_device(self, values: np.ndarray) -> Vector:
        return np.ascontiguousarray(values, self.dtype)

    def to_host(self, vector: Vector) -> np.ndarray:
        return vector

    def dots(self, rows: Vector, vector: Vector) -> np.ndarray:
        """`rows @ vector`, summed in float64, on the host."""
        return _dots(rows, vector)

    def accumulate(self, total: Vector, weights: np.ndarray, rows: Vector) -> None:
        """`total += weights @ rows`, with the weights on the host."""
        _accumulate(total, weights.astype(self.dtype), rows)

    def dot(self, a: Vector, b: Vector) -> float:
        return float(self.dots(a.reshape(1, -1), b.reshape(-1))[0])

    def norm(self, vector: Vector) -> float:
        return math.sqrt(self.dot(vector, vector))


# Not BLAS: it sums in float32, and its rounding depends on its number of threads.
@reordered
def _dots(rows: np.ndarray, vector: np.ndarray) -> np.ndarray:
    result = np.empty(len(rows))
    fours = len(rows) - len(rows) % 4
    for row in range(0, fours, 4):
        a = b = c = d = 0.0
        for index in range(len(vector)):
            value = np.float64(vector[index])
            a += value * rows[row, index]
            b += value * rows[row + 1, index]
            c += value * rows[row + 2, index]
            d += value * rows[row + 3, index]
        result[row], result[row + 1], result[row + 2], result[row + 3] = a, b, c, d
    for row in range(fours, len(rows)):
        a = 0.0
        for index in range(len(vector)):
            a += np.float64(vector[index]) * rows[row, index]
        result[row] = a
    return result


@kernel
def _accumulate(total: np.ndarray, weights: np.ndarray, rows: np.ndarray) -> None:
    fours = len(rows) - len(rows) % 4
    for row in range(0, fours, 4):
        a, b, c, d = weights[row], weights[row + 1], weights[row + 2], weights[row + 3]
        for index in range(len(total)):
            early = a * rows[row, index] + b * rows[row + 1, index]
            total[index] += early + (c * rows[row + 2, index] + d * rows[row + 3, index])
    for row in range(fours, len(rows)):
        a = weights[row]
        for index in range(len(total)):
            total[index] += a * rows[row, index]
