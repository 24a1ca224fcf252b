"""Truncation: an object that reaches past the detector's edge."""

import numpy as np
import scipy.ndimage

from .._geometry import Geometry, is_offset_scan

# An edge is the mean of a few bins, so that no one bad bin decides. On a narrower detector than
# the second figure, the two edges would be much of the whole.
_EDGE_BINS, _FEWEST_BINS = 3, 16
# An edge with this share of the highest mean shadow is not in air.
_SHADED = 0.15


def is_truncated(sinogram: np.ndarray, geometry: Geometry | None = None) -> bool:
    """Whether an edge of the detector absorbs, beyond its noise, in more than a few views.

    With a `geometry`, the edge that an offset scan has near its axis does not count.
    """
    views, bins = sinogram.shape
    if bins < _FEWEST_BINS or not np.isfinite(sinogram).all():
        return False
    edges = [sinogram[:, :_EDGE_BINS], sinogram[:, -_EDGE_BINS:]]
    if geometry and is_offset_scan(geometry):
        edges = edges[1:] if geometry.center < bins / 2 else edges[:1]
    # An eighth of the views is long enough to average noise, and short enough to find a corner.
    window = max(1, views // 8)
    levels = [
        scipy.ndimage.uniform_filter1d(edge.mean(axis=1, dtype=float), window) for edge in edges
    ]
    noise = np.std(np.diff(np.hstack(edges).astype(float), axis=0)) if views > 1 else 0
    profile = sinogram.mean(axis=0, dtype=float)
    # Stripes do not average out over the views, and are all that an empty slice shows.
    stripes = np.median(np.abs(np.diff(profile, 2)))
    if profile.max() < 4 * stripes:
        return False
    by_chance = max(3 * noise / np.sqrt(2 * _EDGE_BINS * window), 1.5 * stripes)
    return bool(np.max(levels) > _SHADED * profile.max() + by_chance > 0)


def margin_for(geometry: Geometry) -> int:
    """The bins over which a truncated shadow is taken to fade away."""
    return geometry.bins // 3
