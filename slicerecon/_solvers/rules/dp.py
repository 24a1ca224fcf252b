"""Morozov's discrepancy principle, for lambda and for the last step."""

import numpy as np

from ..problem import Status
from .search import ZOOM_POINTS, ZOOMS, log_spaced, search_grid
from .step import Step

# A step overshoots if lambda falls to the first share of what it was, and the residual below the
# second share of its target. That is well outside their usual course.
_COLLAPSED, _FAR_BELOW = 0.5, 0.7


def without_overshoot(step: Step, lam: float) -> float:
    """Raises a lambda that has collapsed at the last step, until the residual just meets `dp`.

    GCV's function may have two minima, and leap to that which fits the noise.
    """
    lambdas, algorithm = step._history.lambdas, step._algorithm
    if algorithm.stop != "dp" or algorithm.param not in ("gcv", "wgcv", "lcurve") or not lambdas:
        return lam
    if lam >= _COLLAPSED * lambdas[-1]:
        return lam
    is_far_below = step._krylov.residual_norm(lam) < _FAR_BELOW * step._targets.target
    return max(lam, min(choose_lambda(step), lambdas[-1])) if is_far_below else lam


def should_stop(step: Step) -> Status | None:
    is_met = step._history.residuals[-1] <= step._algorithm.tau * step._targets.noise
    return Status.DISCREPANCY if is_met else None


def choose_lambda(step: Step) -> float:
    """The largest lambda whose true residual is at most `target`, or 0 while none is."""
    residual_norm, target = step._krylov.residual_norm, step._targets.target
    grid = search_grid(step._spectrum)
    # For BA the true residual need not rise with lambda, so this is a search and no bisection.
    for zoom in range(ZOOMS + 2):
        within = np.flatnonzero(residual_norm(grid) <= target * (1 - 1e-9))
        if not within.size:
            return float(grid[0]) if zoom else 0.0
        found = float(grid[within[-1]])
        if within[-1] == len(grid) - 1:
            break
        grid = log_spaced(np.log10(found), np.log10(grid[within[-1] + 1]), ZOOM_POINTS)
    return found
