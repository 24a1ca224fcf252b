"""A stage that is off the central ray: the detector then faces the source, but not the axis.

The views are resampled onto a detector that is square to the ray through the axis, as every fan
and cone is taken to have. The centre, and the size of a bin at the axis, stay as they are.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._projectors.jit import kernel
from .._scan_geometry import ScanGeometry
from .pixels import fill
from .roll import cubic_weights
from .step import FrameStep, Shape


@dataclass(frozen=True)
class StageOffset(FrameStep):
    """The correction that resamples views onto a detector square to the ray through the axis."""

    center: float
    # The bin that the beam meets squarely, and the source's distance from it in bins.
    facing: float
    distance: float
    # Of a cone. A fan's rows stay as they are.
    middle_row: float | None = None

    @property
    def turn(self) -> float:
        """The angle from the central ray to the ray through the axis, in radians."""
        return math.atan((self.center - self.facing) / self.distance)

    def geometry_after(self, geometry: ScanGeometry) -> ScanGeometry:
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
        # The cubic reads two rows further.
        low, high = (math.floor(self.middle_row + end) for end in (heights.min(), heights.max()))
        return range(min(low - 1, wanted.start), max(high + 3, wanted.stop))

    def apply(self, strip: np.ndarray, rows: range, wanted: range, shape: Shape) -> np.ndarray:
        fill(strip)
        (places, scales), middle = self._rays(shape), self.middle_row or 0.0
        scales = scales if self.middle_row is not None else np.ones_like(scales)
        heights, faced = np.array(wanted) - middle, np.empty((len(wanted), shape[1]), np.float32)
        _resample(np.ascontiguousarray(strip), places, scales, heights, middle, rows.start, faced)
        return faced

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
    faced: np.ndarray,
) -> None:
    """Resample by cubic convolution a strip that begins with row `first`. Its edges go on."""
    rows, bins = strip.shape
    for row in range(len(heights)):
        for column in range(bins):
            u, v = places[column], middle_row + heights[row] * scales[column]
            left, top = math.floor(u), math.floor(v)
            across, down, total = cubic_weights(u - left), cubic_weights(v - top), 0.0
            for i in range(4):
                line = strip[min(max(top - first + i - 1, 0), rows - 1)]
                for j in range(4 if down[i] else 0):
                    total += down[i] * across[j] * line[min(max(left + j - 1, 0), bins - 1)]
            faced[row, column] = total
