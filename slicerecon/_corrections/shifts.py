"""Moving each view back to where a steady stage would have shown it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._projectors.jit import kernel
from .pixels import fill
from .step import FrameStep, Shape

# The samples of Lagrange's interpolation. With fewer, a shift by half a bin blurs fine detail.
_TAPS = 8
# Shifts are stored to a thousandth of a bin, which is far finer than they can be measured.
_DECIMALS = 3


@dataclass(frozen=True)
class Shifts(FrameStep):
    """The correction that moves each kept view back by its bins and rows of displacement."""

    # For each view: across the detector in bins, and along the axis in rows.
    across: tuple[float, ...]
    along: tuple[float, ...]

    @classmethod
    def of(cls, table: np.ndarray) -> Self:
        """Build the step from a table as (view, across or along)."""
        across, along = (table.round(_DECIMALS) + 0.0).T.tolist()
        return cls(tuple(across), tuple(along))

    def of_view(self, view: int) -> Self:
        return type(self)((self.across[view],), (self.along[view],))

    def rows_needed(self, wanted: range, shape: Shape) -> range:
        if not any(self.along):
            return wanted
        low, high = math.floor(min(self.along)), math.floor(max(self.along))
        first, stop = wanted.start + low + 1 - _TAPS // 2, wanted.stop + high + _TAPS // 2
        # The wanted rows are always read, since their own flats go with them.
        return range(min(first, wanted.start), max(stop, wanted.stop))

    def apply(self, strip: np.ndarray, rows: range, wanted: range, shape: Shape) -> np.ndarray:
        (across,), (along,) = self.across, self.along
        moved = np.empty((len(wanted), shape[1]), np.float32)
        fill(strip)
        move_back(np.ascontiguousarray(strip), across, along, wanted.start - rows.start, moved)
        return moved


@kernel
def move_back(
    frame: np.ndarray, across: float, along: float, first: int, moved: np.ndarray
) -> None:
    """Set `moved` to the rows, from `first` on, of a frame moved back. Its edges' values repeat."""
    (rows, bins), left, top = frame.shape, math.floor(across), math.floor(along)
    sideways, downwards = _lagrange_weights(across - left), _lagrange_weights(along - top)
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
def _lagrange_weights(fraction: float) -> np.ndarray:
    weights = np.ones(_TAPS, np.float32)
    for tap in range(_TAPS):
        for other in range(_TAPS):
            if other != tap:
                weights[tap] *= (fraction + _TAPS // 2 - 1 - other) / (tap - other)
    return weights
