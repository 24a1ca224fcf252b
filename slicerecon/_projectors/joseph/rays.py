"""A geometry as the kernels see it, described once for every back end and both beam shapes."""

from typing import NamedTuple

import numpy as np

from ..._geometry import Geometry, bins_per_pixel, convergence, fan_angles


class Rays(NamedTuple):
    """A scan's rays, as (view, bin) arrays. Each is sampled on every row, or column if `flat`.

    On the line that lies `n` lines past the image's middle, the ray crosses at pixel index
    `middle + n * slope`. It travels `length` from one line to the next. Where it is `rising`,
    the next bin's ray crosses at a greater index.
    """

    flat: np.ndarray
    rising: np.ndarray
    middle: np.ndarray
    slope: np.ndarray
    length: np.ndarray


def trace_rays(geometry: Geometry) -> Rays:
    """Returns where each ray crosses the image's rows or columns, for Joseph's method."""
    rows, columns = geometry.shape
    tilt = fan_angles(geometry)
    # Each ray is the line x cos + y sin = distance.
    distance = (np.arange(geometry.bins) - geometry.center) / bins_per_pixel(geometry)
    distance *= np.cos(tilt)
    size = (geometry.views, geometry.bins)
    rays = Rays(*(np.empty(size, kind) for kind in [bool] * 2 + [np.float32] * 3))
    for view, angle in enumerate(geometry.angles_rad):
        cos, sin = np.cos(angle - tilt), np.sin(angle - tilt)
        flat = np.abs(sin) > np.abs(cos)
        major, minor = np.where(flat, sin, cos), np.where(flat, cos, sin)
        offset = distance / major
        rays.flat[view] = flat
        rays.rising[view] = (major > 0) != flat
        rays.middle[view] = np.where(flat, (rows - 1) / 2 - offset, (columns - 1) / 2 + offset)
        rays.slope[view] = minor / major
        rays.length[view] = 1 / np.abs(major)
    return rays


def pixel_views(geometry: Geometry) -> tuple[np.ndarray, np.float32]:
    """Returns each view's (cos, sin) and the beam's convergence, in bins, for B's kernels."""
    shadow = bins_per_pixel(geometry)
    trig = shadow * np.stack([np.cos(geometry.angles_rad), np.sin(geometry.angles_rad)], axis=1)
    return trig.astype(np.float32), np.float32(convergence(geometry) / shadow)
