"""Weighted GCV (Chung, Nagy and O'Leary, 2008), whose weight is a mean over the steps so far."""

import numpy as np

from ..krylov.projected import Spectrum
from .gcv import gcv
from .step import Step


def choose_lambda(step: Step) -> float:
    return weighted_gcv(step._spectrum, step._notes)


def weighted_gcv(spectrum: Spectrum, weights: list[float]) -> float:
    """Returns weighted GCV's lambda, and adds this step's weight to the earlier `weights`."""
    s, c, smallest = spectrum.s, spectrum.c, spectrum.s[-1]
    with np.errstate(all="ignore"):
        d = s**2 + smallest**2
        p = smallest**2 * np.sum(c[:-1] ** 2 * s**2 / d**3)
        trace, misfit = spectrum.filters(smallest).sum(), spectrum.misfit(smallest)
        weight = len(c) * p / (trace * p + misfit * np.sum(s**2 / d**2))
    weights.append(float(np.fmin(1, weight)))
    return gcv(spectrum, float(np.mean(weights)))
