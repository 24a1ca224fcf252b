"""Angles that would explain what is wrong with a scan. Whether they do is tested elsewhere."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._common.text import counted
from .detail import SortedViews, energy

# A span that is found within this share of a whole number of half turns is that number.
_NEARLY_WHOLE = 0.01
# Views further apart than so many steps are all about as unlike, and tell no distance.
_MOST_LOST = 8
# A span that the moments have borne out needs little more, and free angles somewhat more. A span
# that only a truncated object shows needs far more, since a shorter one is always easier to fit.
BORNE_OUT, _FREE, DOUBTFUL = 0.95, 0.9, 0.3
# The topic of angles that follow the data, and name no cause.
FITTED = "fitted angles"


class OtherAngles(NamedTuple):
    """A change to the stated angles."""

    topic: str
    what: str
    # For each view, the radians by which the stage had turned further than is stated.
    later: np.ndarray
    # Whether they are exact if they are right at all.
    is_sure: bool = True
    # If only an image's residual can test them, the share of it that they may leave.
    bar: float | None = None


def with_span(views: SortedViews, span: float, bar: float | None) -> OtherAngles:
    """Scale the angles to a span, which counts the step after the last view."""
    turns, stated = span / np.pi, np.ptp(views.angles) + views.angle_step
    is_as_stated = abs(np.pi * round(turns) - stated) < views.angle_step / 2
    if is_as_stated and round((span - stated) / views.angle_step) == 1:
        return with_gap(views, 0)._replace(topic="span", bar=bar)
    is_whole = not is_as_stated and abs(turns - round(turns)) < _NEARLY_WHOLE * turns
    span = np.pi * round(turns) if is_whole else span
    what = f"a span of {np.degrees(span):.4g} degrees, and not {np.degrees(stated):.4g}"
    return OtherAngles("span", what, (span / stated - 1) * _turned(views), is_whole, bar)


def with_gap(views: SortedViews, steps: int) -> OtherAngles:
    """Scale the angles so that the last view is so many steps short of the scan's end."""
    span, step = np.ptp(views.angles), views.angle_step
    whole = np.pi * round((span + step) / np.pi)
    what = f"a last view {'a step short of' if steps else 'at'} {np.degrees(whole):.0f} degrees"
    return OtherAngles("end view", what, (whole / (span + steps * step) - 1) * _turned(views))


def as_fitted(later: np.ndarray) -> OtherAngles:
    what = f"a change to the angles of up to {np.degrees(np.abs(later).max()):.1f} degrees"
    return OtherAngles(FITTED, what, later, False, _FREE)


def of_a_stall(views: SortedViews, still: range, numbers: Sequence[int]) -> tuple[OtherAngles, ...]:
    """Give a standstill's views one angle. The stage then caught up, or went on from there."""
    still = _exactly(views, still)
    behind = (views.angles[still[0]] - views.angles).clip(
        views.angles[still[0]] - views.angles[still[-1]], 0
    )
    what = f"one angle for views {numbers[still[0]]}-{numbers[still[-1]]}, where the stage stalled"
    went_on = OtherAngles("stall", f"{what} and went on", behind, False)
    is_still = np.arange(len(behind)) < still.stop
    caught_up = OtherAngles("stall", f"{what} and caught up", behind * is_still, False)
    return (went_on, caught_up) if still.stop < len(behind) else (went_on,)


def of_lost_views(
    views: SortedViews, after: int, numbers: Sequence[int]
) -> tuple[OtherAngles, ...]:
    """Make room before the view `after` for about as many views as the jump to it suggests."""
    detail = views.detail(list(views.scales())[:2][-1]).values
    lags = np.arange(1, min(_MOST_LOST + 1, after - 1, len(views.angles) - after - 1) + 1)
    before = energy(detail[:, after - 1 - lags] - detail[:, [after - 1]])
    behind = energy(detail[:, after + lags] - detail[:, [after]])
    jump = energy(detail[:, [after]] - detail[:, [after - 1]])
    likeliest = int(np.argmin(np.abs((before + behind) / 2 - jump)))
    if not 0 < likeliest < len(lags) - 1:
        return ()
    turned, found = _turned(views), []
    is_later, span = np.arange(len(turned)) >= after, turned[-1] + views.angle_step
    for lost in range(max(likeliest - 1, 1), likeliest + 2):
        gap = lost * views.angle_step
        # The scan still ends where it is said to.
        later = (turned + gap * is_later) * span / (span + gap) - turned
        what = f"a gap of {counted(lost, 'lost view')} before view {numbers[after]}"
        found.append(OtherAngles("lost views", what, later, False))
    return tuple(found)


def _turned(views: SortedViews) -> np.ndarray:
    return np.asarray(views.angles - views.angles[0])


def _exactly(views: SortedViews, still: range) -> range:
    """Refine the ends of a standstill, which was found in blocks of views."""
    detail = views.detail(list(views.scales())[:2][-1]).values
    core = list(still[len(still) // 4 : len(still) - len(still) // 4])
    distances = energy(detail - detail[:, core].mean(axis=1, keepdims=True))
    is_away, middle = distances > 2 * distances[core].max(), core[len(core) // 2]
    before, behind = np.flatnonzero(is_away[:middle]), middle + np.flatnonzero(is_away[middle:])
    return range(before[-1] + 1 if before.size else 0, behind[0] if behind.size else len(is_away))
