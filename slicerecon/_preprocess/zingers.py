"""Zingers: stray photons that make a pixel far too bright in a single view."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np

from .._common.robust import NORMAL_MAD, stride
from .._projectors.arrays import SHORT_LINE, Arrays, tables
from .._projectors.pair import Vector
from .correction import CalibrationSample, SinogramCorrection, Strip

# A zinger is brighter than its surroundings by at least this much, in line integrals, and by this
# multiple of their spread. A pore is fainter, or shows in the neighbouring views too.
_LEAST_EXCESS, _SPREADS = 0.1, 3.0
# It also exceeds the darker of the next views by this multiple of the median such excess, which is
# about one deviation of the noise.
_NOISE_MULTIPLE = 6
# That median, and the open beam, are taken from so many views and bins.
_SAMPLED_VIEWS, _SAMPLED_BINS = 16, SHORT_LINE // 16
# The surroundings, as (view, bin). In its view, a zinger may be three bins wide.
_AROUND = ((-1, -1), (-1, 0), (-1, 1), (1, -1), (1, 0), (1, 1), (0, -2), (0, 2))
# With fewer views, neighbouring ones are too unlike each other. The surroundings are 5 bins wide.
_FEWEST_VIEWS, _FEWEST_BINS = 6, 5
# However far a point turns, it moves by at most twice its radius.
_LONGEST_CHORD = 2.0

# These tell a zinger from a crack, in shares of what filling it in adds. Larger ones fill in
# cracks, which the benchmark `harm` counts, and smaller ones leave zingers. Filling in a zinger
# leaves no bump in the nearby mass, and filling in a crack leaves all of it, so halfway divides.
_MOST_BUMP = 0.5
# Noise may add this to the bump. The mass may bend by the next share two views away, and the next
# views may dip by the last.
_MOST_NOISE, _MOST_BEND, _MOST_DIP = 0.25, 0.7, 0.25
# A dip is measured against these bins, which lie just outside the surroundings.
_BESIDE = ((0, -4), (0, -3), (0, 3), (0, 4))
# This percentile stands for the open beam, since the very brightest values are noise.
_BEAM_PERCENT = 1


@dataclass(frozen=True)
class Zingers(SinogramCorrection):
    """The correction that replaces each zinger by the median of its surroundings."""

    # How many bins a point of the object may move from one view to the next. 0 is unknown.
    motion: float = 0.0

    @classmethod
    def decide(cls, sample: CalibrationSample) -> Self | None:
        if not sample.may_repair:
            return None
        turns = np.abs(np.diff(sample.geometry.angles_rad))
        turn = min(float(np.median(turns)), _LONGEST_CHORD) if turns.size else 0.0
        return cls(turn * sample.geometry.bins / 2)

    def report(self, sample: CalibrationSample) -> None:
        sample.record_filled("Zingers", sample.repairs["zingers"])

    def apply(self, block: Vector, strip: Strip) -> Vector:
        arrays, xp, (rows, views, bins) = strip.arrays, strip.arrays.xp, block.shape
        if views < _FEWEST_VIEWS or bins < _FEWEST_BINS:
            return block
        excess = xp.empty(block.shape, dtype=np.float32)
        xp.maximum(block[:, :-2], block[:, 2:], out=excess[:, 1:-1])
        excess[:, 0], excess[:, -1] = block[:, 1], block[:, -2]
        excess -= block
        # In most of a sinogram the views differ by noise alone.
        usual = arrays.median(xp.abs(_sample(excess)).reshape(rows, -1))
        least = xp.maximum(_NOISE_MULTIPLE * usual, _LEAST_EXCESS)
        places, values = xp.flatnonzero(excess > least[:, None, None]), block.reshape(-1)
        if not places.size:
            return block
        around = arrays.sort(_near(arrays, block, places, _AROUND))
        # The extremes are left out, since one may be another zinger.
        low, high, least = around[:, 1], around[:, -2], least[places // (views * bins)]
        found = xp.flatnonzero(low - values[places] > xp.maximum(least, _SPREADS * (high - low)))
        if not found.size:
            return block
        # The median of the eight is the mean of the middle two.
        places, filling = places[found], (around[:, 3] + around[:, 4])[found] / 2
        measured, count = values[places], places.size
        values[places] = filling
        if self.motion:
            is_real = self._may_be_a_gap(arrays, block, places, filling, filling - measured)
            values[places] = xp.where(is_real, measured, filling)
            count -= int(is_real.sum())
        strip.repairs.update(zingers=count)
        return block

    def _may_be_a_gap(
        self, arrays: Arrays, filled: Vector, places: Vector, filling: Vector, added: Vector
    ) -> Vector:
        """Mark the bright values that the object may have made, as a crack does edge on.

        What an object lacks in one view it lacks, smeared or moved, in the next. So filling in
        such a gap leaves its view with more mass nearby than the neighbouring views have.
        """
        xp, (rows, views, bins) = arrays.xp, filled.shape
        # The window that sums the mass reaches twice a gap's motion, and a zinger's width.
        reach = min(int(2 * self.motion) + 3, bins)
        steps = range(-reach, reach + 1)
        window = np.cos(np.pi / 2 * np.array(steps) / (reach + 1)) ** 2
        near = _near(arrays, filled, places, (*product(range(-3, 4), steps), *_BESIDE))
        patches = near[:, : -len(_BESIDE)].reshape(places.size, -1, len(steps))
        masses = (patches * arrays.table(window, float)).sum(axis=2)
        # The views on either side show how smoothly that mass changes anyway.
        bends = xp.abs(xp.diff(masses, 2)) / 2
        # A bump is half a second difference, so this is its standard deviation by noise.
        rough = arrays.median(xp.abs(xp.diff(patches[:, 3], 2)))
        noise = xp.minimum(
            rough * (math.sqrt(window @ window / 4) / NORMAL_MAD), _MOST_NOISE * added
        )
        is_smooth = bends[:, 2] < _MOST_BUMP * added + noise
        is_smooth &= xp.maximum(bends[:, 0], bends[:, 4]) < _MOST_BEND * added
        # A crack leaves a fainter dip in the next views. The first and last have one side only.
        beside = near[:, -len(_BESIDE) :].mean(axis=1)
        is_smooth &= beside - filling < _MOST_DIP * added
        view = places // bins % views
        is_smooth &= (view > 0) & (view < views - 1)
        # No gap is brighter than the open beam.
        ordered = arrays.sort(_sample(filled).copy().reshape(rows, -1))
        beams = xp.minimum(ordered[:, ordered.shape[1] * _BEAM_PERCENT // 100], 0) - _LEAST_EXCESS
        return (filling - added > beams[places // (views * bins)]) & ~is_smooth


def _sample(block: Vector) -> Vector:
    _, views, bins = block.shape
    return block[:, :: stride(views, _SAMPLED_VIEWS), :: stride(bins, _SAMPLED_BINS)]


def _near(
    arrays: Arrays, block: Vector, places: Vector, steps: tuple[tuple[int, int], ...]
) -> Vector:
    """Return the values these (views, bins) away from each place. Edges are mirrored."""
    _, views, bins = block.shape
    (by_view, view_steps), (by_bin, bin_steps) = _mirrors(arrays, views, bins, steps)
    line, bin_ = arrays.xp.divmod(places[:, None], bins)
    view = line % views
    lines = line - view + by_view[view + view_steps]
    return block.reshape(-1)[lines * bins + by_bin[bin_ + bin_steps]]


@tables
def _mirrors(
    arrays: Arrays, views: int, bins: int, steps: tuple[tuple[int, int], ...]
) -> list[list[Vector]]:
    """For each axis: its indices with mirrored margins, and the steps into that table."""
    found = []
    for size, along in zip((views, bins), np.transpose(steps), strict=True):
        margin = np.abs(along).max()
        indices = np.pad(np.arange(size), margin, "reflect")
        found.append([arrays.table(indices, np.intp), arrays.table(along + margin, np.intp)])
    return found
