"""Continuing the views of a truncated object beyond the detector, before they are filtered."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .._geometry import Geometry, is_offset_scan
from .._projectors.arrays import Arrays
from .._projectors.pair import Vector
from .._robust import TINY
from .truncation import view_ends

# The four below gave the least error on the settling halves of the benchmarks `truncation` and
# `harm`. A shadow's slope is taken between two runs of this share of the bins. Longer runs reach
# into the object.
_SLOPE_RUN = 1 / 32
# A view is extrapolated over at most this share of the bins.
_LONGEST_FADE = 1 / 2
# Edges and masses are averaged over this share of the views.
_SMOOTHING = 1 / 16
# A shadow that rises steeply is a wall's, and ends as soon as one that falls this much as steeply.
_WALL = 0.5
# A rise is continued at no more than doubles the shadow in this share of the bins. That bounds
# what noise makes of an edge in air.
_STEEPEST = 1 / 8
# Texture moves a slice's fade by less than this factor. Beyond it, the object's width differs.
_SCATTER = 1.5
# The integral of t cos(pi t / 2)^2 from 0 to 1.
_FIRST_MOMENT = 1 / 4 - 1 / np.pi**2


def faded(
    arrays: Arrays,
    sinogram: Vector,
    geometry: Geometry,
    lengths: int | np.ndarray,
    extra: int,
    rises: np.ndarray | None = None,
) -> tuple[Vector, Geometry]:
    """Pads each view by `extra` bins on either side, fading as cos^2 over its `lengths` of them.

    Under that fade, its edge values go on by their `Edges.rises`.
    """
    if not extra:
        return sinogram, geometry
    xp = arrays.xp
    beyond, ends = xp.arange(1, extra + 1), xp.asarray(np.reshape(lengths, (-1, 1)) + 1.0)
    fade = (xp.cos(np.pi / 2 * xp.minimum(beyond / ends, 1)) ** 2).astype(arrays.dtype)
    left, right = sinogram[:, :1] * fade, sinogram[:, -1:] * fade
    if rises is not None:
        for side, rise in zip((left, right), rises, strict=True):
            side *= 1 + arrays.to_device(rise[:, None]) * beyond.astype(arrays.dtype)
    wide = xp.concatenate([left[:, ::-1], sinogram, right], axis=1)
    return wide, replace(geometry, bins=wide.shape[1], center=geometry.center + extra)


class Edges(NamedTuple):
    """How a parallel beam's shadow ends at the detector's two edges."""

    # As (side, view): the shadow's values there, and the share of them by which it rises outwards
    # in each bin, as it does near the wall of a tube.
    values: np.ndarray
    rises: np.ndarray
    # For each view, the sum of what lies beyond, if both go on as the shadow of a cylinder.
    beyond: np.ndarray

    @classmethod
    def of(cls, arrays: Arrays, sinogram: Vector, geometry: Geometry) -> "Edges":
        run = max(round(_SLOPE_RUN * geometry.bins), 1)
        left, right = np.split(_over_views(view_ends(arrays, sinogram, 2 * run), geometry), 2, 1)
        # (side, view, bin from the edge inwards)
        inwards = np.stack([left, right[:, ::-1]])
        values, outer, inner = (
            inwards[..., bins].mean(axis=2).clip(TINY)
            for bins in (slice(1), slice(run), slice(run, None))
        )
        rises = np.clip((outer - inner) / run / values, 0, 1 / (_STEEPEST * geometry.bins))
        # The square of a cylinder's shadow falls to 0 almost linearly. That root has two thirds of
        # the area of its bounding box and a fade of cos^2 has half, so the fade is 4/3 as long.
        fall = inner**2 - outer**2
        to_zero = run * outer**2 / np.maximum(fall, -_WALL * fall).clip(TINY) - run / 2
        fades = np.clip(4 / 3 * to_zero, 0, _LONGEST_FADE * geometry.bins)
        return cls(values, rises, (values * fades).sum(axis=0) / 2)

    @property
    def height(self) -> np.ndarray:
        """The sum of each view's two edge values."""
        return np.asarray(self.values.sum(axis=0))

    @property
    def fade(self) -> float:
        """The one length of fade, in bins, that gives the views as much as lies `beyond`."""
        return 2 * self.mean(self.beyond) / self.mean(self.height)

    def mean(self, values: np.ndarray) -> float:
        """Averages over the views. What lies beyond one is the less sure, the higher its edges."""
        # The floor lets all whole views count alike.
        return float(np.average(values, weights=(self.height / self.height.max() + 0.02) ** -2))


class FittedFades(NamedTuple):
    """Extrapolates each parallel view until it has the object's mass, as every whole view has.

    A view that is not cut off gives that mass. Otherwise it is guessed from the `Edges`.
    """

    # A volume's typical `Edges.fade`, as a share of the bins. Each slice's own scatters with its
    # texture, which would show as bands in a vertical cut.
    typical: float | None = None

    def apply(
        self, arrays: Arrays, sinogram: Vector, geometry: Geometry
    ) -> tuple[Vector, Geometry]:
        """Returns the extrapolated views, and their geometry."""
        edges, longest = Edges.of(arrays, sinogram, geometry), int(_LONGEST_FADE * geometry.bins)
        missing = edges.beyond
        if self.typical is not None and edges.fade:
            ratio = self.typical * geometry.bins / edges.fade
            missing = missing * np.clip(ratio, 1 / _SCATTER, _SCATTER)
        # No view of an offset scan is whole, so their sums differ.
        if not is_offset_scan(geometry):
            masses = _over_views(arrays.to_host(sinogram.sum(axis=1)), geometry)
            missing = max(edges.mean(masses + missing), masses.max()) - masses
        # A fade of length L adds linear L + quadratic L^2.
        linear, quadratic = edges.height / 2, _FIRST_MOMENT * (edges.values * edges.rises).sum(0)
        missing = np.minimum(missing, linear * longest)
        lengths = 2 * missing / (linear + np.sqrt(linear**2 + 4 * quadratic * missing))
        return faded(arrays, sinogram, geometry, lengths, longest, edges.rises)


def _over_views(values: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Averages each view's values with those of the views at the nearest angles."""
    order, found = np.argsort(geometry.angles_rad), np.empty(values.shape)
    window = max(round(_SMOOTHING * geometry.views), 1)
    found[order] = scipy.ndimage.uniform_filter1d(values[order], window, 0, float, "nearest")
    return found
