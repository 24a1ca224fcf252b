"""Rebinning a fan beam to parallel views, in which opposite views are mirror images."""

from dataclasses import replace

import numpy as np

from .._geometry import Geometry, bins_per_pixel, convergence, fan_angles
from .._projectors.rebinning import at_rays
from .detail import SortedViews


def as_parallel(views: SortedViews, geometry: Geometry) -> SortedViews:
    """Rebin a fan beam's rays into those parallel views that the scan has whole.

    The geometry's angles rise, or fall: that is the direction of the turn.
    """
    if not convergence(geometry):
        return views
    geometry = replace(geometry, center=float(np.median(views.centers)))
    tilts, bins = fan_angles(geometry), np.arange(geometry.bins)
    distances = np.sin(tilts) / convergence(geometry) * bins_per_pixel(geometry)
    leads = tilts * np.sign(geometry.angles_rad[1] - geometry.angles_rad[0])
    angles = views.angles
    whole = angles[(angles + leads.min() >= angles[0]) & (angles + leads.max() <= angles[-1])]
    # No ray lies beyond the scan, so any period that is longer will do.
    period = np.ptp(angles) + 2 * np.pi
    turned = np.array([at_rays(row, angles, whole, leads, period)[0] for row in views.values])
    even = np.arange(np.ceil(distances[0]), distances[-1])
    across = np.interp(even, distances, bins)
    left = np.minimum(across.astype(int), len(bins) - 2)
    share = (across - left).astype(np.float32)
    values = turned[..., left] * (1 - share) + turned[..., left + 1] * share
    return SortedViews(values, whole, views.centers - geometry.center - even[0], views.is_truncated)
