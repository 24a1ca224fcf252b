"""The seam: where a scan's last views meet its first, mirrored after half a turn."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from ..._common.robust import TINY_DOUBLE
from ..._geometry import Geometry, convergence

# In steps. The ends meet if the gap between them is one, or none, or two where a view is lost.
_GAPS = (-0.5, 2.5)
# In bins. Views are smoothed by twice what the field's rim moves between them, and by this.
_LEAST_BLUR = 1.5
# What noise and the object's turning leave is the median misfit at so many other places.
_PLACES = 9
# The stated gap must leave this multiple of that. The other must leave less than this share of the
# excess, where a sample that has moved leaves a third.
_SIGNIFICANT, _MOST_LEFT = 3, 0.12


class _Seam(NamedTuple):
    """The smoothed slopes of the two views on either side of the seam, and of others."""

    views: np.ndarray
    # In steps.
    gap: float
    is_mirrored: bool
    # As (place, view, bin): four neighbouring views at each of `_PLACES`.
    elsewhere: np.ndarray


def seam_misfit(sinogram: np.ndarray, geometry: Geometry) -> float:
    """Measure how badly the end views are predicted across the seam. NaN if there is none."""
    seam = _seam(sinogram, geometry)
    return math.sqrt(_misfit(seam.views, seam.gap, seam.is_mirrored)) if seam else math.nan


def true_gap(slices: Sequence[tuple[np.ndarray, Geometry]]) -> int | None:
    """Return 0 or 1 if the ends are clearly so many steps apart, and the angles have the other."""
    seams = [seam for one in slices if (seam := _seam(*one))]
    if not seams or round(seams[0].gap) not in (0, 1):
        return None
    other = 1 - round(seams[0].gap)
    stated = sum(_misfit(seam.views, seam.gap, seam.is_mirrored) for seam in seams)
    left = sum(_misfit(seam.views, other, seam.is_mirrored) for seam in seams)
    usual = np.median(np.sum([[_misfit(v, 1, False) for v in s.elsewhere] for s in seams], axis=0))
    # The ends are alike too where the object is symmetric about the seam, but so are the next.
    across, within = (sum(np.sum((s.views[0] - s.views[k]) ** 2) for s in seams) for k in (3, 1))
    is_clear = stated > _SIGNIFICANT * usual and left - usual < _MOST_LEFT * (stated - usual)
    return other if is_clear and across > within else None


def _seam(sinogram: np.ndarray, geometry: Geometry) -> _Seam | None:
    angles = np.unwrap(geometry.angles_rad)
    order, bins = np.argsort(angles), np.arange(geometry.bins)
    step = float(np.median(np.diff(angles[order])))
    half_turns = round((np.ptp(angles) + step) / np.pi)
    gap, is_mirrored = (half_turns * np.pi - np.ptp(angles)) / (step + TINY_DOUBLE), half_turns % 2
    if len(order) < 4 or not _GAPS[0] < gap < _GAPS[1] or (is_mirrored and convergence(geometry)):
        return None
    firsts = np.linspace(0, len(order) - 4, _PLACES).astype(int)
    views = sinogram[order[np.vstack([[-2, -1, 0, 1], firsts[:, None] + np.arange(4)])]]
    views, mirror = views.astype(float), 2 * geometry.center - bins
    if is_mirrored:
        views[0, 2:] = [np.interp(mirror, bins, view) for view in views[0, 2:]]
        views = views[..., (mirror >= 0) & (mirror <= bins[-1])]
    if views.shape[2] < 4:
        return None
    blur = max(step * geometry.bins, _LEAST_BLUR)
    slopes = scipy.ndimage.gaussian_filter1d(views, blur, order=1)
    return _Seam(slopes[0], max(float(gap), 0), bool(is_mirrored), slopes[1:])


def _misfit(views: np.ndarray, gap: float, may_shift: bool) -> float:
    """Predict the middle two of four views, `gap` steps apart, from their neighbours."""
    near = 1 / (1 + gap)
    misfits = views[1:3] - near * views[[2, 1]] - (1 - near) * views[[0, 3]]
    if may_shift:
        # A centre that is a little off moves a mirror image.
        gradient = np.gradient(views[1] + views[2])
        misfits -= np.outer(misfits @ gradient, gradient) / (gradient @ gradient + TINY_DOUBLE)
    # So noise counts alike for any gap.
    return float(np.sum(misfits**2)) / (1 + near**2 + (1 - near) ** 2)
