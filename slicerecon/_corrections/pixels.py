"""Values that measure nothing: dead and stuck pixels, and zingers."""

import numpy as np
import scipy.ndimage

# A zinger is brighter than its surroundings by at least this much, in line integrals, and by this
# multiple of their spread. A pore or a crack is fainter, or shows in the neighbouring views too.
_LEAST_EXCESS, _SPREADS = 0.1, 3.0
# As (view, bin). In its view, a zinger may be three bins wide.
_AROUND = np.array([(-1, -1), (-1, 0), (-1, 1), (1, -1), (1, 0), (1, 1), (0, -2), (0, 2)]).T
_FEWEST_VIEWS = 6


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


def stuck_bins(raw: np.ndarray) -> np.ndarray:
    """Those that read the same in every view, while noise moves their neighbours."""
    if len(raw) < _FEWEST_VIEWS:
        return np.zeros(raw.shape[1], bool)
    some = raw[:: len(raw) // 64 + 1].astype(np.float32)
    with np.errstate(invalid="ignore"):
        # One zinger must not hide a stuck pixel, so the two greatest changes are left out.
        changes = np.sort(np.abs(np.diff(some, axis=0)), axis=0)[:-2]
    change = np.nan_to_num(changes.mean(axis=0), posinf=0)
    nearby = scipy.ndimage.median_filter(change, 7, mode="mirror")
    return (change < 0.01 * nearby) & np.isfinite(changes[-1])


def remove_zingers(sinogram: np.ndarray) -> int:
    """Replace them by the median of their surroundings, in place. Returns how many."""
    views, bins = sinogram.shape
    if views < _FEWEST_VIEWS or bins < 5 or not np.isfinite(sinogram[0, 0]):
        return 0
    excess = np.empty_like(sinogram)
    np.maximum(sinogram[:-2], sinogram[2:], out=excess[1:-1])
    excess[0], excess[-1] = sinogram[1], sinogram[-2]
    excess -= sinogram
    # In most of a sinogram the views differ by noise alone.
    least = max(_LEAST_EXCESS, 6 * float(np.median(np.abs(excess[:: views // 16 + 1, ::3]))))
    view, place = np.divmod(np.flatnonzero(excess > least), bins)
    rows, columns = (
        size - 1 - np.abs(size - 1 - np.abs(at[:, None] + steps))
        for size, at, steps in zip((views, bins), (view, place), _AROUND, strict=True)
    )
    around = np.sort(sinogram[rows, columns], axis=1)
    # The extremes are left out, since one may be another zinger.
    low, high = around[:, 1], around[:, -2]
    found = low - sinogram[view, place] > np.maximum(least, _SPREADS * (high - low))
    sinogram[view[found], place[found]] = around[found, 3:5].mean(axis=1)
    return int(found.sum())
