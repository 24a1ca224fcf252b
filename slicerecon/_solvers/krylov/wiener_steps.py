"""The automatic rules with the filtered back projector: reach Wiener's gain at every frequency.

A first image by filtered back projection comes near that goal. The filter of B then gives B A a
known response at each frequency, so the gain of any step and lambda follows from the small matrix,
and lambda is the one whose gain is nearest the goal. That does not look at the residual, so data
that no image explains cannot drive the solver into the noise.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..._projectors.pair import Routine
from ..adapters import filtered, through
from ..monitor import Monitor, Stopwatch
from ..problem import Status
from ..rules import ParameterRule
from ..rules.step import Step
from ..slices import Slice
from ..wiener import Wiener
from .hybrid import hybrid

# A step that changes the image by less than this share of its expected error is the last. On the
# settling half of the quality benchmark and on arcs and fans, more steps gain under 1%.
_UNCHANGED = 0.09
# GMRES may stall for a step. So a change counts as at least the one before, over this.
_STALL = 5
# Data that no image explains keeps the image moving. So from this step on, a solve also ends when
# two steps lower the residual by less than this share.
_PATIENCE, _FALL = 5, 0.02
# The lambda that the filter is designed for, where the first image fits well and where not.
_KNEE, _LOWEST_KNEE = 0.4, 0.05
# Those that are tried, over that one, in steps of 3%.
_LAMBDAS = np.geomspace(0.5, 8, 100)
# A residual within this multiple of what noise should leave is explained by it.
_EXPLAINED = 1.2
# The last resort for a slice that meets neither test. Memory is planned for this many steps.
MOST_WIENER_STEPS = 20


def follow_wiener(
    slice_: Slice, monitors: Sequence[Monitor], watch: Stopwatch, depth: int, restart: bool
) -> Routine[None]:
    """Runs the hybrid loop, with a filter of B and both rules designed for Wiener's gains."""
    wiener = slice_.wiener
    start_gains = wiener.direct_gains
    residual = yield from slice_.residual(slice_.start)
    # A poor first image calls for a small lambda, which lets more steps mend it.
    within, size = yield from slice_.arrays.norms(residual, slice_.start)
    misfit = math.hypot(within, slice_.outside_band)
    fit = _EXPLAINED * wiener.expected_residual / (misfit + 1e-300)
    knee = max(_KNEE * min(fit, 1) ** 2, _LOWEST_KNEE)
    response = wiener.response(knee)
    for monitor in monitors:
        monitor.choose_lambda = _nearest_gain(wiener, start_gains, response, knee)
        monitor.should_stop = Settled(
            _UNCHANGED * wiener.expected_error * size,
            max(wiener.expected_residual, monitor.rounding),
        )
    steps = hybrid(slice_, monitors, watch, slice_.start, depth, restart, residual)
    del residual
    yield from through(filtered(wiener.filter(slice_.arrays, response, slice_.grid)), steps)


def _nearest_gain(
    wiener: Wiener, start_gains: np.ndarray, response: np.ndarray, knee: float
) -> ParameterRule:
    """Makes the rule that picks the lambda whose gains are nearest the goal."""
    lambdas = knee * _LAMBDAS

    def choose(step: Step) -> float:
        space = step._krylov
        reached = space.projected.solve(lambdas) @ space.process.polynomials(response)
        gains = start_gains + (1 - start_gains) * response * reached
        return float(lambdas[np.argmin((gains - wiener.goal) ** 2 @ wiener.energies)])

    return choose


@dataclass
class Settled:
    """Stops when a step no longer changes the image."""

    negligible: float
    expected_residual: float

    def __call__(self, step: Step) -> Status | None:
        residuals, now = step._history.residuals, step._history.residuals[-1]
        is_flat = step.number >= _PATIENCE and now >= (1 - _FALL) * residuals[-3]
        changes = step._history.changes[-2:]
        is_unchanged = max(changes[-1], changes[0] / _STALL) <= self.negligible
        if not (is_unchanged or is_flat or step.number >= MOST_WIENER_STEPS):
            return None
        is_explained = now <= _EXPLAINED * self.expected_residual
        return Status.DISCREPANCY if is_explained else Status.STAGNATION
