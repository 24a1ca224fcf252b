"""What the estimators of the centre and of the middle row have in common."""

import math
from typing import NamedTuple

import numpy as np

# The second difference of white noise has 1 + 4 + 1 times its variance.
SECOND_DIFFERENCE_GAIN = 6
# In bins. A centre is sure if its standard error is below this: two errors then stay within the
# one bin from which `make bench ONLY=harm` counts a centre as lost.
SURE_ERROR = 0.5
# In bins. A centre that rests only on what changes from view to view is free of stripes. With an
# error below this it is taken; otherwise the whole sinogram, which has more signal, is tried too.
PRECISE_ERROR = 0.3
# A mismatch is the variance of opposite rays' differences over the sum of their variances: 0 for
# equal rays and 1 for unrelated ones. Above this, they share less than half and are no match.
WORST_MISMATCH = 0.5
# An overlap with less than this share of the views' variance holds only air, which always matches.
AIR_VARIANCE = 1e-3


class Estimate(NamedTuple):
    """A bin or a row of the detector that was found from the data, with its error."""

    position: float
    # One standard error, in the same unit.
    error: float


def parabolic_minimum(values: np.ndarray, best: int) -> tuple[float, float] | None:
    """Place the minimum at index `best` between samples, by a parabola through three.

    Returns its position and the second difference, or None at an end or where there is no bend.
    """
    if not 0 < best < len(values) - 1 or not values[best] < math.inf:
        return None
    before, least, after = values[best - 1 : best + 2]
    bend = before - 2 * least + after
    return (best + (before - after) / (2 * bend), bend) if 0 < bend < math.inf else None
