"""Weights for the rays, from their counts. A line integral's variance is one over its count.

A ray's *depth* is its line integral, plus what the beam lacks in its bin. Depths are measured
against the typical one of the rays that meet the object, so the detector's gain does not matter.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._projectors.arrays import Arrays, tables
from .._projectors.pair import Vector

# Something dense is in the slice if this share of the rays lies far below the typical depth.
_SOME = 0.002
# How far, for weights to help a prior, and to help Tikhonov. That also needs so few counts.
_DEEP, _STARVED, _FEW_COUNTS = 2.0, 4.0, 200
# From this far down, a ray or its neighbour is in the dense thing's shadow.
_SHADOW = 1.0
# No detector measures a greater line integral, so such data is in another unit. Then its
# thickest path is taken to let exp(-2) through, as in a simulation.
_DEEPEST_MEASURED, DEEPEST_SIMULATED = 20.0, 2.0
# Depths are sampled at so many rays, and then known by so many quantiles, which resolves `_SOME`.
_SAMPLES, _QUANTILES = 50_000, 1001


class Depths(NamedTuple):
    """How a slice's line integrals become depths, and how those are distributed."""

    factor: float
    # The counts of the open beam, and the logarithm of what each bin lacks of them.
    beam: float
    shortfall: np.ndarray
    # Evenly spaced, from the least to the greatest.
    quantiles: np.ndarray

    @property
    def noise_contrast(self) -> float:
        """The noise of the deepest rays over that of most, as counting makes it."""
        # A noise estimate passes over outliers, such as the deepest hundredth.
        variances = np.exp(self.quantiles[: -_QUANTILES // 100] - self.quantiles[-1], dtype=float)
        return math.sqrt(variances[-1] / variances.mean())


def beam_profiles(
    open_beams: Sequence[np.ndarray | None], bins: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns each slice's `Depths.beam` and `Depths.shortfall`."""
    counts = np.array([np.ones(bins) if beam is None else beam for beam in open_beams], np.float32)
    counts[~np.isfinite(counts)] = 0
    lit, ranked = np.count_nonzero(counts > 0, axis=1), np.sort(counts)
    beams = np.where(lit, ranked[np.arange(len(counts)), bins - 1 - lit // 2], 1)
    share = counts / beams[:, None]
    # A dead bin was filled in from its neighbours, and has their noise.
    return beams, -np.log(np.where(share > 0.01, share, 1))


def depth_quantiles(
    arrays: Arrays, block: Vector, highest: Vector, shortfalls: np.ndarray
) -> tuple[Vector, Vector]:
    """Returns each slice's `Depths.factor` and `Depths.quantiles`, given its `highest` value."""
    xp, (rays, bins, ranks) = arrays.xp, _sampled_rays(arrays, *block.shape[1:])
    factors = xp.where(highest > _DEEPEST_MEASURED, DEEPEST_SIMULATED / highest, 1)
    factors = arrays.to_device(factors)
    sample = block.reshape(len(block), -1).take(rays, axis=1) * factors[:, None]
    sample += arrays.to_device(shortfalls).take(bins, axis=1)
    return factors, arrays.sort(sample).take(ranks, axis=1)


@tables
def _sampled_rays(arrays: Arrays, views: int, bins: int) -> list[Vector]:
    # The stride is odd, so that it does not keep to a few bins of an even detector.
    rays = np.arange(0, views * bins, views * bins // _SAMPLES | 1)
    ranks = np.linspace(0, len(rays) - 1, _QUANTILES).round()
    return [arrays.table(table, np.intp) for table in (rays, rays % bins, ranks)]


def _quantile(ranked: np.ndarray, share: float) -> float:
    return float(ranked[round(share * (len(ranked) - 1))])


class OpticalDepths:
    """The optical depth of each ray of a slice, and the statistical weights that follow."""

    def __init__(self, arrays: Arrays, sinogram: Vector, depths: Depths, is_split: bool) -> None:
        self._arrays, self._sinogram, self._depths = arrays, sinogram, depths
        ranked = depths.quantiles
        # Rays through air are left out.
        inside = ranked[ranked >= min(0.1 * _quantile(ranked, 0.8), ranked[-1])]
        self._thin, self._typical = _quantile(inside, 0.2), _quantile(inside, 0.5)
        starving = max(self._typical + _STARVED, math.log(depths.beam / _FEW_COUNTS))
        self._limit = min(starving, self._typical + _DEEP) if is_split else starving
        # The rays that are far deeper than most, if some of them are starved.
        self.shadow: Vector | None = None
        if _quantile(ranked, 1 - _SOME) > self._limit:
            nearby = arrays.ndimage.maximum_filter1d(self._depth, 3, axis=1)
            self.shadow = nearby - (self._typical + _SHADOW) > 0.25

    @cached_property
    def _depth(self) -> Vector:
        return self._sinogram * self._depths.factor + self._arrays.to_device(self._depths.shortfall)

    def starves(self, trace: Vector) -> bool:
        """Whether rays are starved of photons anywhere but in the mask `trace`."""
        return float(((self._depth > self._limit) & ~trace).mean()) > _SOME

    def poisson_roots(self) -> Vector:
        """Returns the square roots of Poisson weights, capped at those of the thinner rays."""
        xp = self._arrays.xp
        return xp.exp(xp.minimum(self._thin - self._depth, 0) / 2)

    def starved_roots(self) -> Vector:
        """Returns such roots for the deep rays only, which is all that helps a linear method."""
        xp = self._arrays.xp
        return xp.exp(xp.minimum(self._typical + _DEEP - self._depth, 0) / 2)

    def noise_factor(self, roots: Vector) -> float:
        """The norm of the weighted noise, over that of the plain noise with the shadow bridged."""
        xp = self._arrays.xp
        variances = bridged = xp.exp(self._depth - self._typical)
        if self.shadow is not None:
            bridged = xp.where(self.shadow, math.exp(_SHADOW / 2), variances)
        return math.sqrt(float((roots**2 * variances).mean() / bridged.mean()))
