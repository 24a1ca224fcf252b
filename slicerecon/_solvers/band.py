"""A slice's problem within the band of frequencies that holds signal, on a coarser grid.

Cutting a cosine transform is an orthogonal projection. With U for the sinogram and V for the image,
the coarse pair is U^T A V and V^T B U, so norms, H and lambda are those of the full grid.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from .._geometry import FanGeometry, Geometry, bins_per_pixel, convergence, field_radius
from .._projectors.arrays import Arrays
from .._projectors.fourier.pair import fourier_pair
from .._projectors.pair import Operator, Pair, Projection, Steps, Vector
from .fbp import Window

# Of the full grid's width. With more, the transforms take what the projections save.
_WIDEST = 0.8
# Coarser grids save nothing more, and draw the field's rim too roughly.
_NARROWEST, _FEWEST_PIXELS = 0.25, 64


@dataclass(frozen=True)
class Band:
    arrays: Arrays
    fine: Geometry
    coarse: Geometry

    @classmethod
    def up_to(cls, frequency: float, geometry: Geometry, arrays: Arrays) -> "Band | None":
        """With all up to `frequency`, in cycles a bin. None if that takes about the full grid."""
        rows, columns = geometry.shape
        # What lies near a fan's source casts a larger shadow, of lower frequencies.
        nearest = max(1 - convergence(geometry) * field_radius(geometry), 0.1)
        share = max(2 * frequency * max(bins_per_pixel(geometry) / nearest, 1), _NARROWEST)
        pixels = _fast_length(max(share * rows, _FEWEST_PIXELS))
        if rows != columns or pixels > _WIDEST * rows:
            return None
        bins = _fast_length(pixels / rows * geometry.bins)
        if bins >= geometry.bins:
            return None
        coarse = replace(
            geometry,
            bins=bins,
            shape=(pixels, pixels),
            center=(geometry.center + 0.5) * bins / geometry.bins - 0.5,
            bin_size=geometry.bin_size * geometry.bins / bins,
            pixel_size=geometry.pixel_size * rows / pixels,
        )
        return cls(arrays, geometry, coarse)

    @property
    def bin_share(self) -> float:
        return self.coarse.bins / self.fine.bins

    @property
    def pixel_share(self) -> float:
        return self.coarse.shape[0] / self.fine.shape[0]

    def of_sinogram(self, sinogram: Vector) -> Vector:
        """U^T b, as (views, bins)."""
        return self._resized(sinogram, self.coarse.bins, 1)

    def of_image(self, image: Vector) -> Vector:
        """V^T x, flat."""
        size = self.coarse.shape[0]
        # Along the rows is quicker, so that is done where the image is larger.
        narrow = self._resized(image.reshape(self.fine.shape), size, 1)
        return self._resized(narrow, size, 0).reshape(-1)

    def widened(self, image: Vector) -> Vector:
        """V x, flat."""
        size = self.fine.shape[0]
        tall = self._resized(image.reshape(self.coarse.shape), size, 0)
        return self._resized(tall, size, 1).reshape(-1)

    def window(self, window: Window) -> Window:
        """For FBP on the coarse grid to give V^T of what `window` gives on the full one."""
        # Each interpolation blurs by sinc^2. A fan beam has one more, to a parallel beam.
        share, blur = self.bin_share, 4 if isinstance(self.fine, FanGeometry) else 2
        return lambda f: (
            math.sqrt(share) * window(share * f) * (np.sinc(share * f) / np.sinc(f)) ** blur
        )

    def project(self, operator: Operator, vector: Vector) -> Steps[Vector]:
        """The adapter to the coarse pair."""
        return (yield _OnBand(self, operator), vector)

    @cached_property
    def pair(self) -> Pair:
        blurs = (self.pixel_share, self.bin_share)
        return fourier_pair(self.coarse, self.arrays, blurs, self.bin_share**-0.5)

    def _resized(self, values: Vector, length: int, axis: int) -> Vector:
        xp, fft, shape = self.arrays.xp, self.arrays.fft, list(values.shape)
        terms, kept = fft.dct(values, norm="ortho", axis=axis), min(length, shape[axis])
        shape[axis], part = length, (slice(None),) * axis + (slice(kept),)
        resized = xp.zeros(tuple(shape), dtype=self.arrays.dtype)
        resized[part] = terms[part]
        return xp.ascontiguousarray(fft.idct(resized, norm="ortho", axis=axis, overwrite_x=True))


@dataclass(frozen=True)
class _OnBand(Projection):
    """Equal for the slices of a batch that have one band, so that they share their launches."""

    band: Band
    operator: Operator

    def __call__(self, batch: Sequence[Any]) -> Sequence[Any]:
        return self.band.pair(self.operator, batch)


def _fast_length(least: float) -> int:
    """A multiple of 8 with no prime factor above 5. There are few, so slices often share one."""
    return 8 * int(scipy.fft.next_fast_len(math.ceil(least / 8), real=True))
