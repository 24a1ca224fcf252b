"""The first half of rebinning a fan to a parallel beam: each bin is taken at its own angle."""

import numpy as np

from .jit import kernel


def at_rays(
    values: np.ndarray, angles: np.ndarray, directions: np.ndarray, leads: np.ndarray, period: float
) -> tuple[np.ndarray, np.ndarray]:
    """Interpolate (view, bin) between its rising `angles`, at each direction plus each bin's lead.

    Angles repeat after `period`. Also returns the views' fractional numbers, which are past the
    last for the rays that the scan lacks.
    """
    shape = len(directions), len(leads)
    found, places = np.empty(shape, values.dtype), np.empty(shape, np.float32)
    given = (np.require(a, float, ["C", "W"]) for a in (angles, directions, leads))
    _interpolate(np.require(values, None, ["C", "W"]), *given, float(period), found, places)
    return found, places


@kernel
def _interpolate(
    values: np.ndarray,
    angles: np.ndarray,
    directions: np.ndarray,
    leads: np.ndarray,
    period: float,
    found: np.ndarray,
    places: np.ndarray,
) -> None:
    last, view = len(angles) - 1, 0
    for row in range(len(directions)):
        for at in range(len(leads)):
            turned = directions[row] + leads[at] - angles[0]
            angle = angles[0] + turned - period * np.floor(turned / period)
            # The next bin's view is nearly always near.
            if not angles[max(view - 2, 0)] <= angle <= angles[min(view + 3, last)]:
                view = min(max(np.searchsorted(angles, angle) - 1, 0), last - 1)
            while view > 0 and angle < angles[view]:
                view -= 1
            while view < last - 1 and angle > angles[view + 1]:
                view += 1
            share = min((angle - angles[view]) / (angles[view + 1] - angles[view] + 1e-300), 1.0)
            found[row, at] = values[view, at] + share * (values[view + 1, at] - values[view, at])
            places[row, at] = view + share if angle <= angles[last] else last + 1
