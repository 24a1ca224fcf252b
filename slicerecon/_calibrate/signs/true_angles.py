"""The angles with which parallel views are most like those of a still object.

One fit finds a wrong span, a stall and lost views alike: a ramp, and a few changed steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .harmonics import ABOVE_NOISE, LOW_ORDER, Fit, Moments, normal_equations

# The factors on the stated angles that are tried, 3% apart. They cover a half turn that is stated
# as one and a half, and the reverse.
_FACTORS = np.geomspace(0.3, 3.3, 81)
# The gain in chi-squared that other angles must bring, and more for each value that is fitted.
_DECISIVE, _FOR_EACH = 40, 10
# A misfit that this share of a step would exceed is slight: it grows in proportion to its cause.
_SLIGHT = 0.3
# Starved rays and thin plates also leave a misfit, which is significant but small. So the variance
# must fall by this share, and some angle must change by this share of a step.
_LEAST_FALL, _LEAST_STEPS = 0.02, 0.75
# No angles change the views' totals. If those vary by more, part of the object is out of view.
_MOST_MASS_CHANGE = 0.08
# A value for each view also takes up what the moments get wrong, so this share of its gain counts.
FREER = 0.85
# In radians. Views so far apart are no neighbours, and cannot be averaged.
_INTERLACED = 0.5
# A sound scan's misfit is up to this multiple of its noise. Other angles may leave this share of
# what is beyond that, or something else is wrong.
_SOUND, _MOST_LEFT = 1.15, 0.25


class TrueAngles(NamedTuple):
    """For each view, the radians by which the stage had turned further than is stated."""

    later: np.ndarray
    # Whether only the span is wrong.
    is_even: bool


def true_angles(values: np.ndarray, angles: np.ndarray) -> TrueAngles | None:
    """Find other angles that explain what is wrong with some views, if any do.

    `values` are (row, view, bin), with their air at zero. The angles rise.
    """
    moments = Moments(values, angles - angles[0])
    stated, top = moments.angles, moments.order
    if top < LOW_ORDER or moments.mass_change > _MOST_MASS_CHANGE:
        return None
    ramp, rising = stated[:, None], _rising(top)
    steps = np.c_[ramp, np.tri(len(stated))[:, 1:]]
    plain = _as_stated(moments)
    if _is_hopeless(plain, steps):
        return None

    def gain(fit: Fit) -> float:
        """Return the fall in chi-squared, less what chance could make of more freedom."""
        return fit.misfit.size * (plain.cost - fit.cost) - _FOR_EACH * fit.freedom

    start = min((moments.fit(factor * stated) for factor in _FACTORS), key=lambda fit: fit.cost)
    even = max((_refined(moments, one, ramp, rising) for one in (start, plain)), key=gain)
    orders = [2, 2, 4, 4, *rising, top, top]
    uneven = max((_refined(moments, one, steps, orders) for one in (even, plain)), key=gain)
    best = uneven if FREER * gain(uneven) > gain(even) + _DECISIVE else even
    is_explained = best.excess - _SOUND < _MOST_LEFT * max(plain.excess - _SOUND, 0)
    if not (is_explained and gain(best) > _DECISIVE + _LEAST_FALL * best.misfit.size):
        return None
    # This loads slowly, and a sound scan does not come so far.
    from scipy.interpolate import make_interp_spline

    later = make_interp_spline(stated, best.angles - stated, 1)(angles - angles[0])
    is_large = np.ptp(later) > _LEAST_STEPS * np.median(np.diff(angles))
    return TrueAngles(later - later[0], best is even) if is_large else None


def inconsistency(values: np.ndarray, angles: np.ndarray) -> float:
    """Measure the typical variance of what no still object explains of the moments, or NaN."""
    moments = Moments(values, angles - angles[0])
    if moments.order < LOW_ORDER or np.median(np.abs(np.diff(angles))) > _INTERLACED:
        return np.nan
    # Shifts that are found from the data leave nothing of the first.
    return float(np.exp(_as_stated(moments).log_variances[2:].mean()))


def _rising(top: int) -> list[int]:
    """Low orders find the way from afar, and high ones are exact."""
    return [LOW_ORDER, LOW_ORDER, (LOW_ORDER + top) // 2, top, top]


def _as_stated(moments: Moments) -> Fit:
    none = np.empty((len(moments.angles), 0))
    return _refined(moments, moments.fit(moments.angles), none, _rising(moments.order))


def _refined(moments: Moments, start: Fit, modes: np.ndarray, orders: Sequence[int]) -> Fit:
    """Take a step of Gauss and Newton at each order, in the centres and the modes' weights.

    The first mode is free. Of the others few are needed, so at the top order each one's prior
    variance is learnt, as in MacKay's relevance determination.
    """
    count, centers, step = modes.shape[1], start.centers, np.median(np.diff(moments.angles))
    weights, prior = np.zeros(count), np.r_[1, np.full(len(modes), step**2)][:count]
    for order in orders:
        fit = moments.fit(start.angles + modes @ weights, centers, order)
        matrix, slope = normal_equations(fit, modes)
        for _ in range(1 + 2 * (order == moments.order and count > 1)):
            inverse = np.linalg.inv(matrix + np.diag(np.r_[1 / prior, np.ones(len(centers))]))
            change = -inverse @ (slope + np.r_[weights / prior, 0 * centers])
            known = (1 - np.diag(inverse)[:count] / prior).clip(1e-9)
            if order == moments.order:
                learnt = (weights + change[:count]) ** 2 / known / ABOVE_NOISE
                prior[1:] = learnt[1:].clip(1e-8 * step**2, 1)
        weights, centers = weights + change[:count], centers + change[count:]
    found = moments.fit(start.angles + modes @ weights, centers, moments.order)
    return found._replace(freedom=float(known.sum()))


def _is_hopeless(plain: Fit, modes: np.ndarray) -> bool:
    """Whether the search can be spared, since a misfit is slight and no one mode would halve it."""
    by_angle = np.average(np.mean(plain.by_angle**2, axis=(0, 1)), 0, np.exp(plain.log_variances))
    is_slight = by_angle * (_SLIGHT * np.diff(plain.angles).mean()) ** 2 > 1
    beyond_noise = plain.misfit.size * max(1 - _SOUND / plain.excess, 0)
    if beyond_noise and not is_slight:
        return False
    return _best_gain(plain, modes) < (_DECISIVE + beyond_noise) / 2


def _best_gain(fit: Fit, modes: np.ndarray) -> float:
    """Predict the most that chi-squared could fall by the first mode and any one other."""
    matrix, slope = normal_equations(fit, modes)
    always = np.r_[0, modes.shape[1] : len(slope)]
    taken = np.linalg.lstsq(matrix[np.ix_(always, always)], matrix[always])[0]
    curvature = np.diag(matrix) - np.sum(matrix[always] * taken, axis=0)
    gains = (slope - slope[always] @ taken) ** 2 / (np.abs(curvature) + 1e-9)
    first = slope[always] @ np.linalg.lstsq(matrix[np.ix_(always, always)], slope[always])[0]
    return float(first + np.delete(gains, always).max())
