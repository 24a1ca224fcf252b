"""Removing the stripes that become rings.

Sorted over the views, neighbouring bins hold nearly the same values unless one responds wrongly
(Vo, Atwood and Drakopoulos, 2018). So the means of a few bands of ranks run smoothly across the
detector, and what sticks out of them is each bin's error at that level of attenuation.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.linalg
import scipy.ndimage

from .pixels import fill
from .step import Evidence, RowContext, SinogramStep

# More bands of ranks would follow a nonlinear response better, but each would be noisier. The
# smallest sinogram has two views to a band, and is wider than the widest stripe.
_BANDS, _FEWEST_VIEWS, _FEWEST_BINS = 5, 10, 16
# In deviations of the fine stripes: the least step at a strong one's side, and its least height.
_LEAST_JUMP, _CLEAR = 3.5, 4.0
# The bins on either side of such a step by which it is judged.
_SIDE = 5
# Likewise: the weight of a trend's bends, and the bend from which they cost little more.
_STIFFNESS, _CORNER = 4.0, 2.0
# Of iteratively reweighted least squares for a trend. Each costs one banded solve.
_ROUNDS = 12
# Stripes are strong from this multiple of what the noise of a column's mean makes.
STRONG = 5.0


@dataclass(frozen=True)
class StripeRemoval(SinogramStep):
    """The correction that `--rings` asks for: sorting-based stripe removal."""

    @classmethod
    def decide(cls, evidence: Evidence) -> Self | None:
        if evidence.settings.rings:
            evidence.journal.record("Rings", "stripes are removed, from --rings")
            return cls()
        if (strength := stripe_strength(evidence.sinograms.values())) > STRONG:
            evidence.journal.record(
                "Hint", f"stripes are {strength:.0f} times what noise makes; --rings removes them"
            )
        return None

    def apply(self, sinogram: np.ndarray, row: RowContext) -> np.ndarray:
        return remove_stripes(sinogram)


def remove_stripes(sinogram: np.ndarray) -> np.ndarray:
    """Return a sinogram without its fine, wide, partial and unresponsive stripes."""
    if not _is_enough(sinogram):
        return sinogram
    columns = np.array(sinogram.T, order="C")
    _interpolate(columns, _unresponsive(columns)[:, None])
    edges = np.linspace(0, len(sinogram), _BANDS + 1).astype(int)
    bands = (np.add.reduceat(np.sort(columns), edges[:-1], axis=1, dtype=float) / np.diff(edges)).T
    mean = bands.mean(axis=0)
    share = _share_of_stripes(columns)
    errors = _errors(bands, share, _STIFFNESS, _widest(len(mean)))
    errors = errors + [_errors(band[None] - mean, share, _STIFFNESS / 8, 2) for band in bands]
    for column, levels, error in zip(columns, bands.T, errors.T, strict=True):
        column -= np.interp(column, levels, error)
    _interpolate(columns, _partial_stripes(columns))
    return np.ascontiguousarray(columns.T)


def stripe_strength(sinograms: Iterable[np.ndarray]) -> float:
    """Measure fine stripes, as a multiple of what noise and the object leave in a bin's mean."""
    return float(np.median([*map(_strength, sinograms)] or [0]))


def _strength(sinogram: np.ndarray) -> float:
    if not _is_enough(sinogram):
        return 0.0
    parts = np.array([np.diff(part.mean(axis=0), 2) for part in np.array_split(sinogram, 5)])
    # What all the parts share is stripes. The few bins at the edge of a round object are left out.
    lasting, passing = np.median(parts, axis=0), parts.std(axis=0, ddof=1) / np.sqrt(len(parts))
    least = 1e-4 * float(np.ptp(sinogram.mean(axis=0))) + 1e-30
    return float(np.percentile(np.abs(lasting) / np.maximum(passing, least), 75) / 1.5)


def _is_enough(sinogram: np.ndarray) -> bool:
    views, bins = sinogram.shape
    return views >= _FEWEST_VIEWS and bins >= _FEWEST_BINS and bool(np.isfinite(sinogram).all())


def _share_of_stripes(columns: np.ndarray) -> float:
    """Estimate the stripes' share of the mean view's roughness.

    The object's own roughness differs between the halves of a scan.
    """
    early, late = (half.mean(axis=1, dtype=float) for half in np.array_split(columns, 2, axis=1))
    both = _deviation(early + late)
    return max(1 - (_deviation(early - late) / both) ** 2, 0.0) ** 2 if both else 0.0


def _interpolate(columns: np.ndarray, wrong: np.ndarray) -> None:
    """Interpolate the wrong values from the bins on either side, in place."""
    is_near = scipy.ndimage.binary_dilation(wrong.any(axis=1))
    if is_near.any() and not wrong.any(axis=1).all():
        part = np.where(wrong[is_near], np.float32(np.nan), columns[is_near])
        fill(part.T)
        columns[is_near] = part


def _unresponsive(columns: np.ndarray) -> np.ndarray:
    """Mark the bins that change from view to view far less, or far more, than those around."""
    change = np.abs(np.diff(columns[:, :: columns.shape[1] // 200 + 1])).mean(axis=1)
    usual = _running_median(change, _widest(len(change)))
    nearby = _running_median(change, 5)
    return np.asarray(
        (change < 0.3 * usual) | ((change > 4 * np.maximum(usual, nearby)) & (usual > 0))
    )


def _partial_stripes(columns: np.ndarray) -> np.ndarray:
    """Mark narrow stripes that last for only a part of the scan, as (bin, view)."""
    bins, views = columns.shape
    starts = np.unique(np.linspace(0, views, 64, endpoint=False).astype(int))
    sizes = np.diff(starts, append=views)
    coarse = np.add.reduceat(columns, starts, axis=1) / sizes.astype(np.float32)
    padded = np.pad(coarse, ((2, 2), (0, 0)), "edge")
    excess = coarse - np.sort([padded[k : k + bins] for k in range(5)], axis=0)[2]
    lasting = scipy.ndimage.median_filter(excess, (1, len(starts) // 3 | 1), mode="mirror")
    level = _running_median(np.median(np.abs(np.diff(coarse, axis=1)), axis=1), _widest(bins))
    noise = np.minimum(level, _deviation(coarse.T))[:, None]
    found = (np.abs(lasting) > 3 * noise) & (noise > 0)
    for place in np.flatnonzero(found.any(axis=1)):
        # A small grain lingers where its trace turns, but comes from the next bin.
        beside = [other for other in (place - 1, place + 1) if 0 <= other < bins]
        height = lasting[place, np.argmax(np.abs(lasting[place]))]
        is_next = scipy.ndimage.binary_dilation(found[place], iterations=len(starts) // 8) & (
            excess[place] / height < 0.5
        )
        found[place] &= not (excess[beside][:, is_next] / height > 0.5).any()
    return np.repeat(found, sizes, axis=1)


def _errors(profiles: np.ndarray, share: float, stiffness: float, widest: int) -> np.ndarray:
    """Return the part of these profiles' mean that is not the object's."""
    mean = np.mean(profiles, axis=0)
    fine = max(_deviation(mean), 1e-5 * float(np.ptp(mean)))
    if not fine:
        return np.zeros_like(mean)
    strong = _strong(profiles / fine, widest, _CLEAR * (2 - share))
    return np.asarray(mean - fine * _trend(mean / fine - strong, share * stiffness))


def _strong(profiles: np.ndarray, widest: int, least: float) -> np.ndarray:
    """Find the stripes that rise in one step and fall in another, in deviations of fine ones."""
    mean = profiles.mean(axis=0)
    steps = np.diff(mean)
    jumps = steps - _running_median(steps, 9)
    found = np.flatnonzero(np.abs(jumps) > _LEAST_JUMP).tolist()
    spans = [
        (first + 1, last + 1)
        for place, first in enumerate(found)
        for last in found[place + 1 : place + 5]
        if last - first <= widest and 0.3 < -jumps[last] / jumps[first] < 3.3
    ]
    stripes = np.zeros_like(mean)
    # The clearest go first, since each may hide its neighbours.
    for span in sorted(spans, key=lambda span: -_plateau(mean, *span)[1]) * 2:
        height, clarity = _plateau(mean - stripes, *span)
        # What the object leaves in a few bins seldom shows at every rank.
        others = (_plateau(profile - stripes, *span)[0] / height for profile in profiles)
        if clarity > least and all(part > 0.4 for part in others):
            stripes[slice(*span)] += height
    return stripes


def _plateau(profile: np.ndarray, start: int, stop: int) -> tuple[float, float]:
    """Fit a plateau's height above a parabola, and its clarity. An object's edge fits badly."""
    sides = [
        np.arange(max(end - _SIDE, 0), min(end + _SIDE, len(profile))) for end in (start, stop)
    ]
    places = np.union1d(*sides)
    x, values = (places - places.mean()) / np.ptp(places), profile[places]
    terms = np.stack([(places >= start) & (places < stop), x**0, x, x**2], axis=1)
    fit = np.linalg.lstsq(terms, values)[0]
    return float(fit[0]), float(abs(fit[0]) / max(np.std(values - terms @ fit), 1) ** 1.5)


def _trend(values: np.ndarray, stiffness: float) -> np.ndarray:
    """Minimises |values - t|^2 / 2 + stiffness c log(1 + |t''| / c), which keeps corners."""
    trend = scipy.ndimage.gaussian_filter1d(values, 1, mode="nearest")
    for _ in range(_ROUNDS):
        bends = np.maximum(np.abs(np.diff(trend, 2)), 0.003)
        weights = stiffness / (bends * (1 + bends / _CORNER))
        diagonals = np.zeros((3, len(values)))
        diagonals[0] = 1 + np.convolve(weights, [1, 4, 1])
        diagonals[1, :-1] = np.convolve(weights, [-2, -2])
        diagonals[2, :-2] = weights
        trend = scipy.linalg.solveh_banded(diagonals, values, lower=True, check_finite=False)
    return np.asarray(trend)


def _deviation(profiles: np.ndarray) -> float:
    """Estimate the standard deviation of what is independent from bin to bin."""
    return float(np.median(np.abs(np.diff(profiles, 2))) / (0.6745 * np.sqrt(6)))


def _widest(bins: int) -> int:
    return max(11, bins // 25) | 1


def _running_median(values: np.ndarray, width: int) -> np.ndarray:
    return np.asarray(scipy.ndimage.median_filter(values, width, mode="mirror"))
