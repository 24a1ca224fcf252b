"""The convergence monitor of one choice of rules: its target, history and the step it keeps."""

import math
from dataclasses import dataclass

import numpy as np

from .._projectors.pair import Operator, Steps, Vector
from .._settings import process_of
from .algorithm import Algorithm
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


class Monitor:
    def __init__(self, slice_: Slice, algorithm: Algorithm) -> None:
        self.slice, self.algorithm = slice_, algorithm
        self.history = History()
        self.kept = Kept(image=slice_.start)
        self.status: Status | None = None
        self.target = algorithm.tau * slice_.noise.norm
        if algorithm.param in ("wiener", "target", "noise"):
            unfitted = slice_.noise.norm * math.sqrt(1 - _FITTED * slice_.noise.signal_share)
            self.target = algorithm.tau * math.hypot(unfitted, slice_.noise.aliasing)
        self.rounding = _ROUNDING * float(np.finfo(slice_.arrays.dtype).eps) * slice_.norm
        self.reachable_target = max(self.target, self.rounding)
        self.stopping = self._stopping_rule()
        # Where it is None, lambda follows from `algorithm.param` and the target.
        self.parameter_rule: ParameterRule | None = None
        self.doubt = TOO_FEW_VIEWS if algorithm.is_automatic and not slice_.noise.is_sure else ""
        # |b - A x| at each step, where the rules go by a weighted residual.
        self._unweighted: list[float] = []

    @property
    def needs_residual(self) -> bool:
        return isinstance(self.stopping, Whiteness) or self.slice.roots is not None

    def observe(
        self, residual_norm: float, lam: float, error: float, residual: Vector | None
    ) -> Steps[bool]:
        """Record a step and ask the stopping rule. Returns whether to keep this step."""
        self.history.record(residual_norm, lam, error / self.slice.truth_norm)
        if self.slice.roots is not None:
            self._unweighted.append((yield from self.slice.unweighted_norm(residual)))
        if isinstance(self.stopping, Whiteness):
            bins = self.slice.problem.data.shape[1]
            self.history.colours.append((yield from colour(self.slice.arrays, residual, bins)))
        self.status = self.stopping.check(self.history)
        if self.status is None and self.history.steps >= self.algorithm.max_iter:
            self.status = Status.MAX_ITERATIONS
        return self.stopping.keeps_latest

    def solution(self) -> Steps[Solution]:
        """The kept image, with its residual and error measured afresh."""
        slice_, arrays, history, steps = self.slice, self.slice.arrays, self.history, self.kept.step
        image = self.kept.image
        if image is None:
            image = arrays.xp.zeros(math.prod(slice_.problem.shape), dtype=arrays.dtype)
        projected = yield Operator.FORWARD, image
        residual = yield from arrays.mix((1, slice_.own_data().reshape(-1)), (-1, projected))
        del projected
        residual_norm, *errors = yield from arrays.norms(
            residual, *(yield from slice_.error(image))
        )
        error = errors[0] / slice_.truth_norm if errors else math.nan
        with np.errstate(over="ignore"):
            image = np.ldexp(arrays.to_host(image), slice_.exponent).reshape(slice_.problem.shape)
        if not np.isfinite(image).all():
            raise FloatingPointError(f"the image's values overflow {arrays.dtype}")
        # A weight of total variation has the unit of the data. Tikhonov's lambda has none.
        unit = slice_.scale if self.algorithm.prior != "tikhonov" else 1.0
        lambdas = unit * np.array(history.lambdas[:steps])
        spectrum = self.kept.spectrum
        return Solution(
            image=image,
            status=self.status or Status.BREAKDOWN,
            iterations=steps,
            regularization=float(lambdas[-1]) if steps else 0.0,
            residual_norm=slice_.scale * residual_norm,
            noise_norm=slice_.scale * slice_.plain_noise.norm,
            rre=error,
            residual_history=slice_.scale
            * np.array((self._unweighted or history.residuals)[:steps]),
            regularization_history=lambdas,
            rre_history=np.array(history.errors[:steps]),
            _spectrum=spectrum and Spectrum(spectrum.s, slice_.scale * spectrum.c),
            _remarks=(*slice_.remarks, *filter(None, [self.doubt])),
        )

    def _stopping_rule(self) -> StoppingRule:
        slice_, algorithm = self.slice, self.algorithm
        if algorithm.stop == "dp":
            return Discrepancy(algorithm.tau * slice_.noise.norm)
        if algorithm.stop == "rns":
            return ResidualStagnation(algorithm.rns_tol)
        if algorithm.stop == "ncp":
            return Whiteness()
        # The last two come with the rules that need them.
        if algorithm.stop in ("none", "settled", "converged"):
            return StoppingRule()
        process = process_of(algorithm.method)
        # Unless lambda holds the residual at its target, later steps only add noise. A filtered
        # GKB step is so long that the first to meet the target is already the best.
        is_long = (process, algorithm.back) == ("gkb", "filtered")
        holds = algorithm.param in ("target", "dp") and not is_long and not algorithm.is_split
        settling = _SETTLING[process] if holds else 1.0
        return Automatic(self.reachable_target, settling)
