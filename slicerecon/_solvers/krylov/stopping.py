"""Rules that choose a slice's last step."""

import math
from dataclasses import dataclass, field

import numpy as np

from ..._projectors.arrays import Arrays
from ..._projectors.pair import Steps, Vector
from ..problem import Status


@dataclass
class History:
    """What a rule may look at. Lists have an entry for each step so far."""

    residuals: list[float] = field(default_factory=list)
    lambdas: list[float] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    # How far each residual is from white noise, where a rule asks for that.
    colours: list[float] = field(default_factory=list)

    @property
    def steps(self) -> int:
        return len(self.residuals)

    def record(self, residual: float, lam: float, error: float) -> None:
        self.residuals.append(residual)
        self.lambdas.append(lam)
        self.errors.append(error)


class StoppingRule:
    """Never stops. A rule that does returns the status."""

    # Whether the step last checked is the one to return, if no later one is.
    keeps_latest = True

    def check(self, history: History) -> Status | None:
        return None


@dataclass
class Discrepancy(StoppingRule):
    target: float

    def check(self, history: History) -> Status | None:
        return Status.DISCREPANCY if history.residuals[-1] <= self.target else None


@dataclass
class ResidualStagnation(StoppingRule):
    tolerance: float

    def check(self, history: History) -> Status | None:
        if history.steps < 2:
            return None
        before, now = history.residuals[-2:]
        return Status.STAGNATION if abs(now - before) < self.tolerance * before else None


@dataclass
class Whiteness(StoppingRule):
    """NCP: keeps the step whose residual is most like white noise, once later ones are less so."""

    _least: float = math.inf
    _best_step: int = 0

    def check(self, history: History) -> Status | None:
        distance = history.colours[-1]
        self.keeps_latest = distance < self._least
        if self.keeps_latest:
            self._least, self._best_step = distance, history.steps
        return Status.NCP if history.steps >= 1.25 * self._best_step + 3 else None


def colour(arrays: Arrays, residual: Vector, bins: int) -> Steps[float]:
    """How far each view's normalised cumulative periodogram is from a straight line, on average."""
    distances = yield from arrays.together(_off_white, residual, bins)
    return float((yield from arrays.fetch(distances)).mean())


def _off_white(arrays: Arrays, residuals: Vector, bins: int) -> Vector:
    xp, views = arrays.xp, residuals.reshape(len(residuals), -1, bins)
    power = xp.abs(arrays.fft.rfft(views, axis=2)[:, :, 1:]) ** 2
    total = xp.maximum(power.sum(axis=2, keepdims=True), 1e-30)
    white = arrays.to_device(np.arange(1, bins // 2 + 1) / max(bins // 2, 1))
    off = xp.cumsum(power, axis=2) / total - white
    return xp.sqrt((off * off).sum(axis=2))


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

    def check(self, history: History) -> Status | None:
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
