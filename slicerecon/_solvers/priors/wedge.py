"""Missing angles: whether a scan has a wedge, and how total variation adapts to it."""

import math
from collections.abc import Sequence

import numpy as np

from ..._geometry import angular_gaps
from ..._projectors.filters import view_gaps

# A narrower wedge is filled in by ADMM's own rounds.
_NARROWEST_WEDGE = math.radians(15)
# The least weight of a gradient that no view sees, and the noise, relative to the data, below
# which the prior's weight is lowered. Both were settled on generated foams, ellipses and a head's
# CT, over 40 to 130 degrees.
_UNSEEN, _NOISY = 0.4, 0.03
# Lower weights take thousands of rounds.
_LEAST_FACTOR = 0.1


def has_wedge(angles: Sequence[float]) -> bool:
    """Whether one or two ranges of directions are missing, and not just views far apart."""
    gaps = np.sort(angular_gaps(angles, np.pi)[1])
    # Views that repeat a direction leave no gap.
    gaps = gaps[gaps > 1e-6]
    return len(gaps) > 2 and bool(gaps[-1] > max(_NARROWEST_WEDGE, 4 * gaps[-3]))


def gradient_metric(angles: Sequence[float]) -> np.ndarray:
    """Returns the M of directional total variation: sqrt(g^T M g), for g = (down, right).

    Edges that no view sees cost the data nothing, so at their full weight they would be erased.
    """
    mean = np.average(np.exp(2j * np.array(angles)), weights=view_gaps(angles, np.pi)[0])
    angle, unseen = np.angle(mean) / 2, max(1 - 2 * abs(mean), _UNSEEN)
    seen = np.array([-np.sin(angle), np.cos(angle)])
    return np.asarray(unseen**2 * np.eye(2) + (1 - unseen**2) * np.outer(seen, seen))


def weight_factor(angles: Sequence[float], relative_noise: float) -> float:
    """Returns the factor on the prior's weight, which is under 1 for clean data.

    With missing angles, a prior's bias costs more.
    """
    missing = 1 - min(view_gaps(angles, np.pi)[0].sum() / np.pi, 1)
    return max(min(relative_noise / _NOISY, 1) ** float(missing), _LEAST_FACTOR)
