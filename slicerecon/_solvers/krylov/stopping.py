"""Rules that choose a slice's last step."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..._projectors.arrays import Arrays
from ..._projectors.pair import Vector
from ..problem import Status


@dataclass
class History:
    """What a rule may look at. Lists have an entry for each step so far."""

    residuals: list[float] = field(default_factory=list)
    lambdas: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)

    @property
    def steps(self) -> int:
        return len(self.residuals)

    def record(self, residual: float, lam: float, error: float) -> None:
        self.residuals.append(residual)
        self.lambdas.append(lam)
        self.errors.append(error)


class StoppingRule:
    """Never stops. A rule that does returns the status; `residual` makes the vector b - A x."""

    # Whether the step last checked is the one to return, if no later one is.
    keeps_latest = True

    def check(self, history: History, residual: Callable[[], Vector]) -> Status | None:
        return None


@dataclass
class Discrepancy(StoppingRule):
    target: float

    def check(self, history: History, residual: Callable[[], Vector]) -> Status | None:
        return Status.DISCREPANCY if history.residuals[-1] <= self.target else None


@dataclass
class ResidualStagnation(StoppingRule):
    tolerance: float

    def check(self, history: History, residual: Callable[[], Vector]) -> Status | None:
        if history.steps < 2:
            return None
        before, now = history.residuals[-2:]
        return Status.STAGNATION if abs(now - before) < self.tolerance * before else None


@dataclass
class Whiteness(StoppingRule):
    """NCP: keeps the step whose residual is most like white noise, once later ones are less so."""

    arrays: Arrays
    shape: tuple[int, ...]
    _least: float = math.inf
    _best_step: int = 0

    @cached_property
    def _white(self) -> Vector:
        count = self.shape[1] // 2
        return self.arrays.to_device(np.arange(1, count + 1) / max(count, 1))

    def check(self, history: History, residual: Callable[[], Vector]) -> Status | None:
        distance = self.distance(residual())
        self.keeps_latest = distance < self._least
        if self.keeps_latest:
            self._least, self._best_step = distance, history.steps
        return Status.NCP if history.steps >= 1.25 * self._best_step + 3 else None

    def distance(self, residual: Vector) -> float:
        """From a straight line of each view's normalised cumulative periodogram, on average."""
        xp = self.arrays.xp
        power = xp.abs(self.arrays.fft.rfft(residual.reshape(self.shape), axis=1)[:, 1:]) ** 2
        total = xp.maximum(power.sum(axis=1, keepdims=True), 1e-30)
        off = xp.cumsum(power, axis=1) / total - self._white
        return float(xp.sqrt((off * off).sum(axis=1)).mean())


@dataclass
class Automatic(StoppingRule):
    """Stops `settling` times as late as the residual meets its target, or when it never will.

    The residual is taken to fall as a power of the step, measured over the last third of the
    steps. A window that grows with them is not misled by a plateau.
    """

    target: float
    settling: float
    _met_at: int = 0

    FLAT = 0.1
    EARLIEST = 8

    def check(self, history: History, residual: Callable[[], Vector]) -> Status | None:
        steps, now = history.steps, history.residuals[-1]
        if not self._met_at and now <= self.target:
            self._met_at = steps
        if self._met_at:
            self.keeps_latest = now <= self.target
            return Status.DISCREPANCY if steps >= self.settling * self._met_at else None
        least = min(history.residuals)
        self.keeps_latest = now <= least
        if steps < self.EARLIEST:
            return None
        earlier = 2 * steps // 3
        power = math.log(min(history.residuals[:earlier]) / least) / math.log(steps / earlier)
        out_of_reach = least * 2**-power > self.target
        return Status.STAGNATION if power < self.FLAT and out_of_reach else None
