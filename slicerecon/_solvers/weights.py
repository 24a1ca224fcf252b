"""Weights for the rays, from their counts. A line integral's variance is one over its count.

A ray's *depth* is its line integral, plus what the beam lacks in its bin. Depths are measured
against the typical one of the rays that meet the object, so the detector's gain does not matter.
"""

import math
from typing import NamedTuple

import numpy as np

from .._projectors.arrays import Arrays
from .._projectors.pair import Vector
from .._settings import SolverSettings, is_automatic, is_split

# Something dense is in the slice if this share of the rays lies far below the typical depth.
_SOME = 0.002
# How far, for weights to help a prior, and to help Tikhonov. That also needs so few counts.
_DEEP, _STARVED, _FEW_COUNTS = 2.0, 4.0, 200
# From this far down, a ray or its neighbour is in the dense thing's shadow.
_SHADOW = 1.0
# No detector measures a greater line integral, so such data is in another unit. Then its
# thickest path is taken to let exp(-2) through, as in a simulation.
_DEEPEST_MEASURED, DEEPEST_SIMULATED = 20.0, 2.0


class Weights(NamedTuple):
    # The square roots of the weights, which are at most 1.
    roots: Vector
    # The rays in the shadow of something dense, if there is any.
    shadow: Vector | None
    # The norm of the weighted noise, over that of the plain noise with the shadow bridged.
    noise_factor: float


def weighs(settings: SolverSettings) -> bool:
    """Whether these settings would use the counts."""
    return settings.weights == "poisson" or (settings.weights == "auto" and is_automatic(settings))


def ray_weights(
    arrays: Arrays, sinogram: Vector, open_beam: np.ndarray | None, settings: SolverSettings
) -> Weights | None:
    """None where all rays count alike."""
    is_asked_for = settings.weights == "poisson"
    if not weighs(settings) or (open_beam is None and not is_asked_for):
        return None
    depth, beam = _depths(arrays, sinogram, open_beam)
    sample = arrays.to_host(depth.reshape(-1)[:: depth.size // 50_000 | 1])
    inside = sample[sample >= min(0.1 * np.percentile(sample, 80), sample.max())]
    thin, typical = np.percentile(inside, [20, 50]).tolist()
    deepest = float(np.quantile(sample, 1 - _SOME))
    is_starved = deepest > max(typical + _STARVED, np.log(beam / _FEW_COUNTS))
    is_deep = deepest > typical + _DEEP
    if not (is_asked_for or is_starved or (is_deep and is_split(settings))):
        return None
    xp = arrays.xp
    below = arrays.ndimage.maximum_filter1d(depth, 3, axis=1) - (typical + _SHADOW)
    shadow = below > 0.25 if is_starved or (is_deep and is_split(settings)) else None
    if is_asked_for or is_split(settings):
        roots = xp.exp(xp.minimum(thin - depth, 0) / 2)
    else:
        # A linear method makes streaks of the shadow's edges, however well they were measured.
        roots = xp.exp(-1.5 * xp.maximum(below, 0))
    variances = xp.exp(depth - typical)
    bridged = variances if shadow is None else xp.where(shadow, math.exp(_SHADOW / 2), variances)
    return Weights(roots, shadow, math.sqrt(float((roots**2 * variances).mean() / bridged.mean())))


def bridge(arrays: Arrays, sinogram: Vector, shadow: Vector) -> Vector:
    """With the shadow replaced, in each view, by straight lines between its edges."""
    xp, bins, values = arrays.xp, sinogram.shape[1], sinogram.reshape(-1)
    dark = shadow & ~shadow.all(axis=1, keepdims=True)
    lit, dark = xp.flatnonzero(~dark), xp.flatnonzero(dark)
    following = xp.searchsorted(lit, dark)
    left, right = lit[xp.maximum(following - 1, 0)], lit[xp.minimum(following, lit.size - 1)]
    # A shadow that reaches the view's end has one edge.
    left = xp.where((left // bins == dark // bins) & (left < dark), left, right)
    right = xp.where((right // bins == dark // bins) & (right > dark), right, left)
    share = ((dark - left) / xp.maximum(right - left, 1)).astype(arrays.dtype)
    bridged = values.copy()
    bridged[dark] = values[left] + share * (values[right] - values[left])
    return bridged.reshape(sinogram.shape)


def _depths(arrays: Arrays, sinogram: Vector, open_beam: np.ndarray | None) -> tuple[Vector, float]:
    """And the counts of the beam that they are relative to."""
    if (most := float(sinogram.max())) > _DEEPEST_MEASURED:
        sinogram = sinogram * (DEEPEST_SIMULATED / most)
    if open_beam is None or not (lit := np.isfinite(open_beam) & (open_beam > 0)).any():
        return sinogram, 1.0
    beam = float(np.median(open_beam[lit]))
    # A dead bin was filled in from its neighbours, and has their noise.
    share = np.where(lit & (open_beam > 0.01 * beam), open_beam / beam, 1)
    return sinogram - arrays.to_device(np.log(share)), beam
