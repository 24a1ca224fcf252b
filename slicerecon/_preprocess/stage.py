"""A stage that is off the central ray: the detector then faces the source, but not the axis.

The views are resampled onto a detector that is square to the ray through the axis, as every fan
and cone is taken to have. The centre, and the size of a bin at the axis, stay as they are.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._projectors.pair import Vector
from .._scan_geometry import ScanGeometry
from .correction import FrameCorrection, Shape, Strip
from .resampling import CUBIC_REACH, warped


@dataclass(frozen=True)
class StageOffset(FrameCorrection):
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
            np.array([wanted[0], wanted[-1]]) - self.middle_row, self._rays(shape[1])[1]
        )
        low, high = (math.floor(self.middle_row + end) for end in (heights.min(), heights.max()))
        return range(
            min(low + 1 - CUBIC_REACH, wanted.start), max(high + 1 + CUBIC_REACH, wanted.stop)
        )

    def apply(self, block: Vector, strip: Strip, wanted: range) -> Vector:
        (places, scales), rows = self._rays(block.shape[2]), np.array(wanted, float)[:, None]
        if self.middle_row is not None:
            rows = self.middle_row + (rows - self.middle_row) * scales
        return warped(strip.arrays, block, rows - strip.rows[0], places)

    def _rays(self, bins: int) -> tuple[np.ndarray, np.ndarray]:
        """Return where each new bin's rays meet the detector, and by what their heights grow."""
        tilts = np.arctan((np.arange(bins) - self.center) * math.cos(self.turn) / self.distance)
        places = self.facing + self.distance * np.tan(self.turn + tilts)
        return places, 1 / (1 - math.tan(self.turn) * np.tan(tilts))
