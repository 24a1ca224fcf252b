"""The convergence monitor of one choice of rules: its target, history and the step it keeps."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np

from .._functions import UserFunction
from .._projectors.arrays import Arrays
from .._projectors.pair import Operator, Routine, Vector
from .algorithm import Algorithm
from .batching import elapsed
from .detail import clear_detail
from .krylov.projected import Spectrum
from .krylov.space import KrylovSpace
from .problem import Problem, Solution, Status
from .rules import ParameterRule, StoppingRule, parameter_rule, stopping_rule
from .rules.ncp import ncp_distance
from .rules.step import History, Step, Targets
from .slices import Slice

# The best image fits the noise in about this much of the signal's degrees of freedom.
_FITTED = 0.7
# A residual this small beside the data is rounding error, in units of the machine's epsilon.
_ROUNDING = 100

TOO_FEW_VIEWS = "the automatic rules are unsure, since so few views hardly tell noise from detail"


@dataclass
class KeptStep:
    """The step to return. `image` is None while it is known only by its coordinates `u`."""

    step: int = 0
    image: Vector | None = None
    u: np.ndarray | None = None
    spectrum: Spectrum | None = None
    matrix: np.ndarray = field(default_factory=lambda: np.empty((0, 0)))


class Monitor:
    """Follows one choice of rules: it records each step, asks the rules and keeps the result."""

    def __init__(self, slice_: Slice, algorithm: Algorithm) -> None:
        self.slice, self.algorithm = slice_, algorithm
        self.history = History()
        self.kept = KeptStep(image=slice_.start)
        self.status: Status | None = None
        target = algorithm.tau * slice_.noise.norm
        if algorithm.param in ("wiener", "target", "noise"):
            unfitted = slice_.noise.norm * math.sqrt(1 - _FITTED * slice_.noise.signal_share)
            target = algorithm.tau * math.hypot(unfitted, slice_.noise.aliasing)
        self.rounding = _ROUNDING * float(np.finfo(slice_.arrays.dtype).eps) * slice_.norm
        self.targets = Targets(slice_.noise.norm, target, max(target, self.rounding))
        # These rules are no modules of `rules`: the loops that use them supply them.
        param = "none" if algorithm.param in ("wiener", "noise") else algorithm.param
        stop = "none" if algorithm.stop in ("settled", "converged") else algorithm.stop
        self.choose_lambda: ParameterRule = parameter_rule(param)
        self.should_stop: StoppingRule = stopping_rule(stop)
        # What this choice would have taken alone.
        self.seconds = 0.0
        self._iterates: list[np.ndarray] = []
        self.doubt = TOO_FEW_VIEWS if algorithm.is_automatic and not slice_.noise.is_sure else ""
        # |b - A x| at each step, where the rules go by a weighted residual.
        self._unweighted: list[float] = []

    @property
    def needs_residual(self) -> bool:
        return self.algorithm.stop == "ncp" or self.slice.roots is not None

    def step(
        self,
        number: int,
        image: Callable[[float | None], Vector],
        space: KrylovSpace | None = None,
        notes: list[object] | None = None,
    ) -> Step:
        """Makes the `Step` that rules see. `image` gives the image of a lambda, or the latest."""
        return Step(
            number=number,
            _algorithm=self.algorithm,
            _history=self.history,
            _targets=self.targets,
            _scale=self.slice.scale,
            _space=space,
            _image=lambda lam: self.slice.as_result(image(lam)),
            _notes=[] if notes is None else notes,
        )

    def observe(
        self, step: Step, residual_norm: float, lam: float, error: float, residual: Vector | None
    ) -> Routine[bool]:
        """Record a step and ask the stopping rule. Returns whether to keep this step."""
        residual_norm = math.hypot(residual_norm, self.slice.outside_band)
        self.history.record(residual_norm, lam, error / self.slice.truth_norm)
        if self.slice.roots is not None:
            self._unweighted.append((yield from self.slice.unweighted_norm(residual)))
        if self.algorithm.stop == "ncp":
            bins = self.slice.problem.data.shape[1]
            self.history.ncp_distances.append(
                (yield from ncp_distance(self.slice.arrays, residual, bins))
            )
        if self.algorithm.keeps_iterates:
            self._iterates.append(step.image())
        self.status = self.should_stop(step)
        if self.status is None and self.history.steps >= self.algorithm.max_iter:
            self.status = Status.MAX_ITERATIONS
        return self.history.keeps_latest

    def observe_image(
        self, image: Vector, residual_norm: float, lam: float, error: float, residual: Vector
    ) -> Routine[None]:
        """Records a round of a prior, which has its image at hand, and asks the stopping rule."""
        step = self.step(self.history.steps + 1, lambda _: image)
        if (yield from self.observe(step, residual_norm, lam, error, residual)):
            self.kept = KeptStep(step.number, image)

    @property
    def lambda_unit(self) -> float:
        """The unit of lambda: the image's for a denoiser, the data's for TV, 1 for Tikhonov."""
        if isinstance(self.algorithm.prior, UserFunction):
            return self.slice.image_unit
        return self.slice.scale if self.algorithm.prior != "tikhonov" else 1.0

    def solution(self) -> Routine[Solution]:
        """Returns the kept image, with its residual and error."""
        slice_, arrays, history, steps = self.slice, self.slice.arrays, self.history, self.kept.step
        image = self.kept.image
        if image is None:
            image = arrays.xp.zeros(math.prod(slice_.problem.shape), dtype=arrays.dtype)
        is_in_band = bool(steps) and slice_.is_in_band(image) and slice_.fits_its_own_data
        detail, size = None, math.nan
        if is_in_band or self.algorithm.keeps_detail:
            size = yield from arrays.norm(image)
        if self.algorithm.keeps_detail:
            detail = yield from clear_detail(slice_, size, self.algorithm.tau)
        if is_in_band and detail is None:
            # Such an image has no shadow outside the band, so its last step's residual is all.
            residual_norm = history.residuals[steps - 1]
            image = yield from slice_.on_full_grid(image)
            errors = yield from arrays.norms(*(yield from slice_.error(image)))
        else:
            image = yield from slice_.on_full_grid(image)
            if detail is not None:
                image = yield from arrays.add(detail, (1, image))
            projected = yield Operator.FORWARD, image
            data = (yield from slice_.own_data()).reshape(-1)
            residual = yield from arrays.mix((1, data), (-1, projected))
            del projected
            given = (residual, image, *(yield from slice_.error(image)))
            residual_norm, size, *errors = yield from arrays.norms(*given)
        error = errors[0] / slice_.truth_norm if errors else math.nan
        image = yield from as_returned(arrays, image, size, slice_.scale, slice_.problem)
        lambdas = self.lambda_unit * np.array(history.lambdas[:steps])
        iterates = np.reshape(self._iterates[:steps], (-1, *slice_.problem.shape))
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
            H=self.kept.matrix,
            iterates=iterates if self.algorithm.keeps_iterates else None,
            _spectrum=spectrum and Spectrum(spectrum.s, slice_.scale * spectrum.c),
            _remarks=(*slice_.remarks, *filter(None, [self.doubt])),
        )


def as_returned(
    arrays: Arrays, image: Vector, norm: float, scale: float, problem: Problem
) -> Routine[Vector]:
    """Returns `scale` times a flat image of this norm, in the problem's shape and unit."""
    factor, most = scale / problem.unit, float(np.finfo(arrays.dtype).max)
    # No value is greater than the norm, which spares a look at them.
    if not (norm * factor < most or float(arrays.xp.abs(image).max()) * factor < most):
        raise FloatingPointError(
            f"the image's values are beyond {arrays.dtype}; check --pixel-size and the data's scale"
        )
    # Their product may be beyond the type's range.
    for part in [factor] if 1 / most < factor < most else [scale, 1 / problem.unit]:
        image = image if part == 1 else (yield from arrays.mix((part, image)))
    return image.reshape(problem.shape)


class Stopwatch:
    """Gives each choice the time that it would take alone, though choices share their work."""

    def __init__(self) -> None:
        self._last = 0.0

    def charge(self, monitors: Iterable[Monitor]) -> Routine[None]:
        """Adds the time since the last call to each of these monitors."""
        now = yield from elapsed()
        for monitor in monitors:
            monitor.seconds += now - self._last
        self._last = now
