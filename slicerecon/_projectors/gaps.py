"""Linear interpolation across the gaps in a block's lines, on either device."""

from .arrays import Arrays
from .pair import Vector


def interpolate_gaps(arrays: Arrays, values: Vector, places: Vector) -> Vector:
    """Fill these rising places of contiguous `values` from their neighbours along the last axis.

    A gap at a line's end repeats its one edge. A line that is all gap is left as it is. Returns
    a mask of the places that were filled.
    """
    xp, length, flat = arrays.xp, values.shape[-1], values.reshape(-1)
    line = places // length
    # This is the same throughout a gap, and rises from each to the next.
    gap = places - xp.arange(places.size) + line
    left = places[xp.searchsorted(gap, gap)] - 1
    right = places[xp.searchsorted(gap, gap, side="right") - 1] + 1
    has_left, has_right = left // length == line, right // length == line
    left = xp.where(has_left, left, xp.where(has_right, right, places))
    right = xp.where(has_right, right, left)
    share = ((places - left) / xp.maximum(right - left, 1)).astype(values.dtype)
    low, high = flat[left], flat[right]
    flat[places] = xp.where(left == right, low, low + share * (high - low))
    return has_left | has_right
