"""Values that measure nothing: those of dead and stuck pixels."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage

from .._robust import stride
from .step import Evidence, RowContext, SinogramStep

# A zinger in a stuck pixel makes two changes, up and down, so the two greatest are left out.
_IGNORED_CHANGES = 2
# Of the five changes between so many views, three are then left.
_FEWEST_VIEWS = 6
# So many views give a pixel's mean change to about a tenth, and more would only take longer.
_MOST_VIEWS = 64
# A pixel is compared with the median of so many, of which three may be stuck.
_NEIGHBOURHOOD = 7
# A stuck pixel changes by less than this share of what they do. Photon noise would need a shadow
# with 10,000 times fewer counts for that.
_STUCK_SHARE = 0.01


@dataclass(frozen=True)
class BadPixels(SinogramStep):
    """The correction that fills in stuck pixels, and values that are not finite."""

    # Otherwise only values that are not finite are filled in.
    finds_stuck: bool

    @classmethod
    def decide(cls, evidence: Evidence) -> Self:
        return cls(evidence.may_repair)

    def report(self, evidence: Evidence) -> None:
        evidence.record_filled(
            "Stuck pixels", evidence.repairs["stuck"] // len(evidence.geometry.angles_rad)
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
    """Fill values that are not finite from their neighbours, in place, and return how many.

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
    some = raw[:: stride(len(raw), _MOST_VIEWS)].astype(np.float32)
    with np.errstate(invalid="ignore"):
        changes = np.sort(np.abs(np.diff(some, axis=0)), axis=0)[:-_IGNORED_CHANGES]
    change = np.nan_to_num(changes.mean(axis=0), posinf=0)
    nearby = scipy.ndimage.median_filter(change, _NEIGHBOURHOOD, mode="mirror")
    return (change < _STUCK_SHARE * nearby) & np.isfinite(changes[-1])
