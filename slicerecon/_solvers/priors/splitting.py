"""A solve under a prior or bounds: the choice of rho and the weight, the rounds, and their end."""

import math
from collections.abc import Sequence

import numpy as np

from ..._functions import UserFunction
from ..._projectors.pair import Routine, Vector
from ..monitor import Monitor, Stopwatch
from ..problem import Status
from ..slices import Slice
from .admm import Admm, AdmmInBand
from .bounds import Bounds, bounds_of
from .denoiser import Denoiser
from .penalty import Penalty, penalty_type
from .primal_dual import primal_dual
from .response import FrequencyResponse, measure_response, response_in
from .tv import TotalVariation
from .wedge import gradient_metric, has_wedge, weight_factor
from .weight import initial_weight

# Over-relaxation by 1.5 to 1.8 speeds ADMM up (Boyd and others, 2011, section 3.4.3).
_RELAXATION = 1.6
# The image has converged when a round changes it by less than this fraction.
_SETTLED = 2e-3
# With a denoiser, the rounds end when so many have not lowered the change to this share.
_PATIENCE, _FALL = 6, 0.9
# rho, as a multiple of the gain of B A at the frequency where noise overtakes signal. The second
# of each pair is for a start from a first image, which is already near the end.
_RHO, _RHO_STOPPING_EARLY = (3.0, 1.5), (10.0, 30.0)
# The frequency that stands in where noise leads at all of them. 0 would take hundreds of rounds.
_NO_SIGNAL_FREQUENCY = 0.06
# A steered weight stays within this factor of its first value, since the target may be unmet.
_STEERING_RANGE = 30


def split(slice_: Slice, monitors: Sequence[Monitor], watch: Stopwatch) -> Routine[None]:
    """Solves under a prior or bounds by operator splitting, for each monitor in turn."""
    if slice_.band:
        response = response_in(slice_.band, monitors[0].algorithm.back == "matched")
    else:
        response = yield from measure_response(slice_.arrays, slice_.problem.shape, None)
    bounds = bounds_of(slice_, monitors[0].algorithm)
    yield from watch.charge(monitors)
    for monitor in monitors:
        yield from _rounds(slice_, monitor, response, bounds)
        yield from watch.charge([monitor])


def _rounds(
    slice_: Slice, monitor: Monitor, response: FrequencyResponse, bounds: Bounds
) -> Routine[None]:
    arrays, algorithm = slice_.arrays, monitor.algorithm
    penalty: Penalty
    if isinstance(algorithm.prior, UserFunction):
        penalty = Denoiser(slice_, bounds, algorithm.prior)
    else:
        penalty = penalty_type(algorithm.prior)(arrays, slice_.problem.shape, bounds)
    # Under the constraint alone, the automatic rules regularise by stopping early.
    early = algorithm.prior == "tikhonov" and algorithm.is_automatic
    rho = (_RHO_STOPPING_EARLY if early else _RHO)[algorithm.start == "fbp"]
    rho *= response.at(slice_.typical.bandwidth or (0.0 if early else _NO_SIGNAL_FREQUENCY))
    relaxation = 1.0 if early or isinstance(penalty, Denoiser) else _RELAXATION
    lam = 0.0 if early else initial_weight(monitor, response, rho)
    is_limited = slice_.problem.geometry is not None and has_wedge(slice_.geometry.angles_rad)
    # A user's own pair may have no transpose, and other directions.
    is_ours = algorithm.is_automatic and not algorithm.pair
    if is_limited and is_ours and isinstance(penalty, TotalVariation) and lam > 0:
        angles = slice_.geometry.angles_rad
        penalty.metric = gradient_metric(angles)
        lam *= weight_factor(angles, slice_.typical.norm / slice_.typical_norm)
        return (yield from primal_dual(slice_, monitor, response, penalty, lam))
    steered = algorithm.param in ("dp", "target")
    lowest, highest = lam / _STEERING_RANGE, lam * _STEERING_RANGE
    # Denoisers differ in what they make of a strength. One that lets the noise be fitted gets more.
    is_raised = isinstance(penalty, Denoiser) and algorithm.param == "noise"
    # An empty slice has no size to measure changes by, so that of the noise in its image stands in.
    faintest = slice_.noise.norm / math.sqrt(rho) if algorithm.param == "noise" else 0.0
    converges = algorithm.stop == "converged"
    rounds = (AdmmInBand if slice_.band else Admm)(
        slice_, algorithm.method, response, rho, relaxation
    )
    z = rounds.z
    changes: list[float] = []
    while monitor.status is None:
        if isinstance(algorithm.param, UserFunction):
            lam = _own_weight(monitor, z)
        before, misfit = z, (yield from rounds.advance(penalty, lam))
        z = rounds.z
        norm, size, change, *errors = yield from arrays.norms(
            misfit, z, (yield from arrays.mix((1, z), (-1, before))), *(yield from slice_.error(z))
        )
        yield from monitor.observe_image(z, norm, lam, errors[0] if errors else math.nan, misfit)
        changes.append(change)
        if converges and change <= _SETTLED * max(size, faintest):
            # With missing angles, these rounds slow down long before they reach the minimum.
            monitor.status = Status.STAGNATION if is_limited else Status.CONVERGED
        elif converges and isinstance(penalty, Denoiser) and _has_stalled(changes):
            monitor.status = Status.STAGNATION
        yield from penalty.adapt(monitor.history.steps, z)
        if (
            (steered or (is_raised and norm < monitor.targets.target))
            and monitor.history.steps >= 3
            and norm > 0
        ):
            # The image follows a new weight with some delay, so the corrections must die away.
            gain = 40 / (monitor.history.steps + 2)
            lam *= float(np.clip(monitor.targets.target / norm, 0.8, 1.25)) ** gain
            lam = min(max(lam, lowest), highest)


def _own_weight(monitor: Monitor, image: Vector) -> float:
    step = monitor.step(monitor.history.steps + 1, lambda _: image)
    return monitor.choose_lambda(step) / monitor.lambda_unit


def _has_stalled(changes: Sequence[float]) -> bool:
    """Whether the changes have stopped falling, as with a denoiser that is no proximal map."""
    return len(changes) > _PATIENCE and min(changes[-_PATIENCE:]) > _FALL * min(
        changes[:-_PATIENCE]
    )
