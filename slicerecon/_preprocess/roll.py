"""Turning frames about the beam, so that the rotation axis runs along a column."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._projectors.pair import Vector
from .correction import CalibrationSample, FrameCorrection, Shape, Strip
from .resampling import CUBIC_REACH, warped


@dataclass(frozen=True)
class Roll(FrameCorrection):
    """The correction that turns each frame anticlockwise about its middle."""

    degrees: float

    @classmethod
    def decide(cls, sample: CalibrationSample) -> Self | None:
        if (given := sample.settings.roll) is None:
            return None
        if isinstance(given, float):
            degrees, how = given, "from --roll"
        else:
            # A thousandth of a degree moves a pixel 2,000 bins out by 0.03. Adding 0 mends -0.
            degrees = round(-math.degrees(math.atan(sample.axis_slope)), 3) + 0.0
            how = "found from the data" if degrees else "since the data shows no clear tilt"
        unit = "degree" if abs(degrees) == 1 else "degrees"
        sample.journal.record("Roll", f"{degrees:g} {unit}, {how}")
        return cls(degrees) if degrees else None

    def row_after(self, row: float, column: float, shape: Shape) -> float:
        """Return the row to which the turn moves the pixel at (row, column)."""
        turn, middle = math.radians(self.degrees), (shape[0] - 1) / 2
        return (
            middle
            + (row - middle) * math.cos(turn)
            - (column - (shape[1] - 1) / 2) * math.sin(turn)
        )

    def rows_needed(self, wanted: range, shape: Shape) -> range:
        (rows, bins), turn = shape, math.radians(abs(self.degrees))
        halo = math.ceil(bins / 2 * math.sin(turn) + rows / 2 * (1 - math.cos(turn))) + CUBIC_REACH
        return range(wanted.start - halo, wanted.stop + halo)

    def apply(self, block: Vector, strip: Strip, wanted: range) -> Vector:
        cosine, sine = math.cos(turn := math.radians(self.degrees)), math.sin(turn)
        middle_row, middle = (strip.height - 1) / 2, (block.shape[2] - 1) / 2
        z, t = np.array(wanted)[:, None] - middle_row, np.arange(block.shape[2]) - middle
        rows = middle_row + t * sine + z * cosine - strip.rows[0]
        return warped(strip.arrays, block, rows, middle + t * cosine - z * sine)
