"""Values that measure nothing: those of dead and stuck pixels."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from .._common.robust import stride
from .._projectors.arrays import HOST, Arrays
from .._projectors.gaps import interpolate_gaps
from .._projectors.pair import Vector
from .correction import CalibrationSample, SinogramCorrection, Strip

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
class BadPixels(SinogramCorrection):
    """The correction that fills in stuck pixels, and values that are not finite."""

    # Otherwise only values that are not finite are filled in.
    finds_stuck: bool

    @classmethod
    def decide(cls, sample: CalibrationSample) -> Self:
        return cls(sample.may_repair)

    def report(self, sample: CalibrationSample) -> None:
        sample.record_filled(
            "Stuck pixels", sample.repairs["stuck"] // len(sample.geometry.angles_rad)
        )

    def apply(self, block: Vector, strip: Strip) -> Vector:
        arrays, xp = strip.arrays, strip.arrays.xp
        is_good, stuck = xp.isfinite(block), None
        if self.finds_stuck and block.shape[1] >= _FEWEST_VIEWS:
            # A bin that is stuck at the dark's level is dead.
            stuck = _stuck_bins(arrays, strip.raw) & is_good.all(axis=1)
            is_good &= ~stuck[:, None]
        if filled := fill(arrays, block, ~is_good):
            count = 0 if stuck is None else block.shape[1] * int(stuck.sum())
            strip.repairs.update(dead=filled - count, stuck=count)
        return block


@np.errstate(invalid="ignore")
def fill(arrays: Arrays, block: Vector, is_bad: Vector) -> int:
    """Fill the bad values of a contiguous block from their neighbours, and return how many.

    A sinogram with no good value is left as it is, and its slice will fail.
    """
    xp, (_, views, bins) = arrays.xp, block.shape
    places = xp.flatnonzero(is_bad)
    if places.size >= views * bins:
        is_bad = is_bad & ~is_bad.all(axis=(1, 2), keepdims=True)
        places = xp.flatnonzero(is_bad)
    if places.size and not interpolate_gaps(arrays, block, places).all():
        # Whole views are filled in from those before and after.
        turned = xp.ascontiguousarray(block.swapaxes(1, 2))
        is_lost = xp.broadcast_to(is_bad.all(axis=2)[:, None], turned.shape)
        interpolate_gaps(arrays, turned, xp.flatnonzero(is_lost))
        block[...] = turned.swapaxes(1, 2)
    return int(places.size)


def filled_frames(block: np.ndarray) -> np.ndarray:
    """Return a few views, as (row, view, bin) on the host, with only finite values."""
    frames = np.array(block.swapaxes(0, 1), np.float32, order="C")
    fill(HOST, frames, ~np.isfinite(frames))
    return frames.swapaxes(0, 1)


def _stuck_bins(arrays: Arrays, raw: Vector) -> Vector:
    """Mark the bins that read the same in every view, while noise moves their neighbours."""
    xp, some = arrays.xp, raw[:, :: stride(raw.shape[1], _MOST_VIEWS)].swapaxes(1, 2)
    some = some.astype(np.float32, order="C")
    changes = arrays.sort(xp.abs(some[..., 1:] - some[..., :-1]))
    change = arrays.run_means(changes, ((0, changes.shape[2] - _IGNORED_CHANGES),), 2)[..., 0]
    known = xp.where(change < np.inf, change, np.float32(0))
    nearby = arrays.ndimage.median_filter(known, (1, _NEIGHBOURHOOD), mode="mirror")
    return change < _STUCK_SHARE * nearby
