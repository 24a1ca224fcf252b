"""Zingers: stray photons that make a pixel far too bright in a single view."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._robust import NORMAL_MAD, stride
from .step import Evidence, RowContext, SinogramStep

# A zinger is brighter than its surroundings by at least this much, in line integrals, and by this
# multiple of their spread. A pore is fainter, or shows in the neighbouring views too.
_LEAST_EXCESS, _SPREADS = 0.1, 3.0
# It also exceeds the darker of the next views by this multiple of the median such excess, which is
# about one deviation of the noise.
_NOISE_MULTIPLE = 6
# That median, and the open beam, are taken from so many views. Every third bin is enough for it.
_SAMPLED_VIEWS, _BIN_STRIDE = 16, 3
# The surroundings, as (view, bin). In its view, a zinger may be three bins wide.
_AROUND = np.array([(-1, -1), (-1, 0), (-1, 1), (1, -1), (1, 0), (1, 1), (0, -2), (0, 2)]).T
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
_BESIDE = (-4, -3, 3, 4)
# This percentile stands for the open beam, since the very brightest values are noise.
_BEAM_PERCENT = 1


@dataclass(frozen=True)
class Zingers(SinogramStep):
    """The correction that replaces each zinger by the median of its surroundings."""

    # How many bins a point of the object may move from one view to the next. 0 is unknown.
    motion: float = 0.0

    @classmethod
    def decide(cls, evidence: Evidence) -> Self | None:
        if not evidence.may_repair:
            return None
        turns = np.abs(np.diff(evidence.geometry.angles_rad))
        turn = min(float(np.median(turns)), _LONGEST_CHORD) if turns.size else 0.0
        return cls(turn * evidence.geometry.bins / 2)

    def report(self, evidence: Evidence) -> None:
        evidence.record_filled("Zingers", evidence.repairs["zingers"])

    def apply(self, sinogram: np.ndarray, row: RowContext) -> np.ndarray:
        views, bins = sinogram.shape
        if views < _FEWEST_VIEWS or bins < _FEWEST_BINS or not np.isfinite(sinogram[0, 0]):
            return sinogram
        excess = np.empty_like(sinogram)
        np.maximum(sinogram[:-2], sinogram[2:], out=excess[1:-1])
        excess[0], excess[-1] = sinogram[1], sinogram[-2]
        excess -= sinogram
        # In most of a sinogram the views differ by noise alone.
        noise = float(np.median(np.abs(excess[:: stride(views, _SAMPLED_VIEWS), ::_BIN_STRIDE])))
        least = max(_LEAST_EXCESS, _NOISE_MULTIPLE * noise)
        view, place = np.divmod(np.flatnonzero(excess > least), bins)
        around = np.sort(_at(sinogram, view[:, None] + _AROUND[0], place[:, None] + _AROUND[1]))
        # The extremes are left out, since one may be another zinger.
        low, high = around[:, 1], around[:, -2]
        found = low - sinogram[view, place] > np.maximum(least, _SPREADS * (high - low))
        # The median of the eight is the mean of the middle two.
        view, place, filling = view[found], place[found], around[found, 3:5].mean(axis=1)
        measured = sinogram[view, place]
        sinogram[view, place] = filling
        if self.motion:
            is_real = self._may_be_a_gap(sinogram, view, place, filling - measured)
            sinogram[view[is_real], place[is_real]] = measured[is_real]
            view = view[~is_real]
        row.repairs.update(zingers=len(view))
        return sinogram

    def _may_be_a_gap(
        self, filled: np.ndarray, view: np.ndarray, place: np.ndarray, added: np.ndarray
    ) -> np.ndarray:
        """Mark the bright values that the object may have made, as a crack does edge on.

        What an object lacks in one view it lacks, smeared or moved, in the next. So filling in
        such a gap leaves its view with more mass nearby than the neighbouring views have.
        """
        # The window that sums the mass reaches twice a gap's motion, and a zinger's width.
        reach = min(int(2 * self.motion) + 3, filled.shape[1])
        steps = np.arange(-reach, reach + 1)
        window, places = np.cos(np.pi / 2 * steps / (reach + 1)) ** 2, place[:, None] + steps
        masses = [_at(filled, view[:, None] + k, places) @ window for k in range(-3, 4)]
        # The views on either side show how smoothly that mass changes anyway.
        before, _, bump, _, after = np.abs(np.diff(masses, 2, axis=0)) / 2
        # A bump is half a second difference, so this is its standard deviation by noise.
        rough = np.median(np.abs(np.diff(_at(filled, view[:, None], places), 2)), axis=1)
        noise = np.minimum(rough / NORMAL_MAD * np.sqrt(window @ window / 4), _MOST_NOISE * added)
        is_smooth = bump < _MOST_BUMP * added + noise
        is_smooth &= np.maximum(before, after) < _MOST_BEND * added
        # A crack leaves a fainter dip in the next views. The first and last have one side only.
        beside = _at(filled, view[:, None], place[:, None] + _BESIDE).mean(axis=1)
        is_smooth &= beside - filled[view, place] < _MOST_DIP * added
        is_smooth &= (view > 0) & (view < len(filled) - 1)
        # No gap is brighter than the open beam.
        beam = np.percentile(filled[:: stride(len(filled), _SAMPLED_VIEWS)], _BEAM_PERCENT)
        could_be = filled[view, place] - added > min(beam, 0) - _LEAST_EXCESS
        return np.asarray(could_be & ~is_smooth)


def _at(sinogram: np.ndarray, views: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """Return the values at these views and bins, which are mirrored at the sinogram's edges."""
    rows, columns = (
        np.abs(size - 1 - np.abs(size - 1 - np.abs(at)))
        for size, at in zip(sinogram.shape, (views, bins), strict=True)
    )
    return np.asarray(sinogram[rows, columns])
