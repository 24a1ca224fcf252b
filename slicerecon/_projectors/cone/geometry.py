"""A cone beam's geometry, and which rows and slices depend on each other."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._geometry import Geometry, coarser, convergence, field_width

# Kernels make this many slices, or rows, at once: two of the widest vectors.
LANES = 32


@dataclass(frozen=True)
class ConeGeometry:
    """A circular cone beam, in which slice k is where row k meets the axis. Heights count rows.

    At the depth d behind the axis, row v passes through slice `middle_row + (v - middle_row) *
    (1 + d * convergence)`. A parallel beam is the case of no convergence.
    """

    # Of the source's plane, with the images' grid, whose pixels are bins at the axis.
    fan: Geometry
    rows: int
    middle_row: float
    # A row's height over a bin's width; or 0, where each row is a fan of its own.
    aspect: float
    # In pixels, of the disc beyond which images are 0.
    radius: float

    @classmethod
    def of(cls, fan: Geometry, rows: int, middle_row: float, aspect: float = 1.0) -> Self:
        """Build a cone on the default grid, with the disc that the farther edge sees."""
        width, reach = field_width(fan), max(fan.center, fan.bins - 1 - fan.center) + 0.5
        radius = min(reach / math.hypot(1, reach * convergence(fan)), width / 2)
        return cls(replace(fan, shape=(width, width)), rows, middle_row, aspect, radius)

    @property
    def depth(self) -> float:
        """The disc's radius over the source's distance."""
        return self.radius * convergence(self.fan)

    @property
    def disc(self) -> np.ndarray:
        """The mask of the pixels within `radius` of the axis."""
        y, x = (np.arange(size) - (size - 1) / 2 for size in self.fan.shape)
        return np.asarray(np.hypot(x, y[:, None]) <= self.radius)

    def binned(self, factor: int) -> Self:
        """Make bins, rows and pixels `factor` times as large. The last of each may stick out."""
        if factor == 1:
            return self
        coarse = coarser(self.fan, factor, -(-self.fan.bins // factor))
        coarse = replace(coarse, shape=(-(-self.fan.shape[0] // factor),) * 2)
        rows, middle = -(-self.rows // factor), (self.middle_row + 0.5) / factor - 0.5
        return replace(self, fan=coarse, rows=rows, middle_row=middle, radius=self.radius / factor)

    def rows_through(self, slices: range) -> range:
        """The rows that meet these slices within the disc. They may lie beyond the detector."""
        return self._scaled(slices, 1 / (1 + self.depth), 1 / (1 - self.depth))

    def slices_along(self, rows: range) -> range:
        """Return the slices that these rows cross within the disc, even beyond the ends."""
        return self._scaled(rows, 1 - self.depth, 1 + self.depth)

    def _scaled(self, span: range, *factors: float) -> range:
        heights = np.outer(np.array([span[0], span[-1]]) - self.middle_row, factors)
        # A hundredth of a row is more than float32 rounds by.
        low, high = self.middle_row + heights.min() - 0.01, self.middle_row + heights.max() + 0.01
        return range(math.floor(low), math.floor(high) + 2)

    def within(self, span: range) -> range:
        """Clip a span to the detector, keeping at least the nearest row."""
        first = min(max(span.start, 0), self.rows - 1)
        return range(first, max(min(span.stop, self.rows), first + 1))

    def coverage(self, slices: range) -> np.ndarray:
        """The share of the disc's radius that every view sees, in each of these slices."""
        heights = np.array(slices) - self.middle_row
        edges = np.where(heights > 0, self.rows - 0.5, -0.5) - self.middle_row
        return np.asarray(np.clip((1 - heights / edges) / max(self.depth, 1e-9), 0, 1))

    def slant(self, rows: range) -> np.ndarray:
        """Return each ray's length over its shadow's on the source's plane, as (row, bin)."""
        across = (np.arange(self.fan.bins) - self.fan.center) * convergence(self.fan)
        along = (np.array(rows)[:, None] - self.middle_row) * self.aspect * convergence(self.fan)
        return np.asarray(np.sqrt(1 + along**2 / (1 + across**2)), np.float32)


def whole_vectors(span: range) -> range:
    """Lengthen a span to a multiple of `LANES`."""
    return range(span.start, span.stop + -len(span) % LANES)
