"""One choice of rules, applied to one slice: its target, its history and the step it keeps."""

import math
from dataclasses import dataclass

import numpy as np

from .._projectors.pair import Steps, Vector
from .._settings import SolverSettings, is_automatic, process_of
from .krylov.parameters import ParameterRule
from .krylov.projected import Spectrum
from .krylov.stopping import (
    Automatic,
    Discrepancy,
    History,
    ResidualStagnation,
    StoppingRule,
    Whiteness,
    colour,
)
from .problem import Solution, Status
from .slices import Slice

# The best image fits the noise in about this much of the signal's degrees of freedom.
_FITTED = 0.7
# How long after the target is met the image goes on improving, as a multiple of the steps so far.
_SETTLING = {"gkb": 1.25, "gmres": 2.5}
# A residual this small beside the data is rounding error, in units of the machine's epsilon.
_ROUNDING = 100

TOO_FEW_VIEWS = "the automatic rules are unsure, since so few views hardly tell noise from detail"


@dataclass
class Kept:
    """The step to return. `image` is None while it is known only by its coordinates `u`."""

    step: int = 0
    image: Vector | None = None
    u: np.ndarray | None = None
    spectrum: Spectrum | None = None


class Course:
    def __init__(self, slice_: Slice, settings: SolverSettings) -> None:
        self.slice, self.settings = slice_, settings
        self.history = History()
        self.kept = Kept(image=slice_.start)
        self.status: Status | None = None
        self.target = settings.tau * slice_.noise.norm
        if settings.param == "auto":
            unfitted = slice_.noise.norm * math.sqrt(1 - _FITTED * slice_.noise.signal_share)
            self.target = settings.tau * math.hypot(unfitted, slice_.noise.aliasing)
        self.rounding = _ROUNDING * float(np.finfo(slice_.arrays.dtype).eps) * slice_.norm
        self.reachable_target = max(self.target, self.rounding)
        self.stopping = self._stopping_rule()
        # Where it is None, lambda follows from `settings.param` and the target.
        self.parameter_rule: ParameterRule | None = None
        self.doubt = TOO_FEW_VIEWS if is_automatic(settings) and not slice_.noise.is_sure else ""

    @property
    def needs_residual(self) -> bool:
        return isinstance(self.stopping, Whiteness)

    def observe(
        self, residual_norm: float, lam: float, error: float, residual: Vector | None
    ) -> Steps[bool]:
        """Record a step and ask the stopping rule. Returns whether to keep this step."""
        self.history.record(residual_norm, lam, error / self.slice.truth_norm)
        if self.needs_residual:
            bins = self.slice.problem.data.shape[1]
            self.history.colours.append((yield from colour(self.slice.arrays, residual, bins)))
        self.status = self.stopping.check(self.history)
        if self.status is None and self.history.steps >= self.settings.max_iter:
            self.status = Status.MAX_ITERATIONS
        return self.stopping.keeps_latest

    def solution(self) -> Steps[Solution]:
        """The kept image, with its residual and error measured afresh."""
        slice_, arrays, history, steps = self.slice, self.slice.arrays, self.history, self.kept.step
        image = self.kept.image
        if image is None:
            image = arrays.xp.zeros(math.prod(slice_.problem.shape), dtype=arrays.dtype)
        residual_norm, *errors = yield from arrays.norms(
            (yield from slice_.residual(image)), *(yield from slice_.error(image))
        )
        error = errors[0] / slice_.truth_norm if errors else math.nan
        with np.errstate(over="ignore"):
            image = np.ldexp(arrays.to_host(image), slice_.exponent).reshape(slice_.problem.shape)
        if not np.isfinite(image).all():
            raise FloatingPointError(f"the image's values overflow {arrays.dtype}")
        # A weight of total variation has the unit of the data. Tikhonov's lambda has none.
        unit = slice_.scale if self.settings.prior != "tikhonov" else 1.0
        lambdas = unit * np.array(history.lambdas[:steps])
        spectrum = self.kept.spectrum
        return Solution(
            image=image,
            status=self.status or Status.BREAKDOWN,
            iterations=steps,
            regularization=float(lambdas[-1]) if steps else 0.0,
            residual_norm=slice_.scale * residual_norm,
            noise_norm=slice_.scale * slice_.noise.norm,
            rre=error,
            residual_history=slice_.scale * np.array(history.residuals[:steps]),
            regularization_history=lambdas,
            rre_history=np.array(history.errors[:steps]),
            _spectrum=spectrum and Spectrum(spectrum.s, slice_.scale * spectrum.c),
            _doubt=self.doubt,
        )

    def _stopping_rule(self) -> StoppingRule:
        slice_, settings = self.slice, self.settings
        if settings.stop == "dp":
            return Discrepancy(settings.tau * slice_.noise.norm)
        if settings.stop == "rns":
            return ResidualStagnation(settings.rns_tol)
        if settings.stop == "ncp":
            return Whiteness()
        if settings.stop == "none":
            return StoppingRule()
        process = process_of(settings.method)
        # Unless lambda holds the residual at its target, later steps only add noise. A filtered
        # GKB step is so long that the first to meet the target is already the best.
        holds = settings.param in ("auto", "dp") and (process, settings.back) != ("gkb", "filtered")
        settling = _SETTLING[process] if holds else 1.0
        return Automatic(self.reachable_target, settling)
