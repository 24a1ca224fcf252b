"""A stage that is off the central ray: the detector then faces the source, but not the axis.

The views are resampled onto a detector that is square to the ray through the axis, as every fan
and cone is taken to have. The centre, and the size of a bin at the axis, stay as they are.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._projectors.jit import kernel
from .._scan_geometry import ScanGeometry
from .cubic import CUBIC_REACH, cubic_at
from .pixels import fill
from .step import FrameStep, Shape


@dataclass(frozen=True)
class StageOffset(FrameStep):
    """The correction that resamples views onto a detector square to the ray through the axis."""

    # The bin under the rotation axis.
    center: float
    # The bin that the beam meets squarely, and the source's distance from it in bins.
    facing: float
    distance: float
    # The row that a cone's source faces. It is None for a fan, whose rows stay as they are.
    middle_row: float | None = None

    @property
    def turn(self) -> float:
        """The angle from the central ray to the ray through the axis, in radians."""
        return math.atan((self.center - self.facing) / self.distance)

    def geometry_after(self, geometry: ScanGeometry) -> ScanGeometry:
        """Return the geometry of the resampled views."""
        origin, detector = geometry.source_origin or 0, geometry.source_detector or 0
        return replace(
            geometry.with_angles(np.array(geometry.angles_rad) - self.turn),
            source_origin=origin / math.cos(self.turn),
            source_detector=detector / math.cos(self.turn),
        )

    def rows_needed(self, wanted: range, shape: Shape) -> range:
        if self.middle_row is None:
            return wanted
        heights = np.outer(
            np.array([wanted[0], wanted[-1]]) - self.middle_row, self._rays(shape)[1]
        )
        low, high = (math.floor(self.middle_row + end) for end in (heights.min(), heights.max()))
        return range(
            min(low + 1 - CUBIC_REACH, wanted.start), max(high + 1 + CUBIC_REACH, wanted.stop)
        )

    def apply(self, strip: np.ndarray, rows: range, wanted: range, shape: Shape) -> np.ndarray:
        fill(strip)
        (places, scales), middle = self._rays(shape), self.middle_row or 0.0
        scales = scales if self.middle_row is not None else np.ones_like(scales)
        heights, resampled = (
            np.array(wanted) - middle,
            np.empty((len(wanted), shape[1]), np.float32),
        )
        _resample(
            np.ascontiguousarray(strip), places, scales, heights, middle, rows.start, resampled
        )
        return resampled

    def _rays(self, shape: Shape) -> tuple[np.ndarray, np.ndarray]:
        """Return where each new bin's rays meet the detector, and by what their heights grow."""
        tilts = np.arctan((np.arange(shape[1]) - self.center) * math.cos(self.turn) / self.distance)
        places = self.facing + self.distance * np.tan(self.turn + tilts)
        return places, 1 / (1 - math.tan(self.turn) * np.tan(tilts))


@kernel
def _resample(
    strip: np.ndarray,
    places: np.ndarray,
    scales: np.ndarray,
    heights: np.ndarray,
    middle_row: float,
    first: int,
    resampled: np.ndarray,
) -> None:
    """Resample a strip that begins with row `first`, by cubic convolution."""
    for row in range(len(heights)):
        for column in range(strip.shape[1]):
            source_row = middle_row + heights[row] * scales[column]
            resampled[row, column] = cubic_at(strip, first, source_row, places[column])
