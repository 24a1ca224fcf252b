"""Turning frames about the beam, so that the rotation axis runs along a column."""

import math

import numpy as np

from .._projectors.jit import inlined, kernel


def rows_reached(degrees: float, rows: int, bins: int) -> int:
    """How far from a row of the turned frame its values may come."""
    turn = math.radians(abs(degrees))
    return math.ceil(bins / 2 * math.sin(turn) + rows / 2 * (1 - math.cos(turn))) + 2 if turn else 0


def upright(strip: np.ndarray, degrees: float, middle_row: float, rows: range) -> np.ndarray:
    """These `rows` of a frame's strip, turned anticlockwise about the middle of `middle_row`."""
    turn = math.radians(degrees)
    turned = np.empty((len(rows), strip.shape[1]), strip.dtype)
    _turn(
        np.ascontiguousarray(strip), math.cos(turn), math.sin(turn), middle_row, rows.start, turned
    )
    return turned


@kernel
def _turn(
    strip: np.ndarray, cosine: float, sine: float, middle_row: float, first: int, turned: np.ndarray
) -> None:
    """By cubic convolution. Beyond the frame, its edge goes on."""
    rows, bins = strip.shape
    middle = (bins - 1) / 2
    for row in range(len(turned)):
        for column in range(bins):
            t, z = column - middle, first + row - middle_row
            u, v = middle + t * cosine - z * sine, middle_row + t * sine + z * cosine
            left, top = math.floor(u), math.floor(v)
            across, down, total = _cubic(u - left), _cubic(v - top), 0.0
            for i in range(4):
                line = strip[min(max(top + i - 1, 0), rows - 1)]
                for j in range(4):
                    total += down[i] * across[j] * line[min(max(left + j - 1, 0), bins - 1)]
            turned[row, column] = total


@inlined
def _cubic(x: float) -> tuple[float, float, float, float]:
    y = 1 - x
    return -x * y * y / 2, 1 - x * x * (2.5 - 1.5 * x), 1 - y * y * (2.5 - 1.5 * y), -y * x * x / 2
