"""Proximal maps: the image nearest to v once a penalty is added."""

import numpy as np

from ..._projectors.arrays import Arrays
from ..._projectors.cuda_arrays import CudaArrays
from ..._projectors.pair import Steps, Vector
from .cuda import CudaAscent
from .tv_kernel import ascend

_SAMPLES = 20_000


class Ridge:
    """lambda^2 |x|^2 / 2, over images with no negative value."""

    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays

    def nearest(self, v: Vector, lam: float, rho: float) -> Steps[Vector]:
        return self._arrays.together(_clipped, v, float(rho / (rho + lam**2)))


def _clipped(arrays: Arrays, images: Vector, factors: Vector) -> Vector:
    return arrays.xp.maximum(images, 0) * factors


class TotalVariation:
    """lambda times the sum of the gradient's lengths, by projected ascent on the dual.

    With a `threshold` it is Huber's prior: a length t below it counts as t^2 / (2 threshold).
    The dual field is kept from call to call, so a few steps each time are enough.
    """

    STEPS = 6
    # Below 1/4, at which the ascent stops being stable.
    RATE = 0.24

    def __init__(self, arrays: Arrays, shape: tuple[int, ...], nonnegative: bool) -> None:
        self._arrays, self._width, self._nonnegative = arrays, shape[-1], nonnegative
        self.threshold = 0.0
        size = shape[0] * shape[1] if len(shape) == 2 else shape[0]
        self._dual = arrays.xp.zeros((2, size), dtype=arrays.dtype)

    def nearest(self, v: Vector, lam: float, rho: float) -> Steps[Vector]:
        arrays, reach = self._arrays, lam / rho
        decay = reach / (reach + self.RATE * self.threshold) if reach > 0 else 0.0
        lowest = 0.0 if self._nonnegative else -np.inf
        constants = np.array([self.RATE, decay, reach, max(reach, 1e-30), lowest], arrays.dtype)
        if isinstance(arrays, CudaArrays):
            ascent = CudaAscent(arrays, v.size, self._width, self.STEPS)
            return (yield ascent, (v, self._dual, constants))
        down, right, image = (array.reshape(-1, self._width) for array in (*self._dual, v))
        return ascend(image, down, right, self.STEPS, constants).reshape(-1)

    def typical_gradient(self, image: Vector) -> Steps[float]:
        """The median length within the object. It is next to 0 unless the object has texture."""
        if self._width == 1 or image.size <= self._width + 1:
            return 0.0
        samples = yield from self._arrays.together(_sample, image, self._width)
        here, below, beside = yield from self._arrays.fetch(samples)
        inside = np.abs(here) > 0.5 * np.abs(here).mean()
        lengths = np.hypot(below - here, beside - here)[inside]
        return float(np.median(lengths)) if lengths.size else 0.0


def _sample(arrays: Arrays, images: Vector, width: int) -> Vector:
    """Pixels from all over, and their two neighbours."""
    size = images.shape[1]
    at = np.arange(0, size - width - 1, size // _SAMPLES | 1)
    at = at[at % width < width - 1]
    return arrays.xp.take(images, arrays.xp.asarray(at + np.array([[0], [width], [1]])), axis=1)
