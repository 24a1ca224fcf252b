"""Proximal maps: the image nearest to v once a penalty is added."""

from typing import Any

from .._projectors.arrays import Arrays
from .._projectors.pair import Vector


class Ridge:
    """lambda^2 |x|^2 / 2, over images with no negative value."""

    def __init__(self, arrays: Arrays) -> None:
        self._xp = arrays.xp

    def nearest(self, v: Vector, lam: float, rho: float) -> Vector:
        return self._xp.maximum(v, 0) * (rho / (rho + lam**2))


class TotalVariation:
    """lambda times the sum of the gradient's lengths, by projected ascent on the dual.

    The dual field is kept from call to call, so a few steps each time are enough.
    """

    STEPS = 6

    def __init__(self, arrays: Arrays, shape: tuple[int, ...], nonnegative: bool) -> None:
        self._xp, self._width, self._nonnegative = arrays.xp, shape[-1], nonnegative
        size = shape[0] * shape[1] if len(shape) == 2 else shape[0]
        self._dual = self._xp.zeros((2, size), dtype=arrays.dtype)

    def nearest(self, v: Vector, lam: float, rho: float) -> Vector:
        xp, width, reach = self._xp, self._width, lam / rho
        # Flat arrays keep every operation contiguous. The last row and column have no gradient.
        down, right = self._dual[0], self._dual[1]
        for _ in range(self.STEPS if reach > 0 else 0):
            x = self._primal(v)
            x *= 0.24
            down[:-width] += x[width:] - x[:-width]
            right[:-1] += x[1:] - x[:-1]
            right[width - 1 :: width] = 0
            length = xp.sqrt(down * down + right * right)
            self._dual *= reach / xp.maximum(length, max(reach, 1e-30))
        if reach <= 0:
            self._dual *= 0
        return self._primal(v)

    def _primal(self, v: Vector) -> Any:
        """v plus the dual's divergence."""
        down, right, width = self._dual[0], self._dual[1], self._width
        x = v + down
        x += right
        x[width:] -= down[:-width]
        x[1:] -= right[:-1]
        return self._xp.maximum(x, 0, out=x) if self._nonnegative else x
