"""Proximal maps: the image nearest to v once a penalty is added."""

import numpy as np

from ..._projectors.arrays import Arrays
from ..._projectors.cuda_arrays import CudaArrays
from ..._projectors.pair import Steps, Vector
from .bounds import Bounds
from .cuda import CudaAscent
from .tv_kernel import ascend

_SAMPLES = 20_000
# Huber's threshold is this multiple of the image's typical gradient, in each of these rounds.
_THRESHOLD, _THRESHOLD_ROUNDS = 1.5, range(3, 13)


class Ridge:
    """lambda^2 |x|^2 / 2, over images within the bounds."""

    def __init__(self, arrays: Arrays, bounds: Bounds) -> None:
        self._arrays, self._bounds = arrays, bounds

    def nearest(self, v: Vector, lam: float, rho: float) -> Steps[Vector]:
        lowest, highest, inside = self._bounds
        given = (v, float(rho / (rho + lam**2)), lowest, highest, 1.0 if inside is None else inside)
        return self._arrays.together(_clipped, *given)


def _clipped(
    arrays: Arrays, images: Vector, factors: Vector, lowest: Vector, highest: Vector, inside: Vector
) -> Vector:
    return arrays.xp.minimum(arrays.xp.maximum(images, lowest) * factors, highest) * inside


class TotalVariation:
    """lambda times the sum of the gradient's lengths, by projected ascent on the dual.

    With a `threshold` it is Huber's prior: a length t below it counts as t^2 / (2 threshold).
    The dual field is kept from call to call, so a few steps each time are enough.
    """

    STEPS = 6
    # Below 1/4, at which the ascent stops being stable.
    RATE = 0.24

    def __init__(
        self, arrays: Arrays, shape: tuple[int, ...], bounds: Bounds, is_huber: bool = False
    ) -> None:
        self._arrays, self._width, self._bounds = arrays, shape[-1], bounds
        self._is_huber = is_huber
        self.threshold = 0.0
        # A gradient g has the length sqrt(g^T metric g).
        self.metric = np.eye(2)
        size = shape[0] * shape[1] if len(shape) == 2 else shape[0]
        self._dual = arrays.xp.zeros((2, size), dtype=arrays.dtype)

    def nearest(self, v: Vector, lam: float, rho: float) -> Steps[Vector]:
        arrays, reach = self._arrays, lam / rho
        decay = reach / (reach + self.RATE * self.threshold) if reach > 0 else 0.0
        lowest, highest, inside = self._bounds
        limits = (lowest, highest, inside is not None)
        forms = (
            np.array([self.metric, np.linalg.inv(self.metric)]).reshape(2, 4)[:, [0, 1, 3]].ravel()
        )
        constants = np.array(
            [self.RATE, decay, reach, max(reach, 1e-30), *limits, *forms], arrays.dtype
        )
        if isinstance(arrays, CudaArrays):
            ascent = CudaAscent(arrays, v.size, self._width, self.STEPS)
            # With no support, the kernel reads nothing at the address that stands in for it.
            return (yield ascent, (v, self._dual, v if inside is None else inside, constants))
        down, right, image = (array.reshape(-1, self._width) for array in (*self._dual, v))
        rows = (np.ones(self._width, v.dtype) if inside is None else inside).reshape(
            -1, self._width
        )
        return ascend(image, down, right, rows, self.STEPS, constants).reshape(-1)

    def adapt(self, rounds: int, image: Vector) -> Steps[None]:
        """Fits Huber's threshold to the image, in the early rounds."""
        if self._is_huber and rounds in _THRESHOLD_ROUNDS:
            self.threshold = _THRESHOLD * (yield from self.typical_gradient(image))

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
