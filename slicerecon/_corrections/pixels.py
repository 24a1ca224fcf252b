"""Values that measure nothing: those of dead and stuck pixels."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage

from .._text import counted
from .step import Evidence, RowContext, SinogramStep

# Of the five changes between so many views, three are left once the two greatest are dropped.
_FEWEST_VIEWS = 6


@dataclass(frozen=True)
class BadPixels(SinogramStep):
    """The correction that fills in stuck pixels, and values that are not finite."""

    finds_stuck: bool

    @classmethod
    def decide(cls, evidence: Evidence) -> Self:
        return cls(evidence.may_repair)

    def report(self, evidence: Evidence) -> None:
        if count := evidence.repairs["stuck"] // len(evidence.geometry.angles_rad):
            rows = counted(len(evidence.sinograms), "row")
            evidence.journal.record(
                "Stuck pixels",
                f"{count:,} in the {rows} looked at; all are filled in, unless --repair is none",
            )

    def apply(self, sinogram: np.ndarray, row: RowContext) -> np.ndarray:
        stuck = np.flatnonzero(_stuck_bins(row.raw)) if self.finds_stuck else np.empty(0, int)
        # A bin that is stuck at the dark's level is dead.
        stuck = stuck[np.isfinite(sinogram[:, stuck]).all(axis=0)]
        sinogram[:, stuck] = np.nan
        count = len(sinogram) * len(stuck)
        row.repairs.update(dead=fill(sinogram) - count, stuck=count)
        return sinogram


def fill(sinogram: np.ndarray) -> int:
    """Fill values that are not finite from their neighbours, in place. Returns how many.

    A sinogram with no finite value is left as it is, and its slice will fail.
    """
    good = np.isfinite(sinogram)
    if good.all() or not good.any():
        return 0
    usable = good.any(axis=1)
    bins, views = np.arange(sinogram.shape[1]), np.arange(len(sinogram))
    for view in np.flatnonzero(usable & ~good.all(axis=1)):
        known = good[view]
        sinogram[view, ~known] = np.interp(bins[~known], bins[known], sinogram[view, known])
    for column in sinogram.T if not usable.all() else ():
        column[~usable] = np.interp(views[~usable], views[usable], column[usable])
    return int(good.size - good.sum())


def _stuck_bins(raw: np.ndarray) -> np.ndarray:
    """Mark the bins that read the same in every view, while noise moves their neighbours."""
    if len(raw) < _FEWEST_VIEWS:
        return np.zeros(raw.shape[1], bool)
    some = raw[:: len(raw) // 64 + 1].astype(np.float32)
    with np.errstate(invalid="ignore"):
        # One zinger must not hide a stuck pixel, so the two greatest changes are left out.
        changes = np.sort(np.abs(np.diff(some, axis=0)), axis=0)[:-2]
    change = np.nan_to_num(changes.mean(axis=0), posinf=0)
    nearby = scipy.ndimage.median_filter(change, 7, mode="mirror")
    return (change < 0.01 * nearby) & np.isfinite(changes[-1])
