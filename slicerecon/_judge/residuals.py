"""What no image can explain, view by view and against the noise.

A still object gives views that change smoothly, that are mirror images half a turn apart, and
whose centre of mass swings like a cosine. What departs from that is left in the residual of every
image. Measuring it directly takes no solve, so a scan is judged before any time is spent on it.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from .._geometry import Geometry, bins_per_pixel, convergence, fan_angles
from .detail import SIDE, Detail, Mismatch, Views, at_angles, energy, fit_steps

# The centre may be off by this many bins before opposite views are held to differ.
_CENTER_SLACK = 0.5
# A stage stands still while views change by less than this share of what they usually do.
_STILL = 0.04
_BLOCKS = 12


class Swing(NamedTuple):
    """How far the centre of mass is from a cosine, in bins."""

    # Over runs of views, and from one view to the next.
    slow: float
    quick: float
    # What noise, and whatever changes the views' totals, could make of each.
    slow_doubt: float
    quick_doubt: float
    # The factor on the angles that fits far better, if there is one.
    factor: float | None


def jumps(views: Views) -> Iterator[Mismatch]:
    """At each scale: of each gap between views, from that after view `SIDE - 1` on."""
    for scale in views.scales():
        detail = Detail(views, scale)
        steps, misfit = fit_steps(detail.values, views.angles, detail.is_sound)
        found = energy(steps)
        expected = np.maximum(misfit, np.percentile(found, 75))
        yield detail.mismatch(found, expected, slice(SIDE - 1, -SIDE))


def opposites(views: Views) -> Iterator[Mismatch]:
    """At each scale: of each view that has one half a turn later, or else of the scan's ends."""
    angles, turn = views.angles, views.turn
    count = int(np.searchsorted(angles, angles[-1] - np.pi + 0.01 * turn))
    if angles[0] + np.pi - angles[-1] > 2.5 * turn:
        return
    for scale in views.scales():
        detail = Detail(views, scale, is_symmetric=True)
        if detail.values.shape[2] < 7:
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
        difference *= is_sound
        gradient = detail.gradient[:, : difference.shape[1]] * is_sound
        shift = np.vdot(difference, gradient) / (np.vdot(gradient, gradient) + 1e-30)
        difference -= np.clip(shift, -2 * _CENTER_SLACK, 2 * _CENTER_SLACK) * gradient
        yield detail.mismatch(energy(difference), expected, slice(difference.shape[1]))


def standstill(views: Views) -> range:
    """The longest run of views that do not change, which a clear motion leads up to or ends."""
    lag, longest = max(1, round(np.radians(2) / views.turn)), range(0)
    for scale in views.scales():
        detail = Detail(views, scale)
        change = energy(detail.values[:, lag:] - detail.values[:, :-lag]) - 2 * detail.noise
        change = scipy.ndimage.median_filter(change, 3, mode="mirror")
        usual = np.percentile(change, 85)
        if usual < 6 * detail.noise:
            continue
        is_still = change < max(_STILL * usual, detail.noise)
        ends = np.flatnonzero(np.diff(is_still, prepend=False, append=False)).reshape(-1, 2)
        for first, stop in ends.tolist():
            beside = np.r_[change[max(first - 2 * lag, 0) : first], change[stop : stop + 2 * lag]]
            # A lone thing far from the axis lingers where its trace turns, but slows down gently.
            if stop + lag - first > len(longest) and beside.max(initial=0) > 0.2 * usual:
                longest = range(first, stop + lag)
    return longest


def swing(values: np.ndarray, angles: np.ndarray) -> Swing | None:
    """Of views as (row, view, bin), in the order of taking. None if they hold too little mass."""
    views = values.sum(axis=0, dtype=float)
    bins, mass = np.arange(views.shape[1]) - (views.shape[1] - 1) / 2, views.sum(axis=1)
    if mass.min() <= 0.5 * mass.mean() or len(mass) < 2 * _BLOCKS:
        return None
    positions = views @ bins / mass
    slow, quick = _slow_and_quick(_off_cosine(positions, angles))
    slow_mass, quick_mass = _slow_and_quick(mass / mass.mean() - 1)
    # Mass that comes or goes may do so at the detector's edge.
    lever = len(bins) / 2 + np.abs(positions).max()
    factors = np.geomspace(0.3, 3.3, 241)
    misses = [_off_cosine(positions, factor * angles).std() for factor in factors]
    is_better = 3 * min(misses) < _off_cosine(positions, angles).std()
    return Swing(
        slow,
        quick,
        lever * slow_mass + 3 * quick * np.sqrt(_BLOCKS / len(mass)),
        lever * quick_mass,
        float(factors[np.argmin(misses)]) if is_better else None,
    )


def _off_cosine(positions: np.ndarray, angles: np.ndarray) -> np.ndarray:
    terms = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return np.asarray(positions - terms @ np.linalg.lstsq(terms, positions)[0])


def _slow_and_quick(values: np.ndarray) -> tuple[float, float]:
    """The deviation of the means of a few runs, and that from one value to the next."""
    means = [part.mean() for part in np.array_split(values, _BLOCKS)]
    quick = np.median(np.abs(np.diff(values, 2))) / 0.6745 / 6**0.5
    return float(np.sqrt(np.mean(np.square(means)))), float(quick)


def mirror_of_the_first(views: Views) -> int | None:
    """The view that is the first one's mirror image about any centre, if one clearly is."""
    scale = next(views.scales(), None)
    if scale is None:
        return None
    detail = Detail(views, scale).values
    length = scipy.fft.next_fast_len(2 * detail.shape[2])
    spectra = scipy.fft.rfft(detail, length)
    # A convolution compares with the mirror image, in which slopes are turned over.
    likeness = -scipy.fft.irfft((spectra * spectra[:, :1]).sum(axis=0), length).min(axis=1)
    unlike = 1 - likeness / np.sqrt(energy(detail) * energy(detail[:, :1]) + 1e-30)
    first = len(unlike) // 4
    best = first + int(np.argmin(unlike[first:]))
    return best if unlike[best] < 0.25 * np.percentile(unlike[first:], 25) else None


def as_parallel(views: Views, geometry: Geometry) -> Views:
    """A fan beam's rays, sorted into those parallel views that the scan has whole.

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
    return Views(values, whole, views.centers - geometry.center - even[0], views.is_truncated)
