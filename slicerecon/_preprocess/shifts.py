"""Moving each view back to where a steady stage would have shown it."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._projectors.pair import Vector
from .correction import FrameCorrection, Shape, Strip
from .resampling import SHIFT_TAPS, shifted

# Shifts are stored to a thousandth of a bin, which is far finer than they can be measured.
_DECIMALS = 3


@dataclass(frozen=True)
class Shifts(FrameCorrection):
    """The correction that moves each kept view back by its bins and rows of displacement."""

    # For each view: across the detector in bins, and along the axis in rows.
    across: tuple[float, ...]
    along: tuple[float, ...]

    @classmethod
    def of(cls, table: np.ndarray) -> Self:
        """Build the step from a table as (view, across or along)."""
        across, along = (table.round(_DECIMALS) + 0.0).T.tolist()
        return cls(tuple(across), tuple(along))

    def rows_needed(self, wanted: range, shape: Shape) -> range:
        if not any(self.along):
            return wanted
        low, high = math.floor(min(self.along)), math.floor(max(self.along))
        first, stop = wanted.start + low + 1 - SHIFT_TAPS // 2, wanted.stop + high + SHIFT_TAPS // 2
        # The wanted rows are always read, since their own flats go with them.
        return range(min(first, wanted.start), max(stop, wanted.stop))

    def apply(self, block: Vector, strip: Strip, wanted: range) -> Vector:
        views, first = slice(strip.first_view, strip.first_view + block.shape[1]), strip.rows[0]
        rows = range(wanted.start - first, wanted.stop - first)
        block = shifted(strip.arrays, block, np.array(self.along[views]), 0, rows)
        return shifted(strip.arrays, block, np.array(self.across[views]), 2, range(block.shape[2]))
