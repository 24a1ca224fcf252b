"""The automatic rules with the filtered back projector: reach Wiener's gain at every frequency.

A first image by filtered back projection comes near that goal. The filter of B then gives B A a
known response at each frequency, so the gain of any step and lambda follows from the small matrix,
and lambda is the one whose gain is nearest the goal. That does not look at the residual, so data
that no image explains cannot drive the solver into the noise.
"""

from dataclasses import dataclass

import numpy as np

from ..._geometry import field_radius, is_offset_scan
from ..._projectors.pair import Operator, Steps, Vector
from ..._settings import process_of
from ..adapters import filtered, through
from ..course import Course, Kept
from ..fbp import smooth_image
from ..problem import Status
from ..slices import Slice
from ..wiener import Wiener
from .hybrid import hybrid
from .parameters import ParameterRule
from .space import KrylovSpace
from .stopping import History, StoppingRule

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
# Beyond this multiple, the goal may rest on a wrong picture of the data.
_DOUBTFUL = 2.5
_UNEXPLAINED = (
    "the automatic rules are unsure, since noise explains little of what is left unfitted"
)
MOST_SHAPED_STEPS = 20
# An edge of the detector with this share of the highest mean shadow is not in air.
_SHADED = 0.15
# A pixel with this share of the densest one's value belongs to the dense thing.
_DENSE = 0.25


def shaped(slice_: Slice, course: Course, depth: int, restart: bool) -> Steps[None]:
    wiener = Wiener(slice_.geometry, slice_.noise, course.settings.tau)
    start, start_gains = yield from first_image(slice_, wiener)
    residual = yield from slice_.weighted(slice_.residual(start))
    # A poor first image calls for a small lambda, which lets more steps mend it.
    fit = (
        _EXPLAINED * wiener.expected_residual / ((yield from slice_.arrays.norm(residual)) + 1e-300)
    )
    knee = max(_KNEE * min(fit, 1) ** 2, _LOWEST_KNEE)
    response = wiener.response(knee)
    course.kept = Kept(image=start)
    course.parameter_rule = _nearest_gain(wiener, start_gains, response, knee)
    least = _LEAST_STEPS[process_of(course.settings.method)]
    course.stopping = Settled(least, max(wiener.expected_residual, course.rounding))
    steps = hybrid(slice_, [course], start, depth, restart, residual)
    del residual
    yield from slice_.weighted(
        through(filtered(wiener.filter(slice_.arrays, response, _CEILING)), steps)
    )
    negligible = max(_DOUBTFUL * wiener.expected_residual, 0.01 * slice_.norm)
    if course.history.steps and course.history.residuals[-1] > negligible:
        course.doubt = course.doubt or _UNEXPLAINED


def first_image(slice_: Slice, wiener: Wiener) -> Steps[tuple[Vector | None, np.ndarray]]:
    """Filtered back projection, and its gains."""
    arrays, geometry, start = slice_.arrays, slice_.geometry, slice_.start
    gains, rest = wiener.direct_gains(), slice_.bridged.reshape(-1)
    if start is None and is_offset_scan(geometry):
        start = smooth_image(slice_.bridged, geometry, arrays=arrays).reshape(-1)
    elif start is None and _is_shaded(arrays.to_host(slice_.bridged.mean(axis=0))):
        # The object fills the grid's corners, of which a filter makes nothing useful.
        return None, np.zeros_like(gains)
    if start is not None:
        rest = rest - (yield Operator.FORWARD, start)
    ramp = wiener.filter(arrays, gains)
    image = yield Operator.BACK, (yield from ramp(rest))
    # Beyond the field, the filter's tails would be missed.
    y, x = (arrays.to_device(np.square(np.arange(n) - (n - 1) / 2)) for n in geometry.shape)
    image *= (x < float(field_radius(geometry)) ** 2 - y[:, None]).reshape(-1)
    if slice_.bridged is not slice_.measured:
        shadow = (slice_.measured - slice_.bridged).reshape(-1)
        dense = yield Operator.BACK, (yield from ramp(shadow))
        # The dense things are put back without their streaks.
        image += dense * (dense > _DENSE * dense.max())
    return image if start is None else start + image, gains


def _is_shaded(mean_view: np.ndarray) -> bool:
    shadow = np.abs(mean_view)
    return bool(max(shadow[:2].mean(), shadow[-2:].mean()) > _SHADED * shadow.max())


def _nearest_gain(
    wiener: Wiener, start_gains: np.ndarray, response: np.ndarray, knee: float
) -> ParameterRule:
    lambdas = knee * np.geomspace(0.5, 8, 100)

    def choose(space: KrylovSpace) -> float:
        reached = space.projected.solve(lambdas) @ space.process.polynomials(response)
        gains = start_gains + (1 - start_gains) * response * reached
        return float(lambdas[np.argmin((gains - wiener.goal) ** 2 @ wiener.energies)])

    return choose


@dataclass
class Settled(StoppingRule):
    """Stops when the gains have had `least` steps, and the residual has all but ceased to fall."""

    least: int
    expected_residual: float

    def check(self, history: History) -> Status | None:
        if history.steps < self.least:
            return None
        earlier, now = history.residuals[-3], history.residuals[-1]
        if history.steps < MOST_SHAPED_STEPS and now < (1 - _FALL) * earlier:
            return None
        is_explained = now <= _EXPLAINED * self.expected_residual
        return Status.DISCREPANCY if is_explained else Status.STAGNATION
