"""Arnoldi and Golub-Kahan, on a square operator M that is known by its action."""

from collections.abc import Callable

import numpy as np

from ..._projectors.arrays import Arrays
from ..._projectors.pair import Routine, Vector
from .basis import Basis

Action = Callable[[Vector], Routine[Vector]]


class Process:
    """A Krylov process, with its orthonormal `basis` Q_k and its (k+1) x k `matrix` H."""

    def __init__(
        self, arrays: Arrays, start: Vector, beta: float, apply: Action, transpose: Action
    ) -> None:
        """`beta` is the norm of `start`."""
        self.basis = Basis(arrays)
        self.matrix = np.zeros((1, 0))
        self.beta = beta
        # True once the Krylov space is invariant: an exact breakdown.
        self.exhausted = self.beta == 0
        self._arrays, self._apply, self._transpose = arrays, apply, transpose
        # The next direction, and the factor that gives it a norm of 1.
        self._next, self._factor = start, 1 / beta if beta else 0.0
        self._largest = 0.0

    @property
    def steps(self) -> int:
        return self.matrix.shape[1]

    def step(self) -> Routine[None]:
        """Add a column to H, unless a breakdown leaves none to add."""
        raise NotImplementedError

    def polynomials(self, eigenvalues: np.ndarray) -> np.ndarray:
        """Evaluates the polynomials p_k with q_k = p_k(M) start, at these eigenvalues of M."""
        raise NotImplementedError

    def _vanishes(self, norm: float) -> bool:
        """Whether a new direction is mere rounding error, which ends the process."""
        if not np.isfinite(norm):
            raise FloatingPointError("the projector returned values that are not finite")
        self._largest = max(self._largest, norm)
        # The power allows for a projection's many roundings: 24 times epsilon in float32.
        self.exhausted = norm <= float(np.finfo(self._arrays.dtype).eps) ** 0.8 * self._largest
        return self.exhausted

    def _close_column(self, above: np.ndarray, vector: Vector, norm: float) -> None:
        """End H's new column with the norm of `vector`, which is the next direction."""
        self._largest = max(self._largest, float(np.abs(above).max()))
        norm = 0.0 if self._vanishes(norm) else norm
        self._next, self._factor = vector, 1 / norm if norm else 0.0
        matrix = np.zeros((self.steps + 2, self.steps + 1))
        matrix[:-1, :-1] = self.matrix
        matrix[-1 - len(above) :, -1] = (*above, norm)
        self.matrix = matrix


class Arnoldi(Process):
    """Arnoldi's process: M Q_k = Q_(k+1) H, with H upper Hessenberg."""

    def step(self) -> Routine[None]:
        arrays, basis = self._arrays, self.basis
        yield from basis.append(self._next, self._factor)
        del self._next
        w = yield from self._apply(basis[-1])  # w = M q_k
        # M is nearly symmetric, so the last two vectors take most of w and one pass does the rest.
        column = np.zeros(len(basis))
        for index in range(len(column))[-2:]:
            (column[index],) = yield from arrays.dots((basis[index], w))
            yield from arrays.add(w, (-column[index], basis[index]))
        rest, norm = yield from basis.orthogonalise(w)  # h_(k+1,k) q_(k+1) = w - Q_k h_k
        self._close_column(column + rest, w, norm)

    def polynomials(self, eigenvalues: np.ndarray) -> np.ndarray:
        q, h = np.full((self.steps, len(eigenvalues)), 1 / self.beta), self.matrix
        for k in range(1, self.steps):
            q[k] = (eigenvalues * q[k - 1] - h[:k, k - 1] @ q[:k]) / h[k, k - 1]
        return q


class GolubKahan(Process):
    """Golub-Kahan bidiagonalisation: M Q_k = S_(k+1) H. Only S's newest column is kept."""

    def step(self) -> Routine[None]:
        arrays, basis = self._arrays, self.basis
        s = yield from arrays.mix((self._factor, self._next))
        del self._next
        q = yield from self._transpose(s)
        if self.steps:
            yield from arrays.add(q, (-self.matrix[-1, -1], basis[-1]))
        _, alpha = yield from basis.orthogonalise(q)  # alpha_k q_k = M^T s_k - t_k q_(k-1)
        if self._vanishes(alpha):
            return
        yield from basis.append(q, 1 / alpha)
        del q
        w = yield from self._apply(basis[-1])
        yield from arrays.add(w, (-alpha, s))  # t_(k+1) s_(k+1) = M q_k - alpha_k s_k
        self._close_column(np.array([alpha]), w, (yield from arrays.norm(w)))

    def polynomials(self, eigenvalues: np.ndarray) -> np.ndarray:
        h, s = self.matrix, np.full(len(eigenvalues), 1 / self.beta)
        q = np.tile(eigenvalues * s / h[0, 0], (self.steps, 1))
        for k in range(1, self.steps):
            s = (eigenvalues * q[k - 1] - h[k - 1, k - 1] * s) / h[k, k - 1]
            q[k] = (eigenvalues * s - h[k, k - 1] * q[k - 1]) / h[k, k]
        return q
