"""The field of view: the grid on which a slice is solved, and the part of it that is returned.

Whatever absorbs outside the grid would be heaped on its rim, so the grid is never cropped. Nor
is it enlarged without need, since pixels that few rays meet would take a share of the object.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from .._corrections.air import reaches_edge
from .._geometry import Geometry, bins_per_pixel, is_offset_scan, widest_diagonal

_WIDENING = 1.5


def solving_grid(natural: tuple[int, int], wanted: tuple[int, int]) -> tuple[int, int]:
    """The least grid that holds `natural`, with its pixel centres on those of `wanted`."""
    rows, columns = (a + (a - b) % 2 for a, b in zip(natural, wanted, strict=True))
    return rows, columns


def fit_to(image: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Crop, or pad with zeros, about the middle."""
    for axis, size in enumerate(shape):
        widths = [(0, 0), (0, 0)]
        if (image.shape[axis] - size) % 2:
            # The two grids' pixel centres lie half a pixel apart.
            widths[axis] = (1, 0)
            before = np.pad(image, widths)
            image = (before + np.roll(before, -1, axis)) / 2
        extra = (size - image.shape[axis]) // 2
        if extra > 0:
            widths[axis] = (extra, extra)
            image = np.pad(image, widths)
        elif extra < 0:
            image = image[(slice(None),) * axis + (slice(-extra, size - extra),)]
    return image


def is_truncated(sinogram: np.ndarray, geometry: Geometry) -> bool:
    """Whether the object reaches past the detector's edge in more than a few views."""
    if geometry.bins < 16 or not np.isfinite(sinogram).all():
        return False
    edges = [sinogram[:, :3], sinogram[:, -3:]]
    if is_offset_scan(geometry):
        edges = edges[1:] if geometry.center < geometry.bins / 2 else edges[:1]
    return reaches_edge(*edges, within=sinogram)


def widened(geometry: Geometry, wanted: tuple[int, int]) -> Geometry:
    """With a grid that has room for an object wider than the detector."""
    reach = max(geometry.center + 0.5, geometry.bins - 0.5 - geometry.center)
    width = min(
        max(_WIDENING * 2 * reach / bins_per_pixel(geometry), *wanted),
        widest_diagonal(geometry) / 1.42 - 2,
    )
    shape: Any = tuple(size + 2 * max(0, int(width - size) // 2) for size in geometry.shape)
    return replace(geometry, shape=shape)


def margin_for(geometry: Geometry) -> int:
    """The bins over which a truncated shadow is taken to fade away."""
    return geometry.bins // 3
