"""Metal artefact reduction by linear interpolation (Kalender, Hebel and Ebersberger, 1987).

The dense things are found in a plain image. Their trace in the sinogram is bridged, which takes
their streaks away, and in the end they get their plain values back. So does whatever they enclose,
and whatever stands out beside them, since bridging would erase or weaken those too. Where the
metal lets photons through, what FBP shows clearly beside it is kept as well.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._common.robust import NORMAL_MAD
from .._projectors.arrays import Arrays
from .._projectors.gaps import interpolate_gaps
from .._projectors.pair import Operator, Routine, Vector
from .clarity import CLEARLY, above_noise
from .weights import OpticalDepths

# A pixel with this share of the densest one's value belongs to the dense thing.
_DENSE = 0.25
# Things that are less dense, and starve their rays too, are found in so many rounds at most.
_ROUNDS = 3
# A ray is in the trace if it has this length, in pixels, within a dense thing.
_GRAZING = 1.0
# A pixel is near, hidden or enclosed if it lies in the trace in these shares of the views.
_NEAR, _HIDDEN, _ENCLOSED = 0.1, 0.5, 0.97
# A dense thing that is compact hides an area of twice its own. A plate hides far more, and
# bridging leaves too little of the data.
_MOST_HIDDEN, _LARGEST_TRACE = 4.0, 0.5
# A thing stands out if it has this multiple of what nine in ten of the near pixels have.
_CLEARLY = 2.0
# A ray meets the object if it has this share of the mean line integral.
_MEETS = 0.02


class MetalReduction(NamedTuple):
    """An image freed of metal's streaks, and the metal trace that was bridged for it."""

    image: Vector
    # The rays that pass through something dense.
    trace: Vector
    # The sinogram, with that trace bridged.
    bridged: Vector


def reduce_metal(
    arrays: Arrays,
    sinogram: Vector,
    depths: OpticalDepths,
    plain: Vector,
    soft: Vector,
    shape: tuple[int, int],
    reconstruct: Callable[[Vector], Routine[Vector]],
) -> Routine[MetalReduction | None]:
    """Reduces the streaks of `plain`, which is what `reconstruct` makes of the sinogram.

    `soft` is its FBP with Hann's window, which does not ring. None means that nothing compact is
    dense.
    """
    xp, found, rest = arrays.xp, None, plain
    dense = xp.zeros(plain.size, dtype=bool)
    coverage = yield Operator.BACK, xp.ones(sinogram.size, dtype=arrays.dtype)
    # The corners, which few views see, must not seem enclosed by those few.
    coverage = xp.maximum(coverage, 0.5 * float(coverage.max()))
    met = float((sinogram > _MEETS * float(sinogram.mean())).sum())
    for _ in range(_ROUNDS):
        dense = dense | (rest > _DENSE * float(rest.max()))
        lengths = yield Operator.FORWARD, dense.astype(arrays.dtype)
        trace = (lengths > _GRAZING).reshape(sinogram.shape)
        share = (yield Operator.BACK, trace.astype(arrays.dtype).reshape(-1)) / coverage
        kept = dense | (share > _ENCLOSED)
        is_compact = float((share > _HIDDEN).sum()) <= _MOST_HIDDEN * float(kept.sum())
        if not is_compact or float(trace.sum()) > _LARGEST_TRACE * met:
            break
        views = bridge(arrays, sinogram, trace)
        bridged = yield from reconstruct(views)
        rest = xp.where(kept, 0, bridged)
        kept = _with_rim(arrays, kept, shape) | _standing_out(
            arrays, bridged, (share > _NEAR) & ~kept
        )
        lost = _clearly_lost(arrays, soft, bridged, xp.where(kept, 0, share).reshape(shape))
        found = MetalReduction(xp.where(kept, plain, bridged + lost), trace, views)
        if not depths.starves(trace):
            break
    return found


def _with_rim(arrays: Arrays, mask: Vector, shape: tuple[int, int]) -> Vector:
    """Dilates a mask by one pixel, which holds much of a small thing's blurred mass."""
    image = mask.astype(arrays.dtype).reshape(shape)
    across, down = (arrays.ndimage.maximum_filter1d(image, 3, axis=axis) for axis in (0, 1))
    return (across + down > 0).reshape(-1)


def _clearly_lost(arrays: Arrays, soft: Vector, bridged: Vector, share: Vector) -> Vector | float:
    """Returns what bridging has changed beside the metal by more than any streak would.

    `share` is that of the views in which each pixel lies in the trace, as an image.
    """
    is_near, roots = share > _NEAR, arrays.xp.sqrt(arrays.xp.maximum(share, _NEAR))
    if not is_near.any():
        return 0.0
    soft, bridged = soft.reshape(share.shape), bridged.reshape(share.shape)
    lost = (soft - bridged) * is_near
    scaled, values = (np.abs(arrays.to_host(part[is_near])) for part in (lost / roots, bridged))
    # Each view through the metal adds to the streaks' variance.
    streaks = float(np.median(scaled)) / NORMAL_MAD
    # A void must be clear where a quarter of the views pass the metal. Stronger streaks come of
    # starved rays or few views, and some of those are far above their usual size.
    if CLEARLY * streaks / 2 > np.percentile(values, 75):
        return 0.0
    return above_noise(arrays, lost[None], streaks * roots).reshape(-1)


def _standing_out(arrays: Arrays, bridged: Vector, near: Vector) -> Vector:
    """Marks the `near` pixels that are far denser than the rest, even after bridging."""
    if not near.any():
        return near
    return near & (
        bridged > _CLEARLY * float(np.percentile(np.abs(arrays.to_host(bridged[near])), 90))
    )


def bridge(arrays: Arrays, sinogram: Vector, shadow: Vector) -> Vector:
    """Replaces the shadow, in each view, by linear interpolation between its edges."""
    bridged = sinogram.copy()
    interpolate_gaps(arrays, bridged, arrays.xp.flatnonzero(shadow))
    return bridged
