"""Truncation: an object that reaches past the detector's edge."""

import math
from collections.abc import Sequence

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
    with np.errstate(invalid="ignore"):
        profile = sinogram.mean(axis=0, dtype=float)
    ends = view_ends(HOST, sinogram[None])
    return bool(shaded_edges(profile[None], ends, [geometry])[0][0])


def view_ends(arrays: Arrays, block: Vector) -> Vector:
    """Returns the first and the last few bins of each view, side by side."""
    return arrays.xp.concatenate([block[..., :_EDGE_BINS], block[..., -_EDGE_BINS:]], axis=2)


@np.errstate(all="ignore")
def shaded_edges(
    profiles: np.ndarray, ends: np.ndarray, geometries: Sequence[Geometry | None]
) -> list[np.ndarray]:
    """Marks the slices that are truncated, and those in which any of the object passes an edge.

    `profiles` are their mean views, and `ends` their `view_ends`.
    """
    (count, views, _), bins = ends.shape, profiles.shape[1]
    if bins < _FEWEST_BINS:
        return [np.zeros(count, bool)] * 2
    # As (slice, side, bin, view).
    ends = np.array(ends.transpose(0, 2, 1), float, order="C").reshape(count, 2, -1, views)
    counts = np.array([_edges_that_count(geometry) for geometry in geometries])
    changes = np.diff(ends).reshape(count, 2, -1)
    squares = np.einsum("sek,sek->se", changes, changes) / max(changes.shape[2], 1)
    noise = np.sqrt((squares * counts).sum(axis=1) / counts.sum(axis=1))
    # Stripes do not average out over the views, and are all that an empty slice shows.
    stripes, highest = np.median(np.abs(np.diff(profiles, 2)), axis=1), profiles.max(axis=1)
    # The median second difference is 1.65 of their deviations, so this is over six.
    has_an_object = np.isfinite(profiles).all(axis=1) & (highest >= 4 * stripes)
    edges, found = ends.mean(axis=2), []
    for shaded, of_views in (_TRUNCATED, _GRAZED):
        window = max(1, int(of_views * views))
        levels = scipy.ndimage.uniform_filter1d(edges, window).max(axis=2)
        # Three standard errors of an edge's level, or 2.5 deviations of the stripes.
        by_chance = np.maximum(3 * noise / math.sqrt(2 * _EDGE_BINS * window), 1.5 * stripes)
        least = shaded * highest + by_chance
        found.append(has_an_object & (least > 0) & ((levels > least[:, None]) & counts).any(axis=1))
    return found


def _edges_that_count(geometry: Geometry | None) -> tuple[bool, bool]:
    if geometry and is_offset_scan(geometry):
        return geometry.center >= geometry.bins / 2, geometry.center < geometry.bins / 2
    return True, True


def margin_for(geometry: Geometry) -> int:
    """The bins over which a truncated shadow is taken to fade away, under explicit rules."""
    return geometry.bins // 3


def overflowing(arrays: Arrays, images: Vector) -> list[bool]:
    """Tells for each image whether the object reaches the rim of its grid."""
    _, rows, columns = images.shape
    down = arrays.run_means(images, ((0, 1), (rows - 1, rows), (0, rows)), 1)
    (means,) = arrays.all_to_host(down)
    sides = [*means[:, :2].mean(axis=2).T, means[:, 2, 0], means[:, 2, columns - 1]]
    return list(np.max(sides, axis=0) > _ON_THE_RIM * np.abs(means[:, 2].mean(axis=1)))


def smooth_terms(arrays: Arrays, views: Vector) -> Vector:
    """Returns the lowest terms of each view's cosine transform, which a band shares."""
    return arrays.xp.ascontiguousarray(arrays.dct(views)[..., :_SMOOTH_TERMS])


def smooth_views(arrays: Arrays, terms: Vector, bins: int) -> Vector:
    """Returns the views that have only these `smooth_terms`."""
    return arrays.idct(terms, bins)
