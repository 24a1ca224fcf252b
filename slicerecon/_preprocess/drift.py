"""A beam that drifts or flickers, measured at the detector's edges.

A view's total does not change while an object turns. So the edges' changes are taken for the
beam's only where the whole view follows them.
"""

from collections.abc import Sequence

import numpy as np

from .edges import (
    FEWEST_VALUES,
    NEGLIGIBLE,
    RANGE_SIGMAS,
    SIDES,
    SIGMAS,
    Edge,
    air_limits,
    has_slopes,
    measure_edge,
)
from .flat_errors import proven_level

# The beam changes an edge's level but not its slope. If the slope changes by this share of what
# the level does, a shadow comes and goes there.
_SLOPE_OF_A_PASSING_SHADOW = 0.15
# The beam changes all edges alike. One that varies this many times as much as the steadiest has
# an object's shadow in it too.
_MOST_VARIATION = 1.3
# A drift with a smaller standard deviation leaves nearly all views negligibly far from their mean.
_LEAST_DRIFT = NEGLIGIBLE / 2
# The slope of a view's mean against its edges is 1 for the beam, and 0 for an object that stays
# in view. It may miss 1 by this much.
_MOST_MISS = 0.3
# A beam fades if its drift is this well correlated with time. A wide object's thickness repeats
# every half turn, and one period of a sine reaches sqrt(6) / pi = 0.78.
_CORRELATION_OF_FADING = 0.9


def find_drift(sinograms: Sequence[np.ndarray], is_normalised: bool) -> np.ndarray | None:
    """Measure the beam's change from view to view about its mean; None unless it is clear.

    The sinograms are normalised if the open beam should read 0 in them.
    """
    views, bins = sinograms[0].shape
    found = _edges_in_air(sinograms) if views >= FEWEST_VALUES and has_slopes(bins) else []
    if not found:
        return None
    edges, view_means = zip(*found, strict=True)
    drift: np.ndarray = np.median([edge.levels - edge.levels.mean() for edge in edges], axis=0)
    if np.std(drift) <= _LEAST_DRIFT:
        return None
    overall = np.mean([means - means.mean() for means in view_means], axis=0)
    # Flicker shows in second differences, which are free of the object's slow changes.
    flickers = np.var(np.diff(drift, 2)) > np.var(drift)
    if flickers and _follows(*np.diff([overall, drift], 2)):
        return drift
    if not _follows(overall, drift):
        return None
    # A view also follows its edges if it lies wholly behind something wide, whose thickness
    # changes as it turns. But that comes back to where it began, which a fading beam does not.
    sees_the_beam = np.median([edge.smooth_levels.min() for edge in edges]) <= NEGLIGIBLE
    fades = abs(np.corrcoef(drift, np.arange(len(drift)))[0, 1]) > _CORRELATION_OF_FADING
    if is_normalised and not sees_the_beam and not fades:
        steady = [sinogram - drift[:, None] for sinogram in sinograms]
        return None if proven_level(steady, 0.0) is None else drift
    return drift


def _edges_in_air(sinograms: Sequence[np.ndarray]) -> list[tuple[Edge, np.ndarray]]:
    """List the edges that may be in air throughout, each with the mean of each view of its row."""
    found = []
    for sinogram in sinograms:
        steepest, highest = air_limits(sinogram.mean(axis=0, dtype=float))
        view_means = sinogram.mean(axis=1, dtype=float)
        for edge in (measure_edge(sinogram, side) for side in SIDES):
            allowed = _SLOPE_OF_A_PASSING_SHADOW * np.ptp(edge.levels) + RANGE_SIGMAS * edge.noise
            is_flat = np.ptp(edge.slopes) <= allowed and abs(edge.slopes.mean()) <= steepest
            if is_flat and edge.levels.mean() <= highest:
                found.append((edge, view_means))
    least = min((np.std(edge.smooth_levels) + SIGMAS * edge.noise for edge, _ in found), default=0)
    return [pair for pair in found if np.std(pair[0].smooth_levels) <= _MOST_VARIATION * least]


def _follows(overall: np.ndarray, drift: np.ndarray) -> bool:
    """Whether the views' means change by as much as their edges do, by least squares."""
    return bool(abs(overall @ drift / (drift @ drift) - 1) < _MOST_MISS)
