"""Rules that choose lambda at each step."""

from collections.abc import Callable

import numpy as np

from .projected import Spectrum
from .space import KrylovSpace

ParameterRule = Callable[[KrylovSpace], float]

_POINTS_A_DECADE = 12
_ZOOMS = 2
_ZOOM_POINTS = 25


def parameter_rule(param: str | float, target: float) -> ParameterRule:
    """`target` is the residual norm at which the rules `dp` and `target` aim."""
    if param in ("dp", "target"):
        return lambda space: discrepancy(space.projected.spectrum, space.residual_norm, target)
    if param == "wgcv":
        weighted = WeightedGcv()
        return lambda space: weighted(space.projected.spectrum)
    if param in ("gcv", "lcurve"):
        rule = gcv if param == "gcv" else lcurve
        return lambda space: rule(space.projected.spectrum)
    return lambda space: 0.0 if param == "none" else float(param)


def search_grid(spectrum: Spectrum, below: float = 1e-4, above: float = 1e3) -> np.ndarray:
    """Lambdas on a log scale, from `below` times s_k to `above` times s_1."""
    largest = max(float(spectrum.s[0]), 1e-150)
    low, high = np.log10([max(spectrum.s[-1] * below, 1e-12 * largest), largest * above])
    return _spread(low, high, int((high - low) * _POINTS_A_DECADE) + 2)


def gcv(spectrum: Spectrum, weight: float = 1.0) -> float:
    return _least(lambda lam: spectrum.gcv(lam, weight), search_grid(spectrum))


class WeightedGcv:
    """Chung, Nagy and O'Leary's rule, whose weight is a mean over the steps so far."""

    def __init__(self) -> None:
        self._weights: list[float] = []

    def __call__(self, spectrum: Spectrum) -> float:
        s, c, smallest = spectrum.s, spectrum.c, spectrum.s[-1]
        with np.errstate(all="ignore"):
            d = s**2 + smallest**2
            p = smallest**2 * np.sum(c[:-1] ** 2 * s**2 / d**3)
            trace, misfit = spectrum.filters(smallest).sum(), spectrum.misfit(smallest)
            weight = len(c) * p / (trace * p + misfit * np.sum(s**2 / d**2))
        self._weights.append(float(np.fmin(1, weight)))
        return gcv(spectrum, float(np.mean(self._weights)))


def lcurve(spectrum: Spectrum) -> float:
    """The point of greatest curvature, or 0 where the curve has no corner."""
    grid = search_grid(spectrum)
    with np.errstate(all="ignore"):
        bends = np.nan_to_num(spectrum.curvature(grid), nan=-np.inf)
    # Towards lambda = 0 the curvature levels off as the curve comes to its end. That is no corner.
    if bends.max() <= max(0, 1.01 * bends[0]):
        return 0.0
    return _least(lambda lam: -spectrum.curvature(lam), grid)


def discrepancy(
    spectrum: Spectrum, residual_norm: Callable[[np.ndarray], np.ndarray], target: float
) -> float:
    """The largest lambda whose true residual is at most `target`, or 0 while none is."""
    grid = search_grid(spectrum)
    # For BA the true residual need not rise with lambda, so this is a search and no bisection.
    for zoom in range(_ZOOMS + 2):
        within = np.flatnonzero(residual_norm(grid) <= target * (1 - 1e-9))
        if not within.size:
            return float(grid[0]) if zoom else 0.0
        found = float(grid[within[-1]])
        if within[-1] == len(grid) - 1:
            break
        grid = _spread(np.log10(found), np.log10(grid[within[-1] + 1]), _ZOOM_POINTS)
    return found


def _least(function: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> float:
    for _ in range(_ZOOMS + 1):
        best = int(np.argmin(np.fmin(function(grid), np.inf)))
        found = float(grid[best])
        low, high = np.log10(grid[[max(best - 1, 0), min(best + 1, len(grid) - 1)]])
        grid = _spread(low, high, _ZOOM_POINTS)
    return found


def _spread(low: float, high: float, count: int) -> np.ndarray:
    return 10 ** (low + (high - low) / (count - 1) * np.arange(count))
