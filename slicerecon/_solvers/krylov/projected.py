"""The small problem, min |H u - beta e_1|^2 + lambda^2 |u|^2, in float64 on the host."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg

from ..._projectors.jit import reordered


@dataclass(frozen=True)
class Spectrum:
    """The singular values `s` of H = U S V^T, falling, and the entries `c` of beta U^T e_1.

    Methods take one lambda or an array of them.
    """

    s: np.ndarray
    c: np.ndarray

    def filters(self, lam: Any) -> np.ndarray:
        """Returns Tikhonov's filter factors, f_i = s_i^2 / (s_i^2 + lambda^2)."""
        return self.s * self.inverses(lam)

    def inverses(self, lam: Any) -> np.ndarray:
        """Returns f_i / s_i. Singular values at rounding level count as zero."""
        return self.s / (self.s**2 + np.square(np.maximum(lam, self._floor))[..., None])

    def misfit(self, lam: Any) -> np.ndarray:
        """Returns the squared projected residual, R = |H u - beta e_1|^2."""
        return self._sums(lam)[0]

    def _sums(self, lam: Any) -> np.ndarray:
        """Returns R and the sum T of the filter factors. A search asks for hundreds a step."""
        lams = np.maximum(lam, self._floor, dtype=float)
        return _sums(self.s, self.c, lams.reshape(-1)).reshape(2, *lams.shape)

    @property
    def _floor(self) -> float:
        return 1e-14 * float(self.s[0]) + 1e-150

    def size(self, lam: Any) -> np.ndarray:
        """Returns the squared solution norm, |u|^2."""
        return np.square(self.inverses(lam)) @ self.c[:-1] ** 2

    def gcv(self, lam: Any, weight: float = 1.0) -> np.ndarray:
        """Returns the GCV function, R / (k + 1 - w T)^2."""
        misfit, trace = self._sums(lam)
        return misfit / (len(self.c) - weight * trace) ** 2

    def curvature(self, lam: Any) -> np.ndarray:
        """Returns the curvature of the L-curve (log sqrt(R), log |u|), positive at a corner."""
        misfit, size, squared = self.misfit(lam), self.size(lam), np.square(lam)
        # With p = lambda^2: dR/dp = -p d|u|^2/dp, which takes out the second derivatives.
        fall = 2 * (1 / (self.s**2 + squared[..., None]) ** 3) @ (self.s * self.c[:-1]) ** 2
        bend = misfit * size / fall - squared * misfit - squared**2 * size
        return 2 * misfit * size * bend / (misfit**2 + (squared * size) ** 2) ** 1.5


@reordered
def _sums(s: np.ndarray, c: np.ndarray, lams: np.ndarray) -> np.ndarray:
    sums = np.empty((2, len(lams)))
    for place, lam in enumerate(lams):
        misfit, trace = c[-1] ** 2, 0.0
        for i in range(len(s)):
            inverse = 1 / (s[i] ** 2 + lam**2)
            misfit += (lam**2 * inverse * c[i]) ** 2
            trace += s[i] ** 2 * inverse
        sums[0, place], sums[1, place] = misfit, trace
    return sums


class ProjectedProblem:
    """The projected Tikhonov problem of one step, solved for any lambda from one SVD."""

    def __init__(self, matrix: np.ndarray, beta: float, is_bidiagonal: bool = False) -> None:
        self._matrix, self._beta, self._is_bidiagonal = matrix, beta, is_bidiagonal

    @cached_property
    def _decomposition(self) -> tuple[Spectrum, np.ndarray]:
        # A small matrix's SVD is quick enough.
        if self._is_bidiagonal and len(self._matrix) > 24 and (found := self._by_eigenvalues()):
            return found
        try:
            left, values, right = scipy.linalg.svd(self._matrix, check_finite=False)
        except np.linalg.LinAlgError:
            left, values, right = scipy.linalg.svd(self._matrix, lapack_driver="gesvd")
        return Spectrum(values, self._beta * left[0]), right

    def _by_eigenvalues(self) -> tuple[Spectrum, np.ndarray] | None:
        """Gets the SVD from the tridiagonal H^T H, three times as fast, or None if inexact."""
        alpha, t = np.diagonal(self._matrix), np.diagonal(self._matrix, -1)
        squares, vectors = scipy.linalg.eigh_tridiagonal(alpha**2 + t**2, t[:-1] * alpha[1:])
        # Squaring would leave the smallest singular value fewer than seven digits.
        if squares[0] < 1e-9 * squares[-1]:
            return None
        s, right = np.sqrt(squares[::-1]), np.ascontiguousarray(vectors.T[::-1])
        # What H cannot reach of beta e_1, by the plane rotations of LSQR.
        remainder, cosine = self._beta, 1.0
        for diagonal, below in zip(alpha.tolist(), t.tolist(), strict=True):
            length = math.hypot(cosine * diagonal, below)
            remainder, cosine = remainder * below / length, cosine * diagonal / length
        return Spectrum(s, np.append(self._beta * alpha[0] * right[:, 0] / s, remainder)), right

    @property
    def spectrum(self) -> Spectrum:
        return self._decomposition[0]

    def solve(self, lam: Any) -> np.ndarray:
        """Returns the solution u, or a row of it for each lambda."""
        spectrum, right = self._decomposition
        return (spectrum.inverses(lam) * spectrum.c[:-1]) @ right
