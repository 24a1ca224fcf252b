"""Tikhonov's penalty, where bounds keep the problem from being linear."""

from ..._projectors.pair import Routine, Vector
from .penalty import Penalty


class Tikhonov(Penalty):
    """The penalty lambda^2 |x|^2 / 2."""

    def prox(self, v: Vector, lam: float, rho: float) -> Routine[Vector]:
        return self._bounded(v, float(rho / (rho + lam**2)))
