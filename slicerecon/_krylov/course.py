"""One choice of rules, applied to one slice: its target, its history and the step it keeps."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._projectors.arrays import Arrays
from .._projectors.pair import Operator, Vector
from .._settings import SolverSettings
from .noise import Noise, measure_noise
from .problem import Problem, Solution, Status
from .projected import Spectrum
from .steps import Steps
from .stopping import (
    Automatic,
    Discrepancy,
    History,
    ResidualStagnation,
    StoppingRule,
    Whiteness,
)

# The best image fits the noise in about this much of the signal's degrees of freedom.
_FITTED = 0.7
# How long after the target is met the image goes on improving, as a multiple of the steps so far.
_SETTLING = {"gkb": 1.25, "gmres": 2.5}
# A residual this small beside the data is rounding error, in units of the machine's epsilon.
_ROUNDING = 100


class Slice:
    """A problem on its device. A power of two scales its data to about 1, which is exact."""

    def __init__(self, problem: Problem, noise_level: float | None, arrays: Arrays) -> None:
        self.problem, self.arrays = problem, arrays
        self.exponent = math.frexp(float(np.abs(problem.data).max()))[1]
        data = np.ldexp(problem.data, -self.exponent).astype(arrays.dtype, copy=False)
        self.data = arrays.to_device(data.reshape(-1))
        self.norm = arrays.norm(self.data)
        self.truth, self.start = self._scaled(problem.truth), self._scaled(problem.start)
        self.truth_norm = math.nan if self.truth is None else arrays.norm(self.truth) or math.nan
        known = None if problem.noise_norm is None else problem.noise_norm / self.scale
        known = known if noise_level is None else noise_level * self.norm
        self.noise: Noise = measure_noise(data, problem.angles_rad, known, problem.bins_per_pixel)

    @property
    def scale(self) -> float:
        return math.ldexp(1.0, self.exponent)

    def residual(self, image: Vector | None) -> Steps[Vector]:
        return self.data if image is None else self.data - (yield Operator.FORWARD, image)

    def _scaled(self, image: np.ndarray | None) -> Vector | None:
        if image is None:
            return None
        return self.arrays.to_device(np.ldexp(image, -self.exponent).reshape(-1))


@dataclass
class Kept:
    """The step to return. `image` is None while it is known only by its coordinates `u`."""

    step: int = 0
    image: Vector | None = None
    u: np.ndarray | None = None
    spectrum: Spectrum | None = None


class Course:
    def __init__(self, own: Slice, settings: SolverSettings) -> None:
        self.slice, self.settings = own, settings
        self.history = History()
        self.kept = Kept(image=own.start)
        self.status: Status | None = None
        self.target = settings.tau * own.noise.norm
        if settings.param == "auto":
            unfitted = own.noise.norm * math.sqrt(1 - _FITTED * own.noise.signal_share)
            self.target = settings.tau * math.hypot(unfitted, own.noise.aliasing)
        rounding = _ROUNDING * float(np.finfo(own.arrays.dtype).eps) * own.norm
        self.reachable_target = max(self.target, rounding)
        self.stopping = self._stopping_rule()

    def observe(
        self, residual_norm: float, lam: float, error: float, residual: Callable[[], Vector]
    ) -> bool:
        """Record a step and ask the stopping rule. Returns whether to keep this step."""
        self.history.record(residual_norm, lam, error / self.slice.truth_norm)
        self.status = self.stopping.check(self.history, residual)
        if self.status is None and self.history.steps >= self.settings.max_iter:
            self.status = Status.MAX_ITERATIONS
        return self.stopping.keeps_latest

    def solution(self) -> Steps[Solution]:
        """The kept image, with its residual and error measured afresh."""
        own, arrays, history, steps = self.slice, self.slice.arrays, self.history, self.kept.step
        image = self.kept.image
        if image is None:
            image = arrays.xp.zeros(math.prod(own.problem.shape), dtype=arrays.dtype)
        residual_norm = arrays.norm((yield from own.residual(image)))
        error = math.nan if own.truth is None else arrays.norm(image - own.truth) / own.truth_norm
        with np.errstate(over="ignore"):
            image = np.ldexp(arrays.to_host(image), own.exponent).reshape(own.problem.shape)
        if not np.isfinite(image).all():
            raise FloatingPointError(f"the image's values overflow {arrays.dtype}")
        # A weight of total variation has the unit of the data. Tikhonov's lambda has none.
        unit = own.scale if self.settings.prior == "tv" else 1.0
        lambdas = unit * np.array(history.lambdas[:steps])
        spectrum = self.kept.spectrum
        return Solution(
            image=image,
            status=self.status or Status.BREAKDOWN,
            iterations=steps,
            regularization=float(lambdas[-1]) if steps else 0.0,
            residual_norm=own.scale * residual_norm,
            noise_norm=own.scale * own.noise.norm,
            rre=error,
            residual_history=own.scale * np.array(history.residuals[:steps]),
            regularization_history=lambdas,
            rre_history=np.array(history.errors[:steps]),
            _spectrum=spectrum and Spectrum(spectrum.s, own.scale * spectrum.c),
        )

    def _stopping_rule(self) -> StoppingRule:
        own, settings = self.slice, self.settings
        if settings.stop == "dp":
            return Discrepancy(settings.tau * own.noise.norm)
        if settings.stop == "rns":
            return ResidualStagnation(settings.rns_tol)
        if settings.stop == "ncp":
            return Whiteness(own.arrays, own.problem.data.shape)
        if settings.stop == "none":
            return StoppingRule()
        process = settings.method.split("-")[1]
        # Unless lambda holds the residual at its target, later steps only add noise. A filtered
        # GKB step is so long that the first to meet the target is already the best.
        holds = settings.param in ("auto", "dp") and (process, settings.back) != ("gkb", "filtered")
        settling = _SETTLING[process] if holds else 1.0
        return Automatic(self.reachable_target, settling)
