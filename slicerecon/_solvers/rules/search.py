"""Searches for lambda on a log scale that is tied to the singular values."""

from collections.abc import Callable

import numpy as np

from ..krylov.projected import Spectrum

# Two zooms of 25 points, from a grid of 12 a decade, find lambda to 0.15%.
_POINTS_A_DECADE, ZOOMS, ZOOM_POINTS = 12, 2, 25


def search_grid(spectrum: Spectrum, below: float = 1e-4, above: float = 1e3) -> np.ndarray:
    """Returns lambdas on a log scale, from `below` times s_k to `above` times s_1."""
    largest = max(float(spectrum.s[0]), 1e-150)
    low, high = np.log10([max(spectrum.s[-1] * below, 1e-12 * largest), largest * above])
    return log_spaced(low, high, int((high - low) * _POINTS_A_DECADE) + 2)


def minimise(function: Callable[[np.ndarray], np.ndarray], grid: np.ndarray) -> float:
    """Returns the lambda with the least `function`, by zooming in on the grid's best point."""
    for _ in range(ZOOMS + 1):
        best = int(np.argmin(np.fmin(function(grid), np.inf)))
        found = float(grid[best])
        low, high = np.log10(grid[[max(best - 1, 0), min(best + 1, len(grid) - 1)]])
        grid = log_spaced(low, high, ZOOM_POINTS)
    return found


def log_spaced(low: float, high: float, count: int) -> np.ndarray:
    """Returns `count` values from 10^low to 10^high, more quickly than `np.logspace`."""
    return 10 ** (low + (high - low) / (count - 1) * np.arange(count))
