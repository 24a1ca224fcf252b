"""Truncation: an object that reaches past the detector's edge."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .._geometry import Geometry, is_offset_scan
from .._projectors.arrays import HOST, Arrays
from .._projectors.pair import Vector

# An edge is the mean of a few bins, so that no one bad bin decides. On a narrower detector than
# the second figure, the two edges would be much of the whole.
_EDGE_BINS, _FEWEST_BINS = 3, 16
# An edge is not in air if it has a share of the highest mean shadow, averaged over a share of the
# views. The first pair is for an object that needs a larger grid: an eighth of the views averages
# noise, and still finds a corner. From the second on, the start is better with the image's corners
# than without, as measured on discs of many sizes beside a phantom.
_TRUNCATED, _GRAZED = (0.15, 1 / 8), (0.1, 1 / 32)
# The three below gave the least error on the settling half of the truncation benchmark. A shadow's
# slope is taken between two runs of this share of the bins. Longer runs reach into the object.
_SLOPE_RUN = 1 / 32
# It is extrapolated over at most this share of the bins.
_LONGEST_FADE = 1 / 2
# Edges and masses are averaged over this share of the views.
_SMOOTHING = 1 / 16
# Texture moves a slice's fade by less than this factor. Beyond it, the object's width differs.
_SCATTER = 1.5
# Keeps a division finite.
_TINY = 1e-100
# An object overflows its grid if a side of that has this share of the image's mean. Below that,
# what lies beyond the grid is too little to matter.
_ON_THE_RIM = 0.1
# What lies beyond casts a smooth shadow, of this many cosines a view. More gain nothing on the
# truncation benchmark, and keep more of the start's streaks.
_SMOOTH_TERMS = 8


def is_truncated(sinogram: np.ndarray, geometry: Geometry | None = None) -> bool:
    """Whether an edge of the detector absorbs, beyond its noise, in more than a few views.

    With a `geometry`, the edge that an offset scan has near its axis does not count.
    """
    return _is_edge_shaded(HOST, sinogram, geometry, *_TRUNCATED)


def leaves_the_field(arrays: Arrays, sinogram: Vector, geometry: Geometry) -> bool:
    """Whether any part of the object passes an edge of the detector, if only in a few views."""
    return _is_edge_shaded(arrays, sinogram, geometry, *_GRAZED)


def _is_edge_shaded(
    arrays: Arrays, sinogram: Vector, geometry: Geometry | None, shaded: float, of_views: float
) -> bool:
    views, bins = sinogram.shape
    with np.errstate(invalid="ignore"):
        profile = arrays.to_host(sinogram.mean(axis=0, dtype=float))
    if bins < _FEWEST_BINS or not np.isfinite(profile).all():
        return False
    edges = np.split(_ends(arrays, sinogram, _EDGE_BINS).astype(float), 2, axis=1)
    if geometry and is_offset_scan(geometry):
        edges = edges[1:] if geometry.center < bins / 2 else edges[:1]
    window = max(1, int(of_views * views))
    levels = [scipy.ndimage.uniform_filter1d(edge.mean(axis=1), window) for edge in edges]
    noise = np.std(np.diff(np.hstack(edges), axis=0)) if views > 1 else 0
    # Stripes do not average out over the views, and are all that an empty slice shows.
    stripes = np.median(np.abs(np.diff(profile, 2)))
    # The median second difference is 1.65 of their deviations, so this is over six.
    if profile.max() < 4 * stripes:
        return False
    # Three standard errors of an edge's level, or 2.5 deviations of the stripes.
    by_chance = max(3 * noise / np.sqrt(2 * _EDGE_BINS * window), 1.5 * stripes)
    return bool(np.max(levels) > shaded * profile.max() + by_chance > 0)


def _ends(arrays: Arrays, sinogram: Vector, bins: int) -> np.ndarray:
    """Returns the first and the last `bins` of each view, side by side on the host."""
    return arrays.to_host(arrays.xp.concatenate([sinogram[:, :bins], sinogram[:, -bins:]], axis=1))


def margin_for(geometry: Geometry) -> int:
    """The bins over which a truncated shadow is taken to fade away, under explicit rules."""
    return geometry.bins // 3


class Edges(NamedTuple):
    """How a parallel beam's shadow ends at the detector's two edges, in each view."""

    # The sum of the shadow's values at both.
    height: np.ndarray
    # The sum of what lies beyond them, if each goes on as the shadow of a cylinder.
    beyond: np.ndarray

    @classmethod
    def of(cls, arrays: Arrays, sinogram: Vector, geometry: Geometry) -> "Edges":
        run = max(round(_SLOPE_RUN * geometry.bins), 1)
        left, right = np.split(_over_views(_ends(arrays, sinogram, 2 * run), geometry), 2, axis=1)
        # (side, view, bin from the edge inwards)
        inwards = np.stack([left, right[:, ::-1]])
        edges, outer, inner = (
            inwards[..., bins].mean(axis=2).clip(0)
            for bins in (slice(1), slice(run), slice(run, None))
        )
        # The square of a cylinder's shadow falls to 0 almost linearly. That root has two thirds of
        # the area of its bounding box and a fade of cos^2 has half, so the fade is 4/3 as long.
        to_zero = run * outer**2 / np.maximum(inner**2 - outer**2, _TINY) - run / 2
        fades = np.clip(4 / 3 * to_zero, 0, longest_fade(geometry))
        return cls(edges.sum(axis=0) + _TINY, (edges * fades).sum(axis=0) / 2)

    def mean(self, values: np.ndarray) -> float:
        """Averages over the views. What lies beyond one is the less sure, the higher its edges."""
        # The floor lets all whole views count alike.
        return float(np.average(values, weights=(self.height / self.height.max() + 0.02) ** -2))

    @property
    def fade(self) -> float:
        """The one length of fade, in bins, that gives the views as much as lies `beyond`."""
        return 2 * self.mean(self.beyond) / self.mean(self.height)


class FittedFades(NamedTuple):
    """Extrapolates each parallel view until it has the object's mass, as every whole view has.

    A view that is not cut off gives that mass. Otherwise it is guessed from the `Edges`.
    """

    # A volume's typical `Edges.fade`, as a share of the bins. Each slice's own scatters with its
    # texture, which would show as bands in a vertical cut.
    typical: float | None = None

    def lengths(self, arrays: Arrays, sinogram: Vector, geometry: Geometry) -> np.ndarray:
        """Returns the bins over which each view should fade away."""
        edges = Edges.of(arrays, sinogram, geometry)
        missing = edges.beyond
        if self.typical is not None and edges.fade:
            ratio = self.typical * geometry.bins / edges.fade
            missing = missing * np.clip(ratio, 1 / _SCATTER, _SCATTER)
        # No view of an offset scan is whole, so their sums differ.
        if not is_offset_scan(geometry):
            masses = _over_views(arrays.to_host(sinogram.sum(axis=1)), geometry)
            missing = max(edges.mean(masses + missing), masses.max()) - masses
        return np.minimum(2 * missing / edges.height, longest_fade(geometry))


def longest_fade(geometry: Geometry) -> int:
    """The most bins over which `FittedFades` extrapolates."""
    return int(_LONGEST_FADE * geometry.bins)


def overflows(image: Vector) -> bool:
    """Whether the object reaches the rim of an image's grid."""
    sides = (image[0], image[-1], image[:, 0], image[:, -1])
    return max(float(side.mean()) for side in sides) > _ON_THE_RIM * abs(float(image.mean()))


def smooth_terms(arrays: Arrays, views: Vector) -> Vector:
    """Returns the lowest terms of each view's cosine transform, which a band shares."""
    return arrays.xp.ascontiguousarray(arrays.fft.dct(views, norm="ortho")[:, :_SMOOTH_TERMS])


def smooth_views(arrays: Arrays, terms: Vector, bins: int) -> Vector:
    """Returns the views that have only these `smooth_terms`."""
    padded = arrays.xp.zeros((len(terms), bins), dtype=arrays.dtype)
    padded[:, : terms.shape[1]] = terms
    return arrays.fft.idct(padded, norm="ortho")


def _over_views(values: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Averages each view's values with those of the views at the nearest angles."""
    order, found = np.argsort(geometry.angles_rad), np.empty(values.shape)
    window = max(round(_SMOOTHING * geometry.views), 1)
    found[order] = scipy.ndimage.uniform_filter1d(values[order], window, 0, float, "nearest")
    return found
