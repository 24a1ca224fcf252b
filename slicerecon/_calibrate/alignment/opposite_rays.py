"""The rays of a fan beam that were measured from both ends, in a short scan or a full turn.

The ray at fan angle g in the view at a is met again at -g in the view at a + pi - 2 g. The two
agree only with the right centre and the right direction of rotation, even if the object is wider
than the detector.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import scipy.fft
import scipy.ndimage

from ..._geometry import Geometry, angular_gaps, fan_angles, in_wider_bins
from ..._projectors.rebinning import at_rays
from .estimates import (
    AIR_VARIANCE,
    PRECISE_ERROR,
    SECOND_DIFFERENCE_GAIN,
    WORST_MISMATCH,
    Estimate,
    parabolic_minimum,
)

# Larger sinograms are averaged down to these, which bounds the time and loses only noise.
_MOST_VIEWS, _MOST_BINS = 1024, 768
# So many rays give a misfit to a small share of a per cent.
_ENOUGH_RAYS = 1_500_000
# In bins. The first suits sharp detail, and the second a faint object.
BLURS = (1.5, 4.0)
# From view to view, the usual point of an object moves by this share of the detector a radian.
_USUAL_RADIUS = 0.25
# Along the views, the blur is as many as the object needs to move by the blur in bins. It is at
# most 4 times that number and a sixteenth of the overlap, whose ends it spoils. It is at least
# 0.7 views, which evens out how much noise interpolating between views leaves.
_MOST_VIEWS_A_BIN, _PARTS_OF_THE_OVERLAP, _LEAST_VIEW_BLUR = 4, 16, 0.7
# In blurs: where SciPy's Gaussian ends, and how far in from the detector's edge rays are used.
_KERNEL_RADIUS, _EDGE_MARGIN = 4, 1.5
# The noise varies with the counts, so its variance is a local mean over so many views and bins.
_NOISE_WINDOW = 15
# A match on less than this share of the largest overlap may be chance.
_LEAST_OVERLAP = 0.1
# Of views, bins or independent pairs. Statistics mean little with fewer.
_FEWEST_SAMPLES = 12
# A mismatch of n pairs varies by sqrt(2 / n) of itself. The centres that fit within 3 times that
# are as good as the best, and are taken to span 4 standard errors.
_RIVAL_SIGMAS, _RIVAL_SPAN = 3, 4


class Misfit(NamedTuple):
    """How far opposite rays disagree, as sums over pairs weighted by their inverse variance."""

    # Of the squares of their differences.
    squares: float
    # Of the squares of their sums, which tells how much detail they show.
    content: float
    # What noise alone would give for either.
    noise: float
    # How many of the pairs are independent, after the blur.
    independent: float


@dataclass(frozen=True)
class OppositeRays:
    """A sinogram with its views in the order of their angles, as it is and blurred."""

    sharp: np.ndarray
    blurred: np.ndarray
    # Of the noise in the blurred values.
    variances: np.ndarray
    # Rising, and within one turn.
    angles: np.ndarray
    geometry: Geometry
    # How many of the detector's bins make one of these, and the blur in views and in bins.
    binning: int
    blur: tuple[float, float]

    @classmethod
    def of(cls, sinogram: np.ndarray, geometry: Geometry, blur: float) -> Self:
        """Sort, bin and blur a sinogram. `blur` is in bins, after that binning."""
        order, gaps = angular_gaps(geometry.angles_rad, 2 * np.pi)
        order = np.roll(order, -1 - int(np.argmax(gaps)))
        angles = np.array(geometry.angles_rad)[order]
        angles = angles[0] + (angles - angles[0] + 1e-9) % (2 * np.pi)
        tall, wide = -(-len(angles) // _MOST_VIEWS), -(-geometry.bins // _MOST_BINS)
        values, angles = in_wider_bins(sinogram[order].T, tall).T, in_wider_bins(angles, tall)
        values = in_wider_bins(values, wide).astype(float)
        motion = _USUAL_RADIUS * values.shape[1] * np.ptp(angles) / len(angles)
        overlap = _overlap(geometry) / np.ptp(angles) * len(angles)
        view_blur = min(blur / motion, _MOST_VIEWS_A_BIN * blur, overlap / _PARTS_OF_THE_OVERLAP)
        blurs = (max(view_blur, _LEAST_VIEW_BLUR), blur)
        across = scipy.ndimage.gaussian_filter1d(values, blur, axis=1, mode="nearest")
        # Noise is independent from view to view. The blur leaves 1 / (2 sqrt(pi) blur) of it.
        rough = np.diff(across, 2, axis=0) ** 2 / SECOND_DIFFERENCE_GAIN
        local = scipy.ndimage.uniform_filter(np.pad(rough, ((1, 1), (0, 0)), "edge"), _NOISE_WINDOW)
        variances = local / (2 * math.sqrt(math.pi) * blurs[0])
        reach = math.ceil(_KERNEL_RADIUS * blurs[0])
        continued = np.pad(across, ((reach, reach), (0, 0)), "reflect", reflect_type="odd")
        blurred = scipy.ndimage.gaussian_filter1d(continued, blurs[0], axis=0)[reach:-reach]
        return cls(values, blurred, variances, angles, geometry, wide, blurs)

    def center(self, sign: int = 1) -> Estimate | None:
        """Find the centre in the detector's bins, if the angles have this `sign`.

        What changes from view to view is free of stripes and of the beam's shape, so it goes first.
        """
        moving = self._match(np.gradient(self.blurred, axis=0), sign)
        if moving and moving.error < PRECISE_ERROR:
            return moving
        found = filter(None, (moving, self._match(self.blurred, sign)))
        return min(found, key=lambda estimate: estimate.error, default=None)

    def misfit(self, center: float, sign: int) -> Misfit:
        """Measure the misfit of the pairs that this centre and this `sign` of the angles make."""
        bins = self.blurred.shape[1]
        mirror = 2 * (center - (self.binning - 1) / 2) / self.binning - np.arange(bins)
        left = np.clip(np.floor(mirror).astype(int), 0, bins - 2)
        share = mirror - left

        def mirrored(half: np.ndarray) -> np.ndarray:
            return np.asarray(half[:, left] * (1 - share) + half[:, left + 1] * share)

        (one, other), seen = self._halves(self.sharp, center, sign)
        is_pair = seen[0] & seen[1][:, left] & seen[1][:, left + 1] & (abs(share - 0.5) <= 0.5)
        if not is_pair.any():
            return Misfit(0, 0, 0, 0)
        # Blurring only now keeps opposite rays equal, which blurring a fan's views does not.
        gaps, sums = (self._detail(one + s * mirrored(other), is_pair) for s in (-1, 1))
        one, other = self._halves(self.variances, center, sign)[0]
        noise = (one + mirrored(other))[is_pair]
        # The mean keeps rays through air, which may have no noise, from counting alone.
        weights = 1 / (noise + self.variances.mean() + 1e-30)
        squares, content = gaps**2 @ weights, sums**2 @ weights
        return Misfit(squares, content, noise @ weights, self._independent_pairs(len(gaps)))

    def _detail(self, values: np.ndarray, is_pair: np.ndarray) -> np.ndarray:
        """Blur the pairs' values, less the means of each bin (stripes) and view (beam drift)."""
        values = values * is_pair
        for axis in (0, 1):
            counts = np.maximum(is_pair.sum(axis, keepdims=True), 1)
            values -= values.sum(axis, keepdims=True) / counts * is_pair
        return np.asarray(scipy.ndimage.gaussian_filter(values, self.blur)[is_pair])

    def _independent_pairs(self, pairs: float) -> float:
        """Count how many of so many pairs are independent after the blur."""
        return pairs / (2 * math.pi * math.prod(self.blur))

    def _halves(self, values: np.ndarray, center: float, sign: int) -> tuple[np.ndarray, ...]:
        """Rebin to parallel views as (half turn, direction, bin), and mark the measured rays.

        Changing the angles' signs comes to the same as changing those of the fan angles.
        """
        angles, bins = self.angles, values.shape[1]
        fan = sign * in_wider_bins(fan_angles(replace(self.geometry, center=center)), self.binning)
        step = np.ptp(angles) / (len(angles) - 1)
        directions = np.linspace(0, 2 * np.pi, 2 * math.ceil(np.pi / step), endpoint=False)
        found, places = at_rays(values, angles, angles[0] + directions, fan, 2 * np.pi)
        # The blur is inexact at the ends of the scan, and at the edges of the detector.
        views, edge = self.blur[0], _EDGE_MARGIN * self.blur[1]
        seen = (places >= views) & (places <= len(angles) - 1 - views)
        seen &= np.abs(np.arange(bins) - (bins - 1) / 2) <= (bins - 1) / 2 - edge
        seen = seen.reshape(2, -1, bins)
        is_used = seen.any(axis=2).all(axis=0)
        return found.reshape(2, -1, bins)[:, is_used], seen[:, is_used]

    def _match(self, values: np.ndarray, sign: int) -> Estimate | None:
        """Find the centre twice over, since the fan angles depend a little on it."""
        center = (self.geometry.bins - 1) / 2
        for _ in range(2):
            mismatch, pairs = _mismatch(*self._halves(values, center, sign))
            best = int(np.argmin(mismatch))
            if (minimum := parabolic_minimum(mismatch, best)) is None:
                return None
            place, bend = minimum
            center = place / 2 * self.binning + (self.binning - 1) / 2
        least, independent = max(mismatch[best], 0), self._independent_pairs(pairs[best])
        if least > WORST_MISMATCH or independent < _FEWEST_SAMPLES:
            return None
        chance = math.sqrt(2 / independent)
        rivals = np.flatnonzero(mismatch <= least * (1 + _RIVAL_SIGMAS * chance))
        spread = np.ptp([*rivals, best]) / 2 / _RIVAL_SPAN
        error = max(math.sqrt(least / bend / independent), spread)
        return Estimate(float(center), float(error * self.binning))


def rows_needed(geometry: Geometry, most: int) -> int:
    """Count the rows that are worth comparing. Fewer of a large scan have as many rays."""
    return int(np.clip(_ENOUGH_RAYS // (geometry.views * geometry.bins), 1, most))


def has_opposite_rays(geometry: Geometry) -> bool:
    """Whether the scan is long enough, and large enough, for some rays to be met twice."""
    return _overlap(geometry) > 0 and min(geometry.views, geometry.bins) >= _FEWEST_SAMPLES


def _overlap(geometry: Geometry) -> float:
    """Return the angle, in radians, over which the scan's two ends share rays."""
    span = 2 * np.pi - angular_gaps(geometry.angles_rad, 2 * np.pi)[1].max()
    return float(span + np.ptp(fan_angles(geometry)) - np.pi)


def center_by_opposite_rays(sinogram: np.ndarray, geometry: Geometry) -> Estimate | None:
    """Find a fan beam's centre from its opposite rays, or return None."""
    for blur in BLURS if has_opposite_rays(geometry) else ():
        if found := OppositeRays.of(sinogram, geometry, blur).center():
            return found
    return None


def _mismatch(halves: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each s, the variance of one[k] - other[s - k] over the sum of theirs; and their count."""
    size = 2 * halves.shape[2] - 1
    if not seen.any():
        return np.full(size, np.inf), np.zeros(size)
    length, values = scipy.fft.next_fast_len(size), (halves - halves[seen].mean()) * seen
    spectra = scipy.fft.rfft([seen, values, values**2], length)

    def total(one_power: int, other_power: int) -> np.ndarray:
        products = (spectra[one_power, 0] * spectra[other_power, 1]).sum(axis=0)
        return np.asarray(scipy.fft.irfft(products, length)[:size])

    pairs = np.maximum(total(0, 0), 1)
    sums = total(1, 0), total(0, 1)
    spread = total(2, 0) + total(0, 2) - (sums[0] ** 2 + sums[1] ** 2) / pairs
    shared = total(1, 1) - sums[0] * sums[1] / pairs
    is_informative = (pairs > _LEAST_OVERLAP * pairs.max()) & (
        spread > AIR_VARIANCE * pairs * values[seen].var()
    )
    return np.where(is_informative, 1 - 2 * shared / np.maximum(spread, 1e-300), np.inf), pairs
