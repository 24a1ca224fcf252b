"""Truncation: an object that reaches past the detector's edge."""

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
    edges = np.split(view_ends(arrays, sinogram, _EDGE_BINS).astype(float), 2, axis=1)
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


def view_ends(arrays: Arrays, sinogram: Vector, bins: int) -> np.ndarray:
    """Returns the first and the last `bins` of each view, side by side on the host."""
    return arrays.to_host(arrays.xp.concatenate([sinogram[:, :bins], sinogram[:, -bins:]], axis=1))


def margin_for(geometry: Geometry) -> int:
    """The bins over which a truncated shadow is taken to fade away, under explicit rules."""
    return geometry.bins // 3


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
