"""Opposite views: in a parallel beam, those half a turn apart are mirror images."""

from dataclasses import replace

import numpy as np
import scipy.fft

from ..._common.cores import on_all_cores
from ..._common.robust import TINY
from ..._geometry import Geometry, bins_per_pixel, convergence, fan_angles
from ..._projectors.rebinning import at_rays
from .detail import SIDE, Mismatch, SortedViews, at_angles, energy, fit_steps

# Angles that differ by less than this share of a step are the same, but for rounding.
_SAME_ANGLE = 0.01
# The ends of half a turn are compared across a gap of up to so many steps. It is one step if the
# end is left out, and two if a view is lost as well.
_WIDEST_GAP = 2.5
# The centre may be off by this many bins, which moves a mirror image by twice as many.
_CENTER_SLACK = 0.5
# A centre at the detector's edge leaves too few samples on both sides of it.
_FEWEST_SAMPLES = 7
# Over this angle, in radians, an object's own mismatch changes from view to view.
_MANY_OPPOSITES = np.pi / 2
# The least share of a mismatch that a fan must explain. A cone leaves some, since its rows slant.
_EXPLAINED_BY_A_FAN = 0.4
# The first view's mirror image is sought after the first part of the scan, since the views next to
# a symmetric one mirror it too. It is confirmed by the views that come the second part later.
_SKIPPED_PART, _LAG_PART = 4, 12
# Its unlikeness must be below this share of the lower quartile of all those views'.
_MOST_UNLIKENESS, _QUARTILE = 0.25, 25


def compare_opposites(views: SortedViews) -> list[Mismatch]:
    """Compare each view with that half a turn later, or else the scan's ends, at each scale."""
    angles, step = views.angles, views.angle_step
    # So many views have an opposite.
    count = int(np.searchsorted(angles, angles[-1] - np.pi + _SAME_ANGLE * step))
    if angles[0] + np.pi - angles[-1] > _WIDEST_GAP * step:
        return []

    def at(scale: float) -> Mismatch | None:
        detail = views.detail(scale, is_symmetric=True)
        if detail.values.shape[2] < _FEWEST_SAMPLES:
            return None
        # Mirroring sinusoids a slope over.
        mirrored, is_usable = -detail.values[..., ::-1], detail.is_usable
        if count:
            later = at_angles(mirrored, angles, angles[:count] + np.pi)
            # A difference has the noise of two views.
            difference = later - detail.values[:, :count]
            expected = np.full(count, 2 * detail.noise)
            nearest = np.searchsorted(angles, angles[:count] + np.pi).clip(max=len(angles) - 1)
            is_usable = is_usable[:, :count] & is_usable[:, nearest, ::-1]
        else:
            elsewhere = np.median(energy(fit_steps(detail.values, angles, is_usable)[0]))
            seam = np.concatenate([mirrored[:, -SIDE:], detail.values[:, :SIDE]], axis=1)
            is_usable = is_usable[:, :1] & is_usable[:, -1:, ::-1]
            across = np.r_[angles[-SIDE:] - np.pi, angles[:SIDE]]
            difference, misfit = fit_steps(seam, across, np.broadcast_to(is_usable, seam.shape))
            expected = np.maximum(misfit, elsewhere)
        if count * step > _MANY_OPPOSITES:
            # What all views share is stripes, or an uneven beam.
            difference -= difference.mean(axis=1, keepdims=True)
        else:
            expected = expected + 2 * detail.stripes
        difference *= is_usable
        gradient = detail.gradient[:, : difference.shape[1]] * is_usable
        shift = np.vdot(difference, gradient) / (np.vdot(gradient, gradient) + TINY)
        difference -= np.clip(shift, -2 * _CENTER_SLACK, 2 * _CENTER_SLACK) * gradient
        return detail.mismatch(energy(difference), expected, slice(difference.shape[1]))

    return [found for found in on_all_cores(at, views.scales()) if found]


def unstated_source_distance(views: SortedViews) -> float | None:
    """Estimate the source's distance in bins, if opposite views differ as a fan beam's do.

    The ray at t then has its opposite 2 t / distance later, or sooner, than half a turn.
    """
    angles, scales = views.angles, list(views.scales())
    count = int(np.searchsorted(angles, angles[-1] - np.pi))
    if count < 2 * SIDE or not scales:
        return None
    detail = views.detail(scales[min(1, len(scales) - 1)], is_symmetric=True)
    if detail.values.shape[2] < _FEWEST_SAMPLES:
        return None
    mirrored = at_angles(-detail.values[..., ::-1], angles, angles[:count] + np.pi)
    difference = mirrored - detail.values[:, :count]
    rate = np.gradient(mirrored + detail.values[:, :count], angles[:count], axis=1) * detail.offsets
    overlap, size = np.vdot(rate, difference), np.vdot(rate, rate)
    # A sample that moves shifts each view as a whole.
    gradient = detail.gradient[:, :count]
    sinusoids = np.array([np.ones(count), np.cos(angles[:count]), np.sin(angles[:count])])
    along = sinusoids @ np.einsum("rvb,rvb->v", gradient, difference, dtype=float)
    by_moving = along @ np.linalg.lstsq(sinusoids * energy(gradient) @ sinusoids.T, along)[0]
    is_explained = overlap**2 > size * max(
        _EXPLAINED_BY_A_FAN * np.vdot(difference, difference), by_moving
    )
    return float(size / abs(overlap)) if is_explained else None


def mirror_of_the_first(views: SortedViews) -> int | None:
    """Find the view that is the first one's mirror image about any centre, if one clearly is."""
    scale = next(views.scales(), None)
    if scale is None:
        return None
    detail = views.detail(scale).values
    length = scipy.fft.next_fast_len(2 * detail.shape[2])
    spectra = scipy.fft.rfft(detail, length)
    energies, lag = energy(detail), len(views.angles) // _LAG_PART

    def unlikeness(view: int) -> np.ndarray:
        """Return 1 less each view's best correlation with this view's mirror image."""
        # A convolution compares with the mirror image, in which slopes are turned over.
        products = scipy.fft.irfft((spectra * spectra[:, view, None]).sum(axis=0), length)
        return np.asarray(1 + products.min(axis=1) / np.sqrt(energies * energies[view] + TINY))

    # A symmetric object has other mirror images too, but the views after those run backwards.
    unlike = unlikeness(0)
    unlike[:-lag] = np.maximum(unlike[:-lag], unlikeness(lag)[lag:])
    first = len(unlike) // _SKIPPED_PART
    best = first + int(np.argmin(unlike[first:]))
    is_clear = unlike[best] < _MOST_UNLIKENESS * np.percentile(unlike[first:], _QUARTILE)
    return best if is_clear else None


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
