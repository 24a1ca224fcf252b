"""A dark-field tilt series whose vacuum is not at 0, since the detector adds an offset.

A level is taken off only where no object could have made it. No object gives less than nothing.
One that covers the frames' edges gives a signal that slopes across them, as a rod's does, or that
changes with the tilt, as a film's does.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._common.robust import deviation
from .._projectors.pair import Vector
from .correction import CalibrationSample, SinogramCorrection, Strip
from .edges import SEARCH_SIGMAS

# Line integrals of X-rays stay below this: exp(-20) is less than any detector can measure.
_BEYOND_LINE_INTEGRALS = 20
# A level below this share of the object's contrast is left as it is.
_NEGLIGIBLE = 0.01
# A rod three times as wide as the detector slopes by this share of its signal over half a detector,
# and a film's signal changes by as much within 27 degrees of tilt.
_LEAST_CHANGE_OF_AN_OBJECT = 0.12
# Views are averaged in so many runs of tilts, which lessens noise but keeps a film's change.
_RUNS = 8
# A run needs two views, and a narrower detector leaves little between its edges.
_FEWEST_VIEWS, _FEWEST_BINS = 2 * _RUNS, 16
# An edge is this part of the detector, and at least so many bins. A wider one has less noise, but
# is more often in the object's shadow.
_BANDS, _NARROWEST_BAND = 32, 2
# This percentile stands for the object's peak, since the very highest values may be hot pixels.
_PEAK_PERCENT = 99.5
# The vacuum is sought in the lowest tenth of the edges' levels, since the object may cover others.
_CLEAR_QUANTILE = 0.1
# With less contrast than this multiple of an edge's noise, there is no object to tell it from.
_LEAST_CONTRAST = 10


@dataclass(frozen=True)
class Vacuum(SinogramCorrection):
    """The correction that subtracts the vacuum's level from a dark-field tilt series."""

    level: float

    @classmethod
    def decide(cls, sample: CalibrationSample) -> Self | None:
        if sample.signal != "attenuation" or sample.settings.air == "none":
            return None
        order = np.argsort(sample.geometry.angles_rad)
        finite = [s[order] for s in sample.sinograms.values() if np.isfinite(s).all()]
        if not finite or len(order) < _FEWEST_VIEWS or finite[0].shape[1] < _FEWEST_BINS:
            return None
        level = _proven_level(finite)
        if not level or not (sample.is_from_electrons or abs(level) > _BEYOND_LINE_INTEGRALS):
            return None
        sample.journal.record(
            "Vacuum", f"reads {level:.6g}, which was subtracted; --air none leaves it"
        )
        return cls(level)

    def apply(self, block: Vector, strip: Strip) -> Vector:
        block -= np.float32(self.level)
        return block


def _proven_level(sinograms: list[np.ndarray]) -> float | None:
    """Return the lowest edges' level, if no object could cause it. Views are sorted by angle."""
    # As (row, run of views, bin).
    runs = np.array(
        [[run.mean(axis=0, dtype=float) for run in np.array_split(s, _RUNS)] for s in sinograms]
    )
    bins = runs.shape[2]
    band = max(_NARROWEST_BAND, bins // _BANDS)
    # As (edge, run, bin from the outside in).
    edges = np.concatenate([runs[..., : 2 * band], runs[..., ::-1][..., : 2 * band]])
    levels = edges[..., :band].mean(axis=2)
    noise = deviation(edges) / band**0.5
    contrast = np.percentile(runs, _PEAK_PERCENT) - levels.min()
    tolerance = SEARCH_SIGMAS * noise + _NEGLIGIBLE * contrast
    is_clear = levels <= np.quantile(levels, _CLEAR_QUANTILE) + tolerance
    level = float(np.median(levels[is_clear]))
    lowest = np.lib.stride_tricks.sliding_window_view(runs.mean(axis=1), band, 1).mean(2).min()
    is_an_offset = (
        abs(level) > _NEGLIGIBLE * contrast + SEARCH_SIGMAS * noise / is_clear.sum() ** 0.5
    )
    # Nothing lies below the vacuum. It and the lowest band may each be off by the tolerance.
    if not is_an_offset or lowest < level - 2 * tolerance or contrast < _LEAST_CONTRAST * noise:
        return None
    if level < 0:
        return level
    if not (is_always_clear := is_clear.all(axis=1)).any():
        return None
    clear = edges[is_always_clear].mean(axis=0)
    slope = abs(clear[:, band:].mean() - clear[:, :band].mean()) / band * bins / 2
    change = np.ptp(clear[:, :band].mean(axis=1))
    return level if max(slope, change) < _LEAST_CHANGE_OF_AN_OBJECT * level else None
