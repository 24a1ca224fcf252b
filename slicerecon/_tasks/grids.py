"""The field of view: the grid on which a slice is solved, and the part of it that is returned.

Whatever absorbs outside the grid would be heaped on its rim, so the grid is never cropped. Nor
is it enlarged without need, since pixels that few rays meet would take a share of the object.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._geometry import Geometry, bins_per_pixel, fit_to, widest_diagonal

# The grid of a truncated slice, in widths of the detector. Time grows with its square, and what
# lies beyond it is heaped on its rim.
_WIDENING = 1.5


def solving_grid(natural: tuple[int, int], wanted: tuple[int, int]) -> tuple[int, int]:
    """The least grid that holds `natural`, with its pixel centres on those of `wanted`."""
    rows, columns = (a + (a - b) % 2 for a, b in zip(natural, wanted, strict=True))
    return rows, columns


@dataclass(frozen=True)
class Region:
    """The rows and columns that are stored, of an image of `whole` pixels about the axis."""

    whole: tuple[int, int]
    rows: range
    columns: range
    # Whether x is flipped first, since the detector is mirrored.
    is_mirrored: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)

    @property
    def middle(self) -> tuple[float, float]:
        """The x and y of the region's middle, in pixels from the axis."""
        rows, columns = self.whole
        x = (self.columns.start + self.columns.stop - columns) / 2
        return x, (rows - self.rows.start - self.rows.stop) / 2

    def on_grid(self, shape: tuple[int, int]) -> tuple[range, range]:
        """Returns the region's rows and columns within another grid about the axis."""
        rows, columns = (
            range(
                max(span.start + (size - whole) // 2, 0), min(span.stop + (size - whole) // 2, size)
            )
            for span, size, whole in zip((self.rows, self.columns), shape, self.whole, strict=True)
        )
        if self.is_mirrored:
            columns = range(shape[1] - columns.stop, shape[1] - columns.start)
        return rows, columns

    def is_all_of(self, image: np.ndarray) -> bool:
        return image.shape == self.whole == self.shape and not self.is_mirrored

    def cut(self, image: np.ndarray, xp: Any = np) -> np.ndarray:
        """Cuts the region from an image on any grid about the axis."""
        rows, columns = self.rows, self.columns
        image = image[:, ::-1] if self.is_mirrored else image
        return fit_to(image, self.whole, xp)[rows.start : rows.stop, columns.start : columns.stop]


def widened(geometry: Geometry, wanted: tuple[int, int]) -> Geometry:
    """Returns the geometry with a grid that has room for an object wider than the detector."""
    reach = max(geometry.center + 0.5, geometry.bins - 0.5 - geometry.center)
    # The grid's corners, at sqrt(2) of its half width, must stay clear of a fan's source.
    width = min(
        max(_WIDENING * 2 * reach / bins_per_pixel(geometry), *wanted),
        widest_diagonal(geometry) / 1.42 - 2,
    )
    shape: Any = tuple(size + 2 * max(0, int(width - size) // 2) for size in geometry.shape)
    return replace(geometry, shape=shape)
