"""Helgason and Ludwig's consistency conditions, for parallel views.

A view's total, or mass, is the same at every angle, and its centre of mass follows a sinusoid.
Its moment of order n has only the harmonics n, n - 2 and so on. All hold only for an object that
lies within the detector.
"""

from typing import NamedTuple

import numpy as np

from ..._common.robust import deviation
from ..._projectors.arrays import HOST, even_runs
from .detail import SortedViews

# A slow error is measured over so many runs of views: well over a sinusoid's three terms.
_RUNS = 12
# Each run needs two views.
FEWEST_VIEWS = 2 * _RUNS
# A view with less than this share of the mean mass shows mostly noise, or has lost the object.
_LEAST_MASS = 0.5
# The factors on the stated angles that are tried, 2% apart. They cover a half turn that is stated
# as one and a half, and the reverse.
_FACTORS = np.geomspace(0.3, 3.3, 121)
# The best must fit this many times better than 1 does, in energy, and leave only noise. Otherwise
# it needs the second figure: in sound data with no noise, some factor fits eight times better.
_BETTER_FIT, _FAR_BETTER_FIT = 1.5, 50
# So many moments are fitted, of views that are averaged down to so many bins and views. Higher ones
# see an object that is nearly round, and fit nearly anything over half a turn.
_ORDERS, _MOST_BINS, _MOST_VIEWS = 8, 64, 120

# Air is read in this part of the detector at each edge, and in at least so many bins. A wider edge
# has less noise, but is more often in the object's shadow.
_BANDS, _NARROWEST_BAND = 32, 2
# The mass is averaged over this part of the views, and at least so many, which lessens its noise
# but still compares the ends of half a turn.
_MASS_RUNS, _SHORTEST_RUN = 40, 2
# Those ends may be a run, and so many more views, short of half a turn.
_SHORTFALL = 2
# So many standard errors are taken off a change. Noise exceeds them once in 1.7 million tries.
_MASS_SIGMAS = 5


class CentroidResidual(NamedTuple):
    """How far the views' centre of mass is from a sinusoid, in bins."""

    # The deviation over runs of views, and that from one view to the next.
    slow: float
    quick: float
    # What noise, and whatever changes the views' totals, could make of each.
    slow_error: float
    quick_error: float


def centroid_residual(values: np.ndarray, angles: np.ndarray) -> CentroidResidual | None:
    """Measure how far the centre of mass strays from a sinusoid.

    The views are (row, view, bin), in the order of taking. None if they hold too little mass.
    """
    views = values.sum(axis=0, dtype=float)
    bins, mass = np.arange(views.shape[1]) - (views.shape[1] - 1) / 2, views.sum(axis=1)
    if mass.min() <= _LEAST_MASS * mass.mean() or len(mass) < FEWEST_VIEWS:
        return None
    positions = views @ bins / mass
    slow, quick = _slow_and_quick(_off_sinusoid(positions, angles))
    slow_mass, quick_mass = _slow_and_quick(mass / mass.mean() - 1)
    # The share of a quick deviation that is left in the mean of a run.
    by_chance = np.sqrt(_RUNS / len(mass))
    slow_mass = np.sqrt(max(slow_mass**2 - (by_chance * quick_mass) ** 2, 0))
    # Mass that comes or goes may do so at the detector's edge.
    lever = len(bins) / 2 + np.abs(positions).max()
    return CentroidResidual(slow, quick, lever * slow_mass + quick * by_chance, lever * quick_mass)


def span_factor(values: np.ndarray, angles: np.ndarray) -> float | None:
    """Find the factor on the angles with which the views' moments fit far better, if any does."""
    places = np.linspace(-1, 1, values.shape[2])
    views, bins = min(len(angles), _MOST_VIEWS), min(len(places), _MOST_BINS)
    of_views, of_bins = even_runs(len(angles), views), even_runs(len(places), bins)
    values = HOST.run_means(HOST.run_means(values, of_views, 1), of_bins, 2)
    angles, places = HOST.run_means(angles, of_views, 0), HOST.run_means(places, of_bins, 0)
    total = values.sum(axis=0, dtype=float)
    if (mass := total.sum(axis=1)).min() <= _LEAST_MASS * mass.mean() or views < FEWEST_VIEWS:
        return None
    positions, orders = total @ places / mass, np.arange(_ORDERS + 1)

    def misfits(factor: float) -> np.ndarray:
        phases = factor * angles[:, None] * orders
        cosines, sines = np.cos(phases), np.sin(phases)
        center = np.linalg.lstsq(np.c_[cosines[:, :2], sines[:, 1]], positions)[0][0]
        polynomials = np.polynomial.legendre.legvander(places - np.clip(center, -0.5, 0.5), _ORDERS)
        left = []
        for parity in (0, 1):
            moments = values @ np.linalg.qr(polynomials[:, parity::2])[0]
            # The sine of 0 is left out, so each basis is the last one and two more terms.
            terms = np.stack([sines, cosines], axis=2)[:, parity::2].reshape(views, -1)
            basis = np.linalg.qr(terms[:, 1 - parity :])[0]
            is_allowed = np.arange(basis.shape[1])[:, None] <= orders[parity::2]
            left.append(moments - basis @ (basis.T @ moments * is_allowed))
        return np.concatenate(left, axis=2)

    def misfit(factor: float) -> float:
        return float(np.sum(misfits(factor) ** 2))

    def is_noise(factor: float) -> bool:
        """Whether what is left changes from view to view, with twice its energy, as noise does."""
        changes = np.sum(np.diff(misfits(factor), axis=1) ** 2)
        return bool(2 * misfit(factor) < _BETTER_FIT * changes)

    if is_noise(1):
        return None
    best = min(_FACTORS, key=misfit)
    best = min(best * (_FACTORS[1] / _FACTORS[0]) ** np.linspace(-1, 1, 41), key=misfit)
    least_gain = _BETTER_FIT if is_noise(best) else _FAR_BETTER_FIT
    return float(best) if least_gain * misfit(best) < misfit(1) else None


def mass_change(views: SortedViews) -> tuple[int, float]:
    """Find the view whose total differs most from that half a turn before, and by what share.

    Only what is beyond noise counts.
    """
    values = views.values.sum(axis=0, dtype=float)
    band, total = max(values.shape[1] // _BANDS, _NARROWEST_BAND), values.sum(axis=1)
    air = np.hstack([values[:, :band], values[:, -band:]]).mean(axis=1)
    # The edges tell of the beam, unless a shadow passes them. A true change shows either way.
    changes = (_largest_change(mass, views) for mass in (total - air * values.shape[1], total))
    return min(changes, key=lambda change: change[1])


def _largest_change(mass: np.ndarray, views: SortedViews) -> tuple[int, float]:
    angles = views.angles
    count = max(len(angles) // _MASS_RUNS, _SHORTEST_RUN)
    # The standard error of the difference between two runs.
    noise = deviation(mass) * np.sqrt(2 / count)
    smooth, middles = (np.convolve(v, np.ones(count) / count, "valid") for v in (mass, angles))
    later = np.flatnonzero(middles >= middles[0] + np.pi - (count + _SHORTFALL) * views.angle_step)
    if not later.size or smooth.max() <= 0:
        return 0, 0.0
    change = np.abs(smooth[later] - np.interp(middles[later] - np.pi, middles, smooth))
    share = max(change.max() - _MASS_SIGMAS * noise, 0) / smooth.max()
    return int(later[np.argmax(change)]) + count // 2, float(share)


def _off_sinusoid(positions: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Return what is left of the positions after a sinusoid is fitted."""
    terms = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return np.asarray(positions - terms @ np.linalg.lstsq(terms, positions)[0])


def _slow_and_quick(values: np.ndarray) -> tuple[float, float]:
    """Return the deviation of the means of a few runs, and that from one value to the next."""
    means = [part.mean() for part in np.array_split(values, _RUNS)]
    return float(np.sqrt(np.mean(np.square(means)))), deviation(values)
