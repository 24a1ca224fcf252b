"""B A as a blur: its gain at each spatial frequency, measured from its response to a point."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._projectors.arrays import Arrays
from ..._projectors.cuda_arrays import CudaArrays
from ..._projectors.pair import Operator, Steps, Vector
from .cuda import CudaCosineFilter


@dataclass(frozen=True)
class Response:
    arrays: Arrays
    shape: tuple[int, ...]
    # The middle entry of B A: the variance that it gives unit noise in the data.
    diagonal: float
    frequencies: np.ndarray
    gains: np.ndarray
    # Of the full grid's width, where `shape` is that of a band. Frequencies are the full grid's.
    share: float = 1.0

    def at(self, frequency: float) -> float:
        return float(np.interp(frequency, self.frequencies, self.gains))

    def inverse(self, shift: float) -> Callable[[Vector], Steps[Vector]]:
        """A symmetric operator near the inverse of B A + shift I."""
        arrays, xp = self.arrays, self.arrays.xp
        radius = _radius(
            arrays, [self.share * np.arange(length) / (2 * length) for length in self.shape]
        )
        gains = xp.interp(radius, xp.asarray(self.frequencies), xp.asarray(self.gains))
        factors = (1 / (gains + shift)).astype(arrays.dtype)

        def apply(image: Vector) -> Steps[Vector]:
            if isinstance(arrays, CudaArrays):
                return (yield CudaCosineFilter(arrays, self.shape), (image, factors))
            spectrum = arrays.fft.dctn(image.reshape(self.shape), norm="ortho")
            spectrum *= factors
            return arrays.fft.idctn(spectrum, norm="ortho", overwrite_x=True).reshape(-1)

        return apply


def measure_response(arrays: Arrays, shape: tuple[int, ...], share: float = 1) -> Steps[Response]:
    xp, middle = arrays.xp, tuple(length // 2 for length in shape)
    point = xp.zeros(shape, dtype=arrays.dtype)
    point[middle] = 1
    blur = (yield Operator.BACK, (yield Operator.FORWARD, point.reshape(-1))).reshape(shape)
    if not blur.any():
        # No ray meets the point, as a user's own matrix may have it.
        blur = point
    gain = xp.abs(arrays.fft.fftn(blur)).astype(float).ravel()
    # Unknowns that are no image have no frequencies, and make a single ring.
    rings = max(shape) if len(shape) == 2 else 0
    radius = _radius(arrays, [np.fft.fftfreq(length) for length in shape])
    ring = xp.rint(rings * radius).astype(int).ravel()
    # Few views leave spokes in the spectrum. A mean weighted by the gain follows their height.
    totals, squares = (arrays.to_host(xp.bincount(ring, part)) for part in (gain, gain**2))
    found = np.flatnonzero(totals)
    diagonal = abs(float(blur[middle])) or math.sqrt(float(xp.square(blur).sum()))
    # The diagonal is the mean gain. That falls as the pair's blur, sinc^4, over the frequency.
    blurs = [np.mean(np.sinc(np.linspace(0, 0.5 * part, 64)) ** 4) for part in (1, share)]
    diagonal *= share * float(blurs[0] / blurs[1])
    frequencies = share * found / max(rings, 1)
    return Response(arrays, shape, diagonal, frequencies, squares[found] / totals[found], share)


def _radius(arrays: Arrays, axes: list[np.ndarray]) -> Vector:
    squares = [
        arrays.xp.asarray(axis**2) for axis in np.meshgrid(*axes, indexing="ij", sparse=True)
    ]
    return arrays.xp.sqrt(sum(squares))
