"""The support: where an image may be other than 0, from a mask or from the edges of its shadow."""

import zlib
from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage

from .._errors import SliceReconError
from .._geometry import Geometry, bins_per_pixel, convergence, is_offset_scan

# The shadow begins at this share of its height, which a disc reaches within 0.05% of its radius.
_FAINTEST = 0.03
# In deviations of the noise. A median of three bins passes this by chance once in 200,000.
_ABOVE_NOISE = 3.0


@dataclass(frozen=True)
class Mask:
    """An image of booleans, compressed so that it can be hashed and sent with every task."""

    shape: tuple[int, ...]
    packed: bytes

    @classmethod
    def of(cls, inside: np.ndarray) -> Self:
        return cls(inside.shape, zlib.compress(np.packbits(inside).tobytes()))

    def on_grid(self, shape: tuple[int, ...]) -> np.ndarray:
        """Crops or extends the mask about its middle. Its border's values are continued."""
        bits = np.unpackbits(np.frombuffer(zlib.decompress(self.packed), np.uint8))
        inside = bits[: self.shape[0] * self.shape[1]].reshape(self.shape).astype(bool)
        rows, columns = (
            np.clip(np.arange(wanted) + (own - wanted) // 2, 0, own - 1)
            for own, wanted in zip(self.shape, shape, strict=True)
        )
        return inside[np.ix_(rows, columns)]


def fit_disc(sinogram: np.ndarray, geometry: Geometry, deviation: float) -> np.ndarray | None:
    """The pixels of a disc that holds the object, or None if no shadow stands out from the noise.

    The ray at a shadow's edge is a tangent: `normal . centre + side * radius = offset`.
    """
    views, sides, columns = _edges(sinogram, geometry, deviation)
    if not views.size:
        return None
    along = (columns - geometry.center) / bins_per_pixel(geometry)
    fan = np.arctan(along * convergence(geometry))
    normals, offsets = np.asarray(geometry.angles_rad)[views] - fan, along * np.cos(fan)
    tangents = np.column_stack([np.cos(normals), np.sin(normals), sides])
    (x, y, radius), *_ = np.linalg.lstsq(tangents, offsets)
    # An object that is not round reaches beyond the fit. A view or two that do are outliers.
    beyond = sides * (offsets - tangents @ (x, y, radius))
    radius += scipy.ndimage.median_filter(beyond, 5, mode="mirror").max()
    down, across = (np.arange(length) - (length - 1) / 2 for length in geometry.shape)
    return np.asarray(np.hypot(across - x, down[:, None] + y) <= radius)


def _edges(
    sinogram: np.ndarray, geometry: Geometry, deviation: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each edge's view, its side as -1 or 1, and its place in bins."""
    smooth = scipy.ndimage.median_filter(sinogram, (1, 3), mode="mirror")
    level = max(_FAINTEST * float(np.median(smooth.max(axis=1))), _ABOVE_NOISE * deviation)
    shaded = smooth > level
    if shaded.any(axis=1).mean() < 0.5:
        return np.empty(0, int), np.empty(0), np.empty(0)
    found = []
    for side in (-1, 1):
        first = shaded[:, ::-side].argmax(axis=1)
        views = np.flatnonzero(first)
        depth = _depth_of_edges(smooth[views, ::-side], first[views])
        columns = depth if side < 0 else geometry.bins - 1 - depth
        found.append((views, np.full(views.size, side), columns))
    seen = sum(2 * views.size >= geometry.views for views, _, _ in found)
    if seen < (1 if is_offset_scan(geometry) else 2):
        raise SliceReconError(
            "--support disc needs the edges of the object's shadow, but in most views the shadow "
            "reaches the end of the detector; give a mask, or no --support"
        )
    views, sides, columns = map(np.concatenate, zip(*found, strict=True))
    return views, sides, columns


def _depth_of_edges(views: np.ndarray, first: np.ndarray) -> np.ndarray:
    """Places each edge within a bin of the `first` shaded one, by extrapolating b^2 to 0.

    Behind a curved edge, the square of the line integral rises linearly.
    """
    at = np.minimum(first[:, None] + (1, 2), views.shape[1] - 1)
    near, far = np.square(np.take_along_axis(views, at, axis=1), dtype=float).T
    back = np.divide(near, far - near, out=np.full_like(near, np.inf), where=far > near)
    return np.asarray(first + np.clip(1 - back, -1, 0.5))
