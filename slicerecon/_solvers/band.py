"""A slice's problem within the band of frequencies that holds signal, on a coarser grid.

Cutting a cosine transform is an orthogonal projection. With U for the sinogram and V for the image,
the coarse pair is U^T A V and V^T B U, so norms keep their meaning, as do BA's H and lambda.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.fft

from .._geometry import FanGeometry, Geometry, bins_per_pixel, convergence, field_radius
from .._projectors.arrays import Arrays, tables
from .._projectors.fourier.cosines import resized
from .._projectors.fourier.pair import fourier_pair
from .._projectors.pair import Operator, Pair, Projection, Routine, Vector
from .fbp import Window

# The widest band, as a share of the full grid. With more, the transforms take what the
# projections save.
_WIDEST = 0.8
# Coarser grids save nothing more, and draw the field's rim too roughly.
_NARROWEST, _FEWEST_PIXELS = 0.25, 64


# Equal bands are one object, which is quick to compare.
@dataclass(frozen=True, eq=False)
class Band:
    """A coarse grid for the low frequencies, and the maps between it and the full grid."""

    arrays: Arrays
    fine: Geometry
    coarse: Geometry

    @classmethod
    def up_to(cls, frequency: float, geometry: Geometry, arrays: Arrays) -> "Band | None":
        """Makes the band up to `frequency`, in cycles a bin, or None if it would save little."""
        rows, columns = geometry.shape
        # What lies near a fan's source casts a larger shadow, of lower frequencies.
        # The floor keeps the factor finite for a source at the field's rim.
        nearest = max(1 - convergence(geometry) * field_radius(geometry), 0.1)
        shadow = round(bins_per_pixel(geometry), 6)
        share = max(2 * frequency * shadow / nearest, _NARROWEST)
        pixels = _fast_length(max(share * rows, _FEWEST_PIXELS))
        if rows != columns or pixels > _WIDEST * rows:
            return None
        return cls._of(arrays, geometry, pixels)

    @staticmethod
    @tables
    def _of(arrays: Arrays, geometry: Geometry, pixels: int) -> "Band":
        rows, shadow = geometry.shape[0], round(bins_per_pixel(geometry), 6)
        # Both grids end at one frequency. Finer bins would see copies of the coarse image's
        # spectrum, and finer pixels would fold into the coarse bins. The full pair does neither.
        bins = min(_fast_length(pixels / rows * geometry.bins / shadow), geometry.bins)
        coarse = replace(
            geometry,
            bins=bins,
            shape=(pixels, pixels),
            center=(geometry.center + 0.5) * bins / geometry.bins - 0.5,
            bin_size=geometry.bin_size * geometry.bins / bins,
            pixel_size=geometry.pixel_size * rows / pixels,
        )
        return Band(arrays, geometry, coarse)

    @property
    def bin_share(self) -> float:
        return self.coarse.bins / self.fine.bins

    @property
    def pixel_share(self) -> float:
        return self.coarse.shape[0] / self.fine.shape[0]

    def of_image(self, image: Vector) -> Routine[Vector]:
        """Restricts an image to the band: V^T x, flat."""
        return resized(self.arrays, image.reshape(self.fine.shape), self.coarse.shape[0])

    def widened(self, image: Vector) -> Routine[Vector]:
        """Interpolates a coarse image onto the full grid: V x, flat."""
        return resized(self.arrays, image.reshape(self.coarse.shape), self.fine.shape[0])

    def window(self, window: Window) -> Window:
        """Returns the window with which coarse FBP gives V^T of the full FBP with `window`."""
        # Each interpolation blurs by sinc^2. A fan beam has one more, to a parallel beam.
        return _CoarseWindow(window, self.bin_share, 4 if isinstance(self.fine, FanGeometry) else 2)

    def project(self, operator: Operator, vector: Vector) -> Routine[Vector]:
        """Adapts a solve to the coarse pair."""
        return (yield _OnBand(self, operator), vector)

    @cached_property
    def pair(self) -> Pair:
        blurs = (self.pixel_share, self.bin_share)
        return fourier_pair(self.coarse, self.arrays, blurs, self.bin_share**-0.5)


@dataclass(frozen=True)
class _CoarseWindow:
    window: Window
    share: float
    blur: int

    def __call__(self, f: np.ndarray) -> np.ndarray:
        blurs = (np.sinc(self.share * f) / np.sinc(f)) ** self.blur
        return np.asarray(math.sqrt(self.share) * self.window(self.share * f) * blurs)


@dataclass(frozen=True)
class _OnBand(Projection):
    """A projection by a band's pair. Slices with equal bands share its launches."""

    band: Band
    operator: Operator

    def __call__(self, batch: Sequence[Any]) -> Sequence[Any]:
        return self.band.pair(self.operator, batch)


def _fast_length(least: float) -> int:
    """Rounds up to a multiple of 8 with no prime factor above 5, which slices often share."""
    return 8 * int(scipy.fft.next_fast_len(math.ceil(least / 8), real=True))
