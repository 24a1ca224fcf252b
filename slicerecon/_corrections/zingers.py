"""Zingers: stray photons that make a pixel far too bright in a single view."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._text import counted
from .step import Evidence, RowContext, SinogramStep

# A zinger is brighter than its surroundings by at least this much, in line integrals, and by this
# multiple of their spread. A pore is fainter, or shows in the neighbouring views too.
_LEAST_EXCESS, _SPREADS = 0.1, 3.0
# As (view, bin). In its view, a zinger may be three bins wide.
_AROUND = np.array([(-1, -1), (-1, 0), (-1, 1), (1, -1), (1, 0), (1, 1), (0, -2), (0, 2)]).T
# With fewer, neighbouring views are too unlike each other to show a zinger.
_FEWEST_VIEWS = 6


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
        turn = min(float(np.median(turns)), 2.0) if turns.size else 0.0
        return cls(turn * evidence.geometry.bins / 2)

    def report(self, evidence: Evidence) -> None:
        if count := evidence.repairs["zingers"]:
            rows = counted(len(evidence.sinograms), "row")
            evidence.journal.record(
                "Zingers",
                f"{count:,} in the {rows} looked at; all are filled in, unless --repair is none",
            )

    def apply(self, sinogram: np.ndarray, row: RowContext) -> np.ndarray:
        views, bins = sinogram.shape
        if views < _FEWEST_VIEWS or bins < 5 or not np.isfinite(sinogram[0, 0]):
            return sinogram
        excess = np.empty_like(sinogram)
        np.maximum(sinogram[:-2], sinogram[2:], out=excess[1:-1])
        excess[0], excess[-1] = sinogram[1], sinogram[-2]
        excess -= sinogram
        # In most of a sinogram the views differ by noise alone.
        least = max(_LEAST_EXCESS, 6 * float(np.median(np.abs(excess[:: views // 16 + 1, ::3]))))
        view, place = np.divmod(np.flatnonzero(excess > least), bins)
        around = np.sort(_at(sinogram, view[:, None] + _AROUND[0], place[:, None] + _AROUND[1]))
        # The extremes are left out, since one may be another zinger.
        low, high = around[:, 1], around[:, -2]
        found = low - sinogram[view, place] > np.maximum(least, _SPREADS * (high - low))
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
        reach = min(int(2 * self.motion) + 3, filled.shape[1])
        steps = np.arange(-reach, reach + 1)
        window, places = np.cos(np.pi / 2 * steps / (reach + 1)) ** 2, place[:, None] + steps
        masses = [_at(filled, view[:, None] + k, places) @ window for k in range(-3, 4)]
        # The views on either side show how smoothly that mass changes anyway.
        bends = np.abs(np.diff(masses, 2, axis=0)) / 2
        rough = np.median(np.abs(np.diff(_at(filled, view[:, None], places), 2)), axis=1)
        chance = np.minimum(rough / 0.6745 * np.sqrt(window @ window / 4), added / 4)
        is_smooth = (bends[2] < added / 2 + chance) & (bends[[0, 4]].max(axis=0) < 0.7 * added)
        # A crack leaves a fainter dip in the next views. The first and last have one side only.
        beside = _at(filled, view[:, None], place[:, None] + [-4, -3, 3, 4]).mean(axis=1)
        is_smooth &= beside - filled[view, place] < added / 4
        is_smooth &= (view > 0) & (view < len(filled) - 1)
        # No gap is brighter than the open beam, for which the brightest of the view stands.
        beam = np.percentile(filled[:: len(filled) // 16 + 1], 1)
        could_be = filled[view, place] - added > min(beam, 0) - _LEAST_EXCESS
        return np.asarray(could_be & ~is_smooth)


def _at(sinogram: np.ndarray, views: np.ndarray, bins: np.ndarray) -> np.ndarray:
    """The values at these places, which are mirrored at the sinogram's edges."""
    rows, columns = (
        np.abs(size - 1 - np.abs(size - 1 - np.abs(at)))
        for size, at in zip(sinogram.shape, (views, bins), strict=True)
    )
    return np.asarray(sinogram[rows, columns])
