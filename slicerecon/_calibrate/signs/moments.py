"""Helgason and Ludwig's consistency conditions, for parallel views.

A view's total, or mass, is the same at every angle, and its centre of mass follows a sinusoid.
Both hold only for an object that lies within the detector. `harmonics.py` has the higher moments.
"""

from typing import NamedTuple

import numpy as np

from ..._common.robust import deviation
from .detail import SortedViews

# A slow error is measured over so many runs of views: well over a sinusoid's three terms.
_RUNS = 12
# Each run needs two views.
FEWEST_VIEWS = 2 * _RUNS
# A view with less than this share of the mean mass shows mostly noise, or has lost the object.
_LEAST_MASS = 0.5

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
