"""What no image can explain, view by view and against the noise.

A still object gives views that change smoothly, that are mirror images half a turn apart, and
whose centre of mass swings like a cosine. What departs from that is left in the residual of every
image. Measuring it directly takes no solve, so a scan is judged before any time is spent on it.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.fft

from .._geometry import Geometry, bins_per_pixel, convergence, fan_angles
from .detail import SIDE, Mismatch, SortedViews, at_angles, energy, fit_steps

# The centre may be off by this many bins before opposite views are held to differ.
_CENTER_SLACK = 0.5
# A slow error is measured over so many runs of views: well over a sinusoid's three terms.
_BLOCKS = 12
# A centre at the detector's edge leaves too few samples on both sides of it.
_FEWEST_SAMPLES = 7
# The share of a mismatch that a fan explains. A cone leaves more, since its rows slant.
_OF_A_FAN = 0.4
# Over this angle, in radians, an object's own mismatch changes from view to view.
_MANY_OPPOSITES = np.pi / 2


class CentroidResidual(NamedTuple):
    """How far the views' centre of mass is from a sinusoid, in bins."""

    # Over runs of views, and from one view to the next.
    slow: float
    quick: float
    # What noise, and whatever changes the views' totals, could make of each.
    slow_doubt: float
    quick_doubt: float
    # The factor on the angles that fits far better, if there is one.
    factor: float | None


def jumps(views: SortedViews) -> list[Mismatch]:
    """Measure the jump in each gap between views, after view `SIDE - 1`, at each scale."""
    found = []
    for scale in views.scales():
        detail = views.detail(scale)
        steps, misfit = fit_steps(detail.values, views.angles, detail.is_sound)
        expected = np.maximum(misfit, np.percentile(energy(steps), 75))
        found.append(detail.mismatch(energy(steps), expected, slice(SIDE - 1, -SIDE)))
    # What flashes by, as layers do edge on, leaves no step in coarser detail.
    for fine, coarse in pairwise(found):
        fine.significance[coarse.displacement + coarse.limit / 2 < 0.4 * fine.displacement] = 0
    return found


def opposites(views: SortedViews) -> Iterator[Mismatch]:
    """Compare each view with that half a turn later, or else the scan's ends, at each scale."""
    angles, turn = views.angles, views.turn
    count = int(np.searchsorted(angles, angles[-1] - np.pi + 0.01 * turn))
    if angles[0] + np.pi - angles[-1] > 2.5 * turn:
        return
    for scale in views.scales():
        detail = views.detail(scale, is_symmetric=True)
        if detail.values.shape[2] < _FEWEST_SAMPLES:
            continue
        # Mirroring turns a slope over.
        mirrored, is_sound = -detail.values[..., ::-1], detail.is_sound
        if count:
            later = at_angles(mirrored, angles, angles[:count] + np.pi)
            difference, expected = (
                later - detail.values[:, :count],
                np.full(count, 2 * detail.noise),
            )
            nearest = np.searchsorted(angles, angles[:count] + np.pi).clip(max=len(angles) - 1)
            is_sound = is_sound[:, :count] & is_sound[:, nearest, ::-1]
        else:
            elsewhere = np.median(energy(fit_steps(detail.values, angles, is_sound)[0]))
            seam = np.concatenate([mirrored[:, -SIDE:], detail.values[:, :SIDE]], axis=1)
            is_sound = is_sound[:, :1] & is_sound[:, -1:, ::-1]
            across = np.r_[angles[-SIDE:] - np.pi, angles[:SIDE]]
            difference, misfit = fit_steps(seam, across, np.broadcast_to(is_sound, seam.shape))
            expected = np.maximum(misfit, elsewhere)
        if count * turn > _MANY_OPPOSITES:
            # What all views share is stripes, or an uneven beam.
            difference -= difference.mean(axis=1, keepdims=True)
        else:
            expected = expected + 2 * detail.stripes
        difference *= is_sound
        gradient = detail.gradient[:, : difference.shape[1]] * is_sound
        shift = np.vdot(difference, gradient) / (np.vdot(gradient, gradient) + 1e-30)
        difference -= np.clip(shift, -2 * _CENTER_SLACK, 2 * _CENTER_SLACK) * gradient
        yield detail.mismatch(energy(difference), expected, slice(difference.shape[1]))


def unstated_fan(views: SortedViews) -> float | None:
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
    turns = np.array([np.ones(count), np.cos(angles[:count]), np.sin(angles[:count])])
    along = turns @ np.einsum("rvb,rvb->v", gradient, difference, dtype=float)
    by_moving = along @ np.linalg.lstsq(turns * energy(gradient) @ turns.T, along)[0]
    is_explained = overlap**2 > size * max(_OF_A_FAN * np.vdot(difference, difference), by_moving)
    return float(size / abs(overlap)) if is_explained else None


def centroid_residual(values: np.ndarray, angles: np.ndarray) -> CentroidResidual | None:
    """Test the centre of mass against a sinusoid: Helgason and Ludwig's first-order condition.

    The views are (row, view, bin), in the order of taking. None if they hold too little mass.
    """
    views = values.sum(axis=0, dtype=float)
    bins, mass = np.arange(views.shape[1]) - (views.shape[1] - 1) / 2, views.sum(axis=1)
    if mass.min() <= 0.5 * mass.mean() or len(mass) < 2 * _BLOCKS:
        return None
    positions = views @ bins / mass
    slow, quick = _slow_and_quick(_off_cosine(positions, angles))
    slow_mass, quick_mass = _slow_and_quick(mass / mass.mean() - 1)
    by_chance = np.sqrt(_BLOCKS / len(mass))
    slow_mass = np.sqrt(max(slow_mass**2 - (by_chance * quick_mass) ** 2, 0))
    # Mass that comes or goes may do so at the detector's edge.
    lever = len(bins) / 2 + np.abs(positions).max()
    factors = np.geomspace(0.3, 3.3, 241)
    misses = [_off_cosine(positions, factor * angles).std() for factor in factors]
    is_better = 3 * min(misses) < _off_cosine(positions, angles).std()
    return CentroidResidual(
        slow,
        quick,
        lever * slow_mass + quick * by_chance,
        lever * quick_mass,
        float(factors[np.argmin(misses)]) if is_better else None,
    )


def mass_change(views: SortedViews) -> tuple[int, float]:
    """Find the view whose total differs most from that half a turn before, and by what share.

    Only what is beyond noise counts. The object must lie within the detector.
    """
    values = views.values.sum(axis=0, dtype=float)
    band, total = max(values.shape[1] // 32, 2), values.sum(axis=1)
    air = np.hstack([values[:, :band], values[:, -band:]]).mean(axis=1)
    # The edges tell of the beam, unless a shadow passes them. A true change shows either way.
    changes = (_change_of(mass, views) for mass in (total - air * values.shape[1], total))
    return min(changes, key=lambda change: change[1])


def _change_of(mass: np.ndarray, views: SortedViews) -> tuple[int, float]:
    angles = views.angles
    count = max(len(angles) // 40, 2)
    noise = np.median(np.abs(np.diff(mass, 2))) / 0.6745 / 6**0.5 * np.sqrt(2 / count)
    smooth, middles = (np.convolve(v, np.ones(count) / count, "valid") for v in (mass, angles))
    # The ends of half a turn are a few views short of that.
    later = np.flatnonzero(middles >= middles[0] + np.pi - (count + 2) * views.turn)
    if not later.size or smooth.max() <= 0:
        return 0, 0.0
    change = np.abs(smooth[later] - np.interp(middles[later] - np.pi, middles, smooth))
    share = max(change.max() - 5 * noise, 0) / smooth.max()
    return int(later[np.argmax(change)]) + count // 2, float(share)


def _off_cosine(positions: np.ndarray, angles: np.ndarray) -> np.ndarray:
    terms = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return np.asarray(positions - terms @ np.linalg.lstsq(terms, positions)[0])


def _slow_and_quick(values: np.ndarray) -> tuple[float, float]:
    """Return the deviation of the means of a few runs, and that from one value to the next."""
    means = [part.mean() for part in np.array_split(values, _BLOCKS)]
    quick = np.median(np.abs(np.diff(values, 2))) / 0.6745 / 6**0.5
    return float(np.sqrt(np.mean(np.square(means)))), float(quick)


def mirror_of_the_first(views: SortedViews) -> int | None:
    """Find the view that is the first one's mirror image about any centre, if one clearly is."""
    scale = next(views.scales(), None)
    if scale is None:
        return None
    detail = views.detail(scale).values
    length = scipy.fft.next_fast_len(2 * detail.shape[2])
    spectra = scipy.fft.rfft(detail, length)
    energies, lag = energy(detail), len(views.angles) // 12

    def unlikeness(view: int) -> np.ndarray:
        # A convolution compares with the mirror image, in which slopes are turned over.
        products = scipy.fft.irfft((spectra * spectra[:, view, None]).sum(axis=0), length)
        return np.asarray(1 + products.min(axis=1) / np.sqrt(energies * energies[view] + 1e-30))

    # A symmetric object has other mirror images too, but the views after those run backwards.
    unlike = unlikeness(0)
    unlike[:-lag] = np.maximum(unlike[:-lag], unlikeness(lag)[lag:])
    first = len(unlike) // 4
    best = first + int(np.argmin(unlike[first:]))
    return best if unlike[best] < 0.25 * np.percentile(unlike[first:], 25) else None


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
    places = np.interp(whole[:, None] + leads, angles, np.arange(len(angles)))
    below = np.minimum(places.astype(int), len(angles) - 2)
    low, high = views.values[:, below, bins], views.values[:, below + 1, bins]
    turned = low + (high - low) * (places - below).astype(np.float32)
    even = np.arange(np.ceil(distances[0]), distances[-1])
    across = np.interp(even, distances, bins)
    left = np.minimum(across.astype(int), len(bins) - 2)
    share = (across - left).astype(np.float32)
    values = turned[..., left] * (1 - share) + turned[..., left + 1] * share
    return SortedViews(values, whole, views.centers - geometry.center - even[0], views.is_truncated)
