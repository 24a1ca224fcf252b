"""Proximal maps: the image nearest to v once a penalty is added."""

from typing import Any

import numpy as np

from ..._projectors.arrays import Arrays
from ..._projectors.pair import Vector
from .tv_kernel import ascend

_SAMPLES = 20_000


class Ridge:
    """lambda^2 |x|^2 / 2, over images with no negative value."""

    def __init__(self, arrays: Arrays) -> None:
        self._xp = arrays.xp

    def nearest(self, v: Vector, lam: float, rho: float) -> Vector:
        return self._xp.maximum(v, 0) * (rho / (rho + lam**2))


class TotalVariation:
    """lambda times the sum of the gradient's lengths, by projected ascent on the dual.

    With a `threshold` it is Huber's prior: a length t below it counts as t^2 / (2 threshold).
    The dual field is kept from call to call, so a few steps each time are enough.
    """

    STEPS = 6
    # Below 1/4, at which the ascent stops being stable.
    RATE = 0.24

    def __init__(self, arrays: Arrays, shape: tuple[int, ...], nonnegative: bool) -> None:
        self._xp, self._width, self._nonnegative = arrays.xp, shape[-1], nonnegative
        self.threshold = 0.0
        size = shape[0] * shape[1] if len(shape) == 2 else shape[0]
        self._dual = self._xp.zeros((2, size), dtype=arrays.dtype)

    def nearest(self, v: Vector, lam: float, rho: float) -> Vector:
        reach = lam / rho
        if reach <= 0:
            self._dual *= 0
            return self._primal(v)
        decay = reach / (reach + self.RATE * self.threshold)
        if self._xp is not np:
            for _ in range(self.STEPS):
                self._ascend(v, reach, decay)
            return self._primal(v)
        lowest = 0.0 if self._nonnegative else -np.inf
        constants = np.array([self.RATE, decay, reach, max(reach, 1e-30), lowest], v.dtype)
        down, right, image = (array.reshape(-1, self._width) for array in (*self._dual, v))
        return ascend(image, down, right, self.STEPS, constants).reshape(-1)

    def typical_gradient(self, image: Vector) -> float:
        """The median length within the object. It is next to 0 unless the object has texture."""
        xp, width = self._xp, self._width
        at = xp.arange(0, max(image.size - width - 1, 0), image.size // _SAMPLES | 1)
        at = at[at % width < width - 1]
        values = image[at]
        at = at[xp.abs(values) > 0.5 * xp.abs(values).sum() / max(at.size, 1)]
        lengths = xp.hypot(image[at + width] - image[at], image[at + 1] - image[at])
        return float(xp.median(lengths)) if at.size else 0.0

    def _ascend(self, v: Vector, reach: float, decay: float) -> None:
        xp, width = self._xp, self._width
        # Flat arrays keep every operation contiguous. The last row and column have no gradient.
        down, right = self._dual[0], self._dual[1]
        x = self._primal(v)
        x *= self.RATE
        down[:-width] += x[width:] - x[:-width]
        right[:-1] += x[1:] - x[:-1]
        right[width - 1 :: width] = 0
        self._dual *= decay
        length = xp.sqrt(down * down + right * right)
        self._dual *= reach / xp.maximum(length, max(reach, 1e-30))

    def _primal(self, v: Vector) -> Any:
        """v plus the dual's divergence."""
        down, right, width = self._dual[0], self._dual[1], self._width
        x = v + down
        x += right
        x[width:] -= down[:-width]
        x[1:] -= right[:-1]
        return self._xp.maximum(x, 0, out=x) if self._nonnegative else x
