"""Moving each view back to where a steady stage would have shown it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._projectors.jit import kernel
from .pixels import fill
from .step import FrameStep, Shape

# Of Lagrange's interpolation. With fewer, a shift by half a bin would blur the finest detail.
_TAPS = 8


@dataclass(frozen=True)
class Shifts(FrameStep):
    """The correction that moves each kept view back by its bins and rows of displacement."""

    across: tuple[float, ...]
    along: tuple[float, ...]

    @classmethod
    def of(cls, table: np.ndarray) -> Self:
        """Build the step from a table as (view, across or along)."""
        across, along = (table.round(3) + 0.0).T.tolist()
        return cls(tuple(across), tuple(along))

    def of_view(self, view: int) -> Self:
        return type(self)((self.across[view],), (self.along[view],))

    def rows_needed(self, wanted: range, shape: Shape) -> range:
        if not any(self.along):
            return wanted
        low, high = math.floor(min(self.along)), math.floor(max(self.along))
        first, stop = wanted.start + low + 1 - _TAPS // 2, wanted.stop + high + _TAPS // 2
        # With the wanted rows themselves, whose flats are theirs.
        return range(min(first, wanted.start), max(stop, wanted.stop))

    def apply(self, strip: np.ndarray, rows: range, wanted: range, shape: Shape) -> np.ndarray:
        ((across,), (along,)), moved = (
            (self.across, self.along),
            np.empty((len(wanted), shape[1]), "f"),
        )
        fill(strip)
        move_back(np.ascontiguousarray(strip), across, along, wanted.start - rows.start, moved)
        return moved


@kernel
def move_back(
    frame: np.ndarray, across: float, along: float, first: int, moved: np.ndarray
) -> None:
    """Sets `moved` to the rows from `first` on. Beyond the frame, its edge goes on."""
    (rows, bins), left, top = frame.shape, math.floor(across), math.floor(along)
    sideways, downwards = _weights(across - left), _weights(along - top)
    line, padded = np.empty(bins, np.float32), np.empty(bins + _TAPS, np.float32)
    for row in range(len(moved)):
        line[:] = 0
        for tap in range(_TAPS):
            source = frame[min(max(first + row + top + tap + 1 - _TAPS // 2, 0), rows - 1)]
            for k in range(bins if downwards[tap] else 0):
                line[k] += downwards[tap] * source[k]
        for k in range(len(padded)):
            padded[k] = line[min(max(k + left + 1 - _TAPS // 2, 0), bins - 1)]
        for k in range(bins):
            total = np.float32(0)
            for tap in range(_TAPS):
                total += sideways[tap] * padded[k + tap]
            moved[row, k] = total


@kernel
def _weights(share: float) -> np.ndarray:
    weights = np.ones(_TAPS, np.float32)
    for tap in range(_TAPS):
        for other in range(_TAPS):
            if other != tap:
                weights[tap] *= (share + _TAPS // 2 - 1 - other) / (tap - other)
    return weights
