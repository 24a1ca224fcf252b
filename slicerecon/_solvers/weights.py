"""Weights for the rays, from their counts. A line integral's variance is one over its count.

A ray's *depth* is its line integral, plus what the beam lacks in its bin. Depths are measured
against the typical one of the rays that meet the object, so the detector's gain does not matter.
"""

import math

import numpy as np

from .._projectors.arrays import Arrays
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


class OpticalDepths:
    """The optical depth of each ray of a slice, and the statistical weights that follow."""

    def __init__(
        self, arrays: Arrays, sinogram: Vector, open_beam: np.ndarray | None, is_split: bool
    ) -> None:
        self._arrays = arrays
        self._depth, beam = _depths(arrays, sinogram, open_beam)
        # The stride is odd, so that it does not keep to a few bins of an even detector.
        sample = arrays.to_host(self._depth.reshape(-1)[:: sinogram.size // 50_000 | 1])
        # Rays through air are left out.
        inside = sample[sample >= min(0.1 * np.percentile(sample, 80), sample.max())]
        self._thin, self._typical = np.percentile(inside, [20, 50]).tolist()
        self._starving = max(self._typical + _STARVED, math.log(beam / _FEW_COUNTS))
        limit = min(self._starving, self._typical + _DEEP) if is_split else self._starving
        # The rays that are far deeper than most, if some of them are starved.
        self.shadow: Vector | None = None
        if float(np.quantile(sample, 1 - _SOME)) > limit:
            nearby = arrays.ndimage.maximum_filter1d(self._depth, 3, axis=1)
            self.shadow = nearby - (self._typical + _SHADOW) > 0.25
        self._limit = limit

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


def _depths(arrays: Arrays, sinogram: Vector, open_beam: np.ndarray | None) -> tuple[Vector, float]:
    """Returns each ray's depth, and the counts of the open beam that they are relative to."""
    if (most := float(sinogram.max())) > _DEEPEST_MEASURED:
        sinogram = sinogram * (DEEPEST_SIMULATED / most)
    if open_beam is None or not (lit := np.isfinite(open_beam) & (open_beam > 0)).any():
        return sinogram, 1.0
    beam = float(np.median(open_beam[lit]))
    # A dead bin was filled in from its neighbours, and has their noise.
    share = np.where(lit & (open_beam > 0.01 * beam), open_beam / beam, 1)
    return sinogram - arrays.to_device(np.log(share)), beam
