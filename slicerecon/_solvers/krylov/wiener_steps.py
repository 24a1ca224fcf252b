"""The automatic rules with the filtered back projector: reach Wiener's gain at every frequency.

A first image by filtered back projection comes near that goal. The filter of B then gives B A a
known response at each frequency, so the gain of any step and lambda follows from the small matrix,
and lambda is the one whose gain is nearest the goal. That does not look at the residual, so data
that no image explains cannot drive the solver into the noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._projectors.pair import Steps
from ..._settings import process_of
from ..adapters import filtered, through
from ..monitor import Monitor, Stopwatch
from ..problem import Status
from ..rules import ParameterRule
from ..rules.step import Step
from ..slices import Slice
from ..wiener import Wiener
from .hybrid import hybrid

# The steps in which a process gives every frequency its gain.
_LEAST_STEPS = {"gkb": 5, "gmres": 3}
# Later ones are taken while two of them lower the residual by this share.
_FALL = 0.02
# The lambda that the filter is designed for, where the first image fits well and where not.
_KNEE, _LOWEST_KNEE = 0.4, 0.05
# The most that B F A may make of a lone view, whose streak is otherwise its largest eigenvalue.
_CEILING = 0.9
# A residual within this multiple of what noise should leave is explained by it.
_EXPLAINED = 1.2
MOST_WIENER_STEPS = 20


def follow_wiener(
    slice_: Slice, monitors: Sequence[Monitor], watch: Stopwatch, depth: int, restart: bool
) -> Steps[None]:
    """The hybrid loop, with a filter of B and both rules designed for Wiener's gains."""
    wiener, algorithm = slice_.wiener, monitors[0].algorithm
    start_gains = wiener.direct_gains()
    residual = yield from slice_.residual(slice_.start)
    # A poor first image calls for a small lambda, which lets more steps mend it.
    misfit = yield from slice_.arrays.norm(residual)
    fit = _EXPLAINED * wiener.expected_residual / (misfit + 1e-300)
    knee = max(_KNEE * min(fit, 1) ** 2, _LOWEST_KNEE)
    response, least = wiener.response(knee), _LEAST_STEPS[process_of(algorithm.method)]
    for monitor in monitors:
        monitor.choose_lambda = _nearest_gain(wiener, start_gains, response, knee)
        monitor.should_stop = Settled(least, max(wiener.expected_residual, monitor.rounding))
    steps = hybrid(slice_, monitors, watch, slice_.start, depth, restart, residual)
    del residual
    yield from through(filtered(wiener.filter(slice_.arrays, response, _CEILING)), steps)


def _nearest_gain(
    wiener: Wiener, start_gains: np.ndarray, response: np.ndarray, knee: float
) -> ParameterRule:
    lambdas = knee * np.geomspace(0.5, 8, 100)

    def choose(step: Step) -> float:
        space = step._krylov
        reached = space.projected.solve(lambdas) @ space.process.polynomials(response)
        gains = start_gains + (1 - start_gains) * response * reached
        return float(lambdas[np.argmin((gains - wiener.goal) ** 2 @ wiener.energies)])

    return choose


@dataclass
class Settled:
    """Stops when the gains have had `least` steps, and the residual has all but ceased to fall."""

    least: int
    expected_residual: float

    def __call__(self, step: Step) -> Status | None:
        history = step._history
        if history.steps < self.least:
            return None
        earlier, now = history.residuals[-3], history.residuals[-1]
        if history.steps < MOST_WIENER_STEPS and now < (1 - _FALL) * earlier:
            return None
        is_explained = now <= _EXPLAINED * self.expected_residual
        return Status.DISCREPANCY if is_explained else Status.STAGNATION
