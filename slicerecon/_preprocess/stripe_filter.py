"""The filter that removes a sinogram's stripes, which would become rings.

Sorted over the views, neighbouring bins hold nearly the same values unless one responds wrongly
(Vo, Atwood and Drakopoulos, 2018). So the means of a few bands of ranks run smoothly across the
detector, and what sticks out of them is each bin's error at that level of attenuation.
The device reduces a block to such profiles, and the host fits them.
"""

from typing import Any

import numpy as np
import scipy.ndimage

from .._common.robust import NORMAL_MAD, stride
from .._projectors.arrays import Arrays, even_runs
from .._projectors.gaps import interpolate_gaps
from .._projectors.pair import Vector
from .stripe_profiles import NARROW, band_offsets, running_median, widest_stripe

# More bands of ranks would follow a nonlinear response better, but each would be noisier.
_BANDS = 5
# The smallest sinogram has two views to a band, and is wider than the widest stripe.
_FEWEST_VIEWS, _FEWEST_BINS = 2 * _BANDS, 16
# A median of so many bins is free of a narrow stripe.
_AROUND_NARROW = 2 * NARROW + 1

# A bin is unresponsive if it changes from view to view by less than the first multiple of what
# its neighbours do, or by more than the second. Photon noise alone would take 11 times their
# counts for the one, and a sixteenth for the other.
_LEAST_CHANGE, _MOST_CHANGE = 0.3, 4
# So many views give that change to about 6%.
_MOST_VIEWS = 200

# Partial stripes are sought in so many blocks of views. A median over a third of those keeps a
# stripe that lasts a sixth of the scan, and drops an object's trace that crosses the bin sooner.
_BLOCKS, _LASTING_PART = 64, 3
# That median must be this multiple of one block's noise, which is far more than its own.
_PARTIAL_SIGMAS = 3
# Within this part of the scan before and after it, a grain shows in the next bin and not in its
# own, at over this share of its height. A stripe stays in its bin.
_APPROACH_PART, _SHARE_OF_A_GRAIN = 8, 0.5


def can_show_stripes(views: int, bins: int) -> bool:
    """Whether a sinogram is large enough to tell stripes from the object."""
    return views >= _FEWEST_VIEWS and bins >= _FEWEST_BINS


@np.errstate(all="ignore")
def remove_from_block(arrays: Arrays, block: Vector) -> Vector:
    """Remove unresponsive, fine, wide and partial stripes from a contiguous block, in place."""
    if can_show_stripes(*block.shape[1:]):
        _fill_unresponsive(arrays, block)
        _level_bands(arrays, block)
        _fill_partial(arrays, block)
    return block


def _fill_unresponsive(arrays: Arrays, block: Vector) -> None:
    """Fill the bins that change from view to view far less, or far more, than those around."""
    xp, some = arrays.xp, block[:, :: stride(block.shape[1], _MOST_VIEWS)]
    changes = arrays.to_host(arrays.mean_view(xp.abs(some[:, 1:] - some[:, :-1])))
    usual = np.array([running_median(change, widest_stripe(len(change))) for change in changes])
    nearby = np.array([running_median(change, _AROUND_NARROW) for change in changes])
    is_erratic = (changes > _MOST_CHANGE * np.maximum(usual, nearby)) & (usual > 0)
    if (is_wrong := (changes < _LEAST_CHANGE * usual) | is_erratic).any():
        in_all_views = xp.broadcast_to(arrays.table(is_wrong, bool)[:, None], block.shape)
        interpolate_gaps(arrays, block, xp.flatnonzero(in_all_views))


def _level_bands(arrays: Arrays, block: Vector) -> None:
    """Subtract each bin's error, which is linear between the means of its bands of ranks."""
    xp, views = arrays.xp, block.shape[1]
    ranked = arrays.sort(block.swapaxes(1, 2).copy())
    bands, halves = arrays.all_to_host(
        arrays.run_means(ranked, even_runs(views, _BANDS), 2),
        arrays.run_means(block, even_runs(views, 2), 1),
    )
    del ranked
    # As (row, band, bin).
    bands = bands.swapaxes(1, 2).astype(float, order="C")
    offsets = np.zeros(bands.shape)
    for row in np.flatnonzero(np.isfinite(bands).all(axis=(1, 2))):
        offsets[row] = band_offsets(bands[row], *halves[row].astype(float))
    rises = np.diff(bands, axis=1)
    slopes = np.divide(np.diff(offsets, axis=1), rises, out=np.zeros(rises.shape), where=rises > 0)
    levels, slopes = (arrays.to_device(table[:, :, None]) for table in (bands, slopes))
    errors = xp.empty(block.shape, dtype=np.float32)
    errors[...] = arrays.to_device(offsets[:, :1])
    for band in range(_BANDS - 1):
        part = xp.minimum(block, levels[:, band + 1])
        part -= levels[:, band]
        xp.maximum(part, 0, out=part)
        part *= slopes[:, band]
        errors += part
    block -= errors


def _fill_partial(arrays: Arrays, block: Vector) -> None:
    """Fill the narrow stripes that last for only a part of the scan."""
    xp, (rows, views, bins) = arrays.xp, block.shape
    runs = even_runs(views, min(views, _BLOCKS))
    coarse, width = arrays.run_means(block, runs, 1), len(runs) // _LASTING_PART | 1
    excess = coarse - _median_across(xp, coarse)
    levels, bends = arrays.all_to_host(
        arrays.median(xp.abs(xp.diff(coarse, axis=1)).swapaxes(1, 2)),
        arrays.median(xp.abs(xp.diff(coarse, 2)).reshape(rows, -1)),
    )
    levels = np.array([running_median(level, widest_stripe(bins)) for level in levels])
    noise = np.minimum(levels, bends[:, None] / (NORMAL_MAD * np.sqrt(6)))
    least = arrays.to_device(np.where(noise > 0, _PARTIAL_SIGMAS * noise, np.inf)[:, None])
    # A running median passes a limit where most of its values do.
    above, below = (
        arrays.ndimage.uniform_filter1d(is_past.astype(np.float32), width, axis=1, mode="mirror")
        for is_past in (excess > least, excess < -least)
    )
    found = xp.maximum(above, below) > 0.5
    row, place = np.nonzero(arrays.to_host(found.any(axis=1)))
    if not row.size:
        return
    beside = (place[:, None] + [0, -1, 1]).clip(0, bins - 1)
    on_device = [arrays.table(table, np.intp) for table in (row[:, None], beside)]
    lines = arrays.to_host(excess.swapaxes(1, 2)[on_device[0], on_device[1]])
    is_kept = np.zeros((rows, 1, bins), bool)
    is_kept[row, 0, place] = [
        not _is_a_grain(own, width, level)
        for own, level in zip(lines, noise[row, place], strict=True)
    ]
    run_of_view = np.repeat(np.arange(len(runs)), np.diff(runs)[:, 0])
    found = (found & arrays.table(is_kept, bool)).take(arrays.table(run_of_view, np.intp), axis=1)
    interpolate_gaps(arrays, block, xp.flatnonzero(found))


def _is_a_grain(lines: np.ndarray, width: int, noise: float) -> bool:
    """Whether a bin's lasting excess comes from the next bins, whose `lines` follow its own.

    A small grain lingers where its trace turns.
    """
    lasting = running_median(lines[0], width)
    shares = lines / lasting[np.argmax(np.abs(lasting))]
    reach = 2 * (len(lasting) // _APPROACH_PART) + 1
    is_next = scipy.ndimage.maximum_filter1d(np.abs(lasting) > _PARTIAL_SIGMAS * noise, reach)
    return bool((shares[1:, is_next & (shares[0] < _SHARE_OF_A_GRAIN)] > _SHARE_OF_A_GRAIN).any())


def _median_across(xp: Any, values: Vector) -> Vector:
    """Return the running median of five bins, by comparisons. The edges' values repeat."""
    padded = xp.concatenate([values[..., :1]] * 2 + [values] + [values[..., -1:]] * 2, axis=2)
    a, b, c, d, e = (padded[..., k : k + values.shape[2]] for k in range(_AROUND_NARROW))
    low = xp.maximum(xp.minimum(a, b), xp.minimum(c, d))
    high = xp.minimum(xp.maximum(a, b), xp.maximum(c, d))
    return xp.maximum(xp.minimum(low, high), xp.minimum(xp.maximum(low, high), e))
