"""Generalised cross-validation (Golub, Heath and Wahba, 1979), on the projected problem."""

from ..krylov.projected import Spectrum
from .search import minimise, search_grid
from .step import Step


def choose_lambda(step: Step) -> float:
    return gcv(step._spectrum)


def gcv(spectrum: Spectrum, weight: float = 1.0) -> float:
    """Returns the lambda that minimises the GCV function, with this weight on its trace."""
    return minimise(lambda lam: spectrum.gcv(lam, weight), search_grid(spectrum))
