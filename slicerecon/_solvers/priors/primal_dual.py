"""Total variation with missing angles, by the primal-dual method of Chambolle and Pock (2011).

ADMM's preconditioner takes every direction for measured, and so all but stops the image from
moving in those that are not. Here the preconditioner H filters the views instead, which leaves
the missing directions a full step t. With the residual r(x) = b - A x, a round is

    z = prox(x + t A^T y),    y' = y + H (2 r(z) - r(x) - y),

and then (x, y) moves past (z, y'). It converges if H (I + t A A^T) has no eigenvalue above 1.
"""

import math

import numpy as np

from ..._geometry import bins_per_pixel
from ..._projectors.filters import Filter, padded_length, view_filter
from ..._projectors.pair import Operator, Routine
from ..monitor import Monitor
from ..problem import Status
from ..slices import Slice
from .response import FrequencyResponse
from .tv import TotalVariation

# t over the geometric mean of the steps that suit the prior and the data. It took the fewest
# rounds on generated discs with holes, over 40 to 110 degrees and with 0.5% to 4% of noise.
_STEP = 0.3
# At 1.7, long steps set the inexact proximal map swinging.
_RELAXATION = 1.5
# The power method approaches the largest eigenvalue from below.
_POWER_STEPS, _MARGIN = 10, 1.2
# The image has converged when as many rounds again, at this pace, would change it by this fraction.
_REMAINING = 0.02
# The dual starts at zero, so the first rounds change little though the end is far.
_FEWEST_ROUNDS = 20


def primal_dual(
    slice_: Slice,
    monitor: Monitor,
    response: FrequencyResponse,
    penalty: TotalVariation,
    lam: float,
) -> Routine[None]:
    """Takes primal-dual rounds until the image converges or the monitor ends the solve."""
    arrays, size = slice_.arrays, math.prod(slice_.problem.shape)
    # Of an object that fills the field, and would cast a shadow as strong as this one.
    typical = slice_.norm / math.sqrt(slice_.data.size * size)
    step = _STEP * math.sqrt(typical / lam / response.diagonal)
    precondition = yield from _preconditioner(slice_, response, step)

    x = arrays.xp.zeros(size, dtype=arrays.dtype) if slice_.start is None else slice_.start
    y = arrays.xp.zeros(slice_.data.size, dtype=arrays.dtype)
    misfit, z = (yield from slice_.residual(x)), x
    while monitor.status is None:
        moved = yield from arrays.mix((1, x), (step, (yield Operator.FORWARD_T, y)))
        before, z = z, (yield from penalty.prox(moved, lam, 1 / step))
        del moved
        residual = yield from slice_.residual(z)
        ascent = yield from arrays.mix((2, residual), (-1, misfit), (-1, y))
        yield from arrays.add(y, (_RELAXATION, (yield from precondition(ascent))))
        x = yield from arrays.mix((_RELAXATION, z), (1 - _RELAXATION, x))
        misfit = yield from arrays.mix((_RELAXATION, residual), (1 - _RELAXATION, misfit))

        difference = yield from arrays.mix((1, z), (-1, before))
        norm, length, change, *errors = yield from arrays.norms(
            residual, z, difference, *(yield from slice_.error(z))
        )
        del before, difference
        yield from monitor.observe_image(z, norm, lam, errors[0] if errors else math.nan, residual)
        rounds = monitor.history.steps
        # An empty slice has no size of its own to measure changes by.
        length = max(length, typical * math.sqrt(size))
        if rounds >= _FEWEST_ROUNDS and rounds * change <= _REMAINING * length:
            monitor.status = Status.CONVERGED
        yield from penalty.adapt(rounds, z)


def _preconditioner(slice_: Slice, response: FrequencyResponse, step: float) -> Routine[Filter]:
    """Makes the filter H, near the inverse of I + t A A^T, from the gains of B A."""
    arrays, geometry = slice_.arrays, slice_.geometry
    frequencies = np.fft.rfftfreq(padded_length(geometry.bins)) * bins_per_pixel(geometry)
    gains = np.interp(frequencies, response.frequencies, response.gains)
    # However faint the pixels' response to fine detail, a view's own rays are as long as the image.
    gains = np.maximum(gains, max(geometry.shape) * bins_per_pixel(geometry))
    factors = 1 / (1 + step * gains)
    unscaled = view_filter(arrays, geometry.bins, arrays.to_device(factors[None]))
    # The power method, from noise with a small mean, so that all frequencies are in it.
    vector = arrays.to_device(np.random.default_rng(0).random(slice_.data.size) - 0.4)
    largest = yield from arrays.norm(vector)
    for _ in range(_POWER_STEPS):
        again = yield Operator.FORWARD, (yield Operator.FORWARD_T, vector)
        vector = yield from arrays.mix((1 / largest, vector), (step / largest, again))
        vector = yield from unscaled(vector)
        largest = yield from arrays.norm(vector)
    return view_filter(arrays, geometry.bins, arrays.to_device(factors[None] / (_MARGIN * largest)))
