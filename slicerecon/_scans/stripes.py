"""Removing the stripes that become rings, by Vo, Atwood and Drakopoulos's sorting (2018).

Sorted over the views, neighbouring bins hold nearly the same values unless one responds wrongly.
A median across the bins mends that, and blurs far less than it would in the sinogram itself.
"""

import numpy as np
import scipy.ndimage

from .corrections import repair


def remove_stripes(sinogram: np.ndarray) -> np.ndarray:
    if len(sinogram) < 2 or not np.isfinite(sinogram).all():
        return sinogram
    width = min(21, max(5, sinogram.shape[1] // 40) | 1)
    sinogram = _without_stuck_bins(sinogram, width)
    order = np.argsort(sinogram, axis=0, kind="stable")
    ranked = np.take_along_axis(sinogram, order, axis=0)
    # On a slope a median only swaps a wrong value for its neighbour's, so the worst are redrawn.
    offsets = np.abs(np.median(ranked - _median(ranked, width), axis=0))
    worst = offsets > max(5 * np.percentile(offsets, 75), 0.01 * np.ptp(ranked))
    ranked[:, worst] = np.nan
    repair(ranked)
    mended = _median(ranked, width)
    np.put_along_axis(sinogram, order, mended, axis=0)
    return sinogram


def _median(ranked: np.ndarray, width: int) -> np.ndarray:
    return np.asarray(scipy.ndimage.median_filter(ranked, (1, width), mode="nearest"))


def _without_stuck_bins(sinogram: np.ndarray, width: int) -> np.ndarray:
    """A bin that never changes while its neighbours do has no order to restore."""
    spread = sinogram.std(axis=0, dtype=float)
    stuck = spread < 0.02 * scipy.ndimage.median_filter(spread, width, mode="nearest")
    sinogram = np.where(stuck, np.float32(np.nan), sinogram)
    repair(sinogram)
    return sinogram
