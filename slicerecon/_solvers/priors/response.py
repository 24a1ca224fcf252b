"""B A as a blur: its gain at each spatial frequency, measured from its response to a point."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from ..._projectors.arrays import Arrays
from ..._projectors.pair import Operator, Vector
from ..steps import Steps


@dataclass(frozen=True)
class Response:
    arrays: Arrays
    shape: tuple[int, ...]
    # The middle entry of B A: the variance that it gives unit noise in the data.
    diagonal: float
    frequencies: np.ndarray
    gains: np.ndarray

    def at(self, frequency: float) -> float:
        return float(np.interp(frequency, self.frequencies, self.gains))

    def inverse(self, shift: float) -> Callable[[Vector], Vector]:
        """A symmetric operator near the inverse of B A + shift I."""
        arrays, shape = self.arrays, self.shape
        radius = _radius([np.arange(length) / (2 * length) for length in shape])
        factors = arrays.to_device(1 / (np.interp(radius, self.frequencies, self.gains) + shift))

        def apply(image: Vector) -> Vector:
            spectrum = arrays.fft.dctn(image.reshape(shape), norm="ortho")
            spectrum *= factors
            image = arrays.fft.idctn(spectrum, norm="ortho", overwrite_x=True)
            return arrays.xp.ascontiguousarray(image).reshape(-1)

        return apply


def measure_response(arrays: Arrays, shape: tuple[int, ...]) -> Steps[Response]:
    point = np.zeros(shape, arrays.dtype)
    middle = tuple(length // 2 for length in shape)
    point[middle] = 1
    shadow = yield Operator.FORWARD, arrays.to_device(point.reshape(-1))
    blur = arrays.to_host((yield Operator.BACK, shadow)).reshape(shape)
    if not blur.any():
        # No ray meets the point, as a user's own matrix may have it.
        blur = point
    gain = np.abs(scipy.fft.fftn(blur)).astype(float).ravel()
    # Unknowns that are no image have no frequencies, and make a single ring.
    rings = max(shape) if len(shape) == 2 else 0
    ring = (
        np.rint(rings * _radius([np.fft.fftfreq(length) for length in shape])).astype(int).ravel()
    )
    # Few views leave spokes in the spectrum. A mean weighted by the gain follows their height.
    totals = np.bincount(ring, gain)
    found = np.flatnonzero(totals)
    gains = np.bincount(ring, gain**2)[found] / totals[found]
    diagonal = abs(float(blur[middle])) or math.sqrt(float(np.square(blur).sum()))
    return Response(arrays, shape, diagonal, found / max(rings, 1), gains)


def _radius(axes: list[np.ndarray]) -> np.ndarray:
    return np.sqrt(sum(np.square(axis) for axis in np.meshgrid(*axes, indexing="ij", sparse=True)))
