"""Whether the data bears out the span of its angles. A half turn is easily taken for a full one."""

from collections.abc import Iterable

import numpy as np

from .._geometry import Geometry, is_full_turn
from .._solvers.truncation import is_truncated

# The other span must fit this many times better, and ours miss by this share of the detector.
_CLEARLY, _MISS = 3, 0.005
_FEWEST_VIEWS = 12


def likelier_span(sinograms: Iterable[np.ndarray], geometry: Geometry) -> float | None:
    """In degrees. An object's centre of mass swings about the axis once in a turn.

    The sinograms have their air at zero.
    """
    angles = np.array(geometry.angles_rad)
    if geometry.views < _FEWEST_VIEWS:
        return None
    factor, votes = 0.5 if is_full_turn(geometry.angles_rad) else 2, []
    for sinogram in sinograms:
        mass = sinogram.sum(axis=1, dtype=float)
        if mass.min() > 0 and not is_truncated(sinogram):
            positions = sinogram @ np.arange(geometry.bins) / mass
            given, other = (_miss(positions, f * angles) for f in (1, factor))
            votes.append(given > max(_CLEARLY * other, _MISS * geometry.bins, 0.5))
    if 2 * sum(votes) <= len(votes):
        return None
    return float(np.degrees(factor * np.ptp(angles)) * len(angles) / (len(angles) - 1))


def _miss(positions: np.ndarray, angles: np.ndarray) -> float:
    terms = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    return float(np.std(positions - terms @ np.linalg.lstsq(terms, positions)[0]))
