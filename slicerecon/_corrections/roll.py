"""Turning frames about the beam, so that the rotation axis runs along a column."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from .._projectors.jit import kernel
from .cubic import CUBIC_REACH, cubic_at
from .pixels import fill
from .step import Evidence, FrameStep, Shape


@dataclass(frozen=True)
class Roll(FrameStep):
    """The correction that turns each frame anticlockwise about its middle."""

    degrees: float

    @classmethod
    def decide(cls, evidence: Evidence) -> Self | None:
        if (given := evidence.settings.roll) is None:
            return None
        if isinstance(given, float):
            degrees, how = given, "from --roll"
        else:
            # A thousandth of a degree moves a pixel 2,000 bins out by 0.03. Adding 0 mends -0.
            degrees = round(-math.degrees(math.atan(evidence.axis_slope)), 3) + 0.0
            how = "found from the data" if degrees else "since the data shows no clear tilt"
        unit = "degree" if abs(degrees) == 1 else "degrees"
        evidence.journal.record("Roll", f"{degrees:g} {unit}, {how}")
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

    def apply(self, strip: np.ndarray, rows: range, wanted: range, shape: Shape) -> np.ndarray:
        fill(strip)
        turn, turned = math.radians(self.degrees), np.empty((len(wanted), shape[1]), strip.dtype)
        middle_row, first = (shape[0] - 1) / 2 - rows.start, wanted.start - rows.start
        _turn(
            np.ascontiguousarray(strip), math.cos(turn), math.sin(turn), middle_row, first, turned
        )
        return turned


@kernel
def _turn(
    strip: np.ndarray, cosine: float, sine: float, middle_row: float, first: int, turned: np.ndarray
) -> None:
    """Set `turned` to the rows, from `first` on, of a strip that is turned about `middle_row`."""
    bins = strip.shape[1]
    middle = (bins - 1) / 2
    for row in range(len(turned)):
        for column in range(bins):
            t, z = column - middle, first + row - middle_row
            u, v = middle + t * cosine - z * sine, middle_row + t * sine + z * cosine
            turned[row, column] = cubic_at(strip, 0, v, u)
