"""Total variation and non-negativity: min |A x - b|^2 / 2 + penalty(x), by ADMM.

Each round moves x towards the solution of the stacked problem

    [A; sqrt(rho) I] x = [b; sqrt(rho) (z - w)]

by a step of the chosen Krylov method. The back projector there is P [B, sqrt(rho) I], with P
near the inverse of B A + rho I: just another unmatched pair. Then z is the penalty's proximal
map of x + w, and w gathers what is left between x and z. The image returned is z.
"""

import math
from collections.abc import Sequence

import numpy as np

from .._projectors.pair import Operator, Vector
from .adapters import Adapter, through
from .course import Course, Kept, Slice
from .priors import Ridge, TotalVariation
from .problem import Status
from .response import Response, measure_response
from .space import KrylovSpace
from .steps import Steps
from .stopping import Automatic, StoppingRule

# GKB works with the square of the stacked problem's condition number.
_INNER_STEPS = {"gkb": 2, "gmres": 1}
_RELAXATION = 1.6
# The image has converged when a round changes it by less than this fraction.
_SETTLED = 2e-3
# rho, as a multiple of the gain of B A at the frequency where noise overtakes signal.
_RHO = 3.0
_RHO_STOPPING_EARLY = 10.0


def split(own: Slice, courses: Sequence[Course]) -> Steps[None]:
    response = yield from measure_response(own.arrays, own.problem.shape)
    for course in courses:
        yield from _rounds(own, course, response)


def _rounds(own: Slice, course: Course, response: Response) -> Steps[None]:
    arrays, settings = own.arrays, course.settings
    penalty: TotalVariation | Ridge = Ridge(arrays)
    if settings.prior == "tv":
        penalty = TotalVariation(arrays, own.problem.shape, settings.nonnegative)
    # Under the constraint alone, stopping early regularises far better than any lambda does.
    early = (settings.prior, settings.param, settings.stop) == ("tikhonov", "auto", "auto")
    rho = (_RHO_STOPPING_EARLY if early else _RHO) * response.at(own.noise.bandwidth)
    relaxation = 1.0 if early else _RELAXATION
    lam = 0.0 if early else _first_weight(own, course, response, rho)
    has_formula = settings.prior == "tv" and settings.stop != "dp"
    steered = settings.param == "dp" or (settings.param == "auto" and not has_formula)
    lowest, highest = lam / 30, lam * 30
    converges = settings.stop == "auto" and not early
    if settings.stop == "auto":
        course.stopping = StoppingRule() if converges else Automatic(course.reachable_target, 1.0)
    pair = _stacked(own, response, rho)

    w = arrays.xp.zeros(math.prod(own.problem.shape), dtype=arrays.dtype)
    x = z = w.copy() if own.start is None else own.start
    while course.status is None:
        misfit = yield from own.residual(x)
        target = arrays.xp.concatenate([misfit, math.sqrt(rho) * (z - w - x)])
        x = x + (yield from through(pair, _correction(own, settings.method, target)))
        w += relaxation * x + (1 - relaxation) * z
        before, z = z, penalty.nearest(w, lam, rho)
        w -= z

        misfit = yield from own.residual(z)
        norm = arrays.norm(misfit)
        error = math.nan if own.truth is None else arrays.norm(z - own.truth)
        if course.observe(norm, lam, error, misfit.copy):
            course.kept = Kept(course.history.steps, z)
        if converges and arrays.norm(z - before) <= _SETTLED * arrays.norm(z):
            course.status = Status.CONVERGED
        if steered and course.history.steps >= 3 and norm > 0:
            # The image follows a new weight with some delay, so the corrections must die away.
            gain = 40 / (course.history.steps + 2)
            lam *= float(np.clip(course.target / norm, 0.8, 1.25)) ** gain
            lam = min(max(lam, lowest), highest)


def _first_weight(own: Slice, course: Course, response: Response, rho: float) -> float:
    settings = course.settings
    if settings.param == "none":
        return 0.0
    if not isinstance(settings.param, str):
        return settings.param / own.scale if settings.prior == "tv" else settings.param
    if settings.prior != "tv":
        return math.sqrt(0.1 * rho) if own.noise.norm else 0.0
    unwanted = math.hypot(own.noise.norm, own.noise.aliasing)
    deviation = unwanted / math.sqrt(own.data.size)
    # A multiple of the noise that B puts into a pixel, fitted on the quality benchmark.
    multiple = 1.7 * (unwanted / own.norm / 0.03) ** 0.1
    return multiple * settings.tau * deviation * math.sqrt(response.diagonal)


def _correction(own: Slice, method: str, target: Vector) -> Steps[Vector]:
    space = KrylovSpace(own.arrays, method, target)
    yield from space.start()
    while space.process.steps < _INNER_STEPS[method.split("-")[1]] and (yield from space.extend()):
        pass
    return (yield from space.image(space.projected.solve(0.0))) if space.process.steps else 0.0


def _stacked(own: Slice, response: Response, rho: float) -> Adapter:
    precondition, root, split_at = response.inverse(rho), math.sqrt(rho), own.data.size

    def apply(operator: Operator, vector: Vector) -> Steps[Vector]:
        if operator.makes_sinogram:
            image = precondition(vector) if operator is Operator.BACK_T else vector
            return own.arrays.xp.concatenate([(yield operator, image), root * image])
        image = (yield operator, vector[:split_at]) + root * vector[split_at:]
        return precondition(image) if operator is Operator.BACK else image

    return apply
