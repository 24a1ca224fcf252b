"""The corner of the projected problem's L-curve (Hansen, 1992)."""

import numpy as np

from ..krylov.projected import Spectrum
from .search import minimise, search_grid
from .step import Step


def choose_lambda(step: Step) -> float:
    return lcurve(step._spectrum)


def lcurve(spectrum: Spectrum) -> float:
    """The point of greatest curvature, or 0 where the curve has no corner."""
    grid = search_grid(spectrum)
    with np.errstate(all="ignore"):
        bends = np.nan_to_num(spectrum.curvature(grid), nan=-np.inf)
    # Towards lambda = 0 the curvature levels off as the curve comes to its end. That is no corner.
    if bends.max() <= max(0, 1.01 * bends[0]):
        return 0.0
    return minimise(lambda lam: -spectrum.curvature(lam), grid)
