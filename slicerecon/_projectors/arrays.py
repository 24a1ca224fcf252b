"""The vector operations that a solver needs, and their implementation on the host.

What a solver does at every step is a coroutine. The host does it at once. A GPU yields it instead,
so that one launch serves all the slices of a batch.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from .jit import kernel, reordered
from .pair import Steps, Vector


class Sum(NamedTuple):
    """An order for `total = weights @ rows`, or for `+=` if it `adds`.

    An entry of `rows` is a row or a block of them.
    """

    total: Vector
    weights: Sequence[float] | np.ndarray
    rows: Sequence[Vector]
    adds: bool = False


class Arrays:
    """Vectors in host memory."""

    xp: Any = np
    fft: Any = scipy.fft
    ndimage: Any = scipy.ndimage

    def __init__(self, dtype: Any = np.float32) -> None:
        self.dtype = np.dtype(dtype)

    def to_device(self, values: np.ndarray) -> Vector:
        return np.ascontiguousarray(values, self.dtype)

    def to_host(self, vector: Vector) -> np.ndarray:
        return vector

    def run_sums(self, table: Vector, starts: np.ndarray, axis: int) -> Vector:
        """The sums of the runs of rows or of columns that begin at `starts`."""
        return np.add.reduceat(table, starts, axis=axis)

    def release(self) -> None:
        """Give back whatever memory is kept for later use."""

    def dots(self, *pairs: tuple[Vector, Vector]) -> Steps[np.ndarray]:
        """Returns `rows @ vector` for each pair, end to end, summed in float64, on the host."""
        yield from ()
        blocks = [(_as_block(rows), vector) for rows, vector in pairs]
        products, place = np.empty(sum(len(rows) for rows, _ in blocks)), 0
        for rows, vector in blocks:
            place = _dots(rows, vector, products, place)
        return products

    def combine(self, *sums: Sum) -> Steps[None]:
        """Carries out each `Sum`."""
        yield from ()
        for total, weights, blocks, adds in sums:
            factors = np.asarray(weights, self.dtype)
            if not adds and blocks[0].ndim == 1:
                np.multiply(blocks[0], factors[0], out=total)
                factors, blocks = factors[1:], blocks[1:]
            elif not adds:
                total.fill(0)
            place = 0
            for rows in blocks:
                place = _accumulate(total, _as_block(rows), factors, place)

    def together(self, function: Callable[..., Vector], *arguments: Any) -> Steps[Vector]:
        """Calls `function(arrays, *arguments)`, which is written for stacks of slices.

        Arrays get a first axis, along the stack, and floats may become columns. The function may
        overwrite an array only if its caller has no more use for it.
        """
        yield from ()
        return function(self, *(a[None] if isinstance(a, np.ndarray) else a for a in arguments))[0]

    def fetch(self, vector: Vector) -> Steps[np.ndarray]:
        """Copies a small array to the host, with one wait for the whole batch."""
        yield from ()
        return vector

    def empty(self, size: int) -> Vector:
        return self.xp.empty(size, dtype=self.dtype)

    def norms(self, *vectors: Vector) -> Steps[list[float]]:
        squares = yield from self.dots(*((vector, vector) for vector in vectors))
        return [math.sqrt(square) for square in squares]

    def norm(self, vector: Vector) -> Steps[float]:
        return (yield from self.norms(vector))[0]

    def add(self, total: Vector, *terms: tuple[float, Vector]) -> Steps[Vector]:
        """Adds each factor times its vector to `total`, in place."""
        yield from self.combine(Sum(total, [t[0] for t in terms], [t[1] for t in terms], True))
        return total

    def mix(self, *terms: tuple[float, Vector]) -> Steps[Vector]:
        """The sum of each factor times its vector."""
        total = self.empty(terms[0][1].size)
        yield from self.combine(Sum(total, [t[0] for t in terms], [t[1] for t in terms]))
        return total


HOST = Arrays()


def at_once(steps: Steps[Any]) -> Any:
    """Runs vector work to its end without waiting for a batch, and returns its result."""
    answer = None
    while True:
        try:
            operation, argument = steps.send(answer)
        except StopIteration as end:
            return end.value
        assert callable(operation)
        (answer,) = operation([argument])


def _as_block(rows: np.ndarray) -> np.ndarray:
    return rows if rows.ndim == 2 else rows[None]


# Not BLAS: it sums in float32, and its rounding depends on its number of threads.
@reordered
def _dots(rows: np.ndarray, vector: np.ndarray, products: np.ndarray, place: int) -> int:
    """Fills `products` from `place` on, and returns the place after."""
    result = products[place:]
    fours = len(rows) - len(rows) % 4
    for row in range(0, fours, 4):
        a = b = c = d = 0.0
        for index in range(len(vector)):
            value = np.float64(vector[index])
            a += value * rows[row, index]
            b += value * rows[row + 1, index]
            c += value * rows[row + 2, index]
            d += value * rows[row + 3, index]
        result[row], result[row + 1], result[row + 2], result[row + 3] = a, b, c, d
    for row in range(fours, len(rows)):
        a = 0.0
        for index in range(len(vector)):
            a += np.float64(vector[index]) * rows[row, index]
        result[row] = a
    return place + len(rows)


@kernel
def _accumulate(total: np.ndarray, rows: np.ndarray, factors: np.ndarray, place: int) -> int:
    """Takes `factors` from `place` on, and returns the place after."""
    weights = factors[place:]
    fours = len(rows) - len(rows) % 4
    for row in range(0, fours, 4):
        a, b, c, d = weights[row], weights[row + 1], weights[row + 2], weights[row + 3]
        for index in range(len(total)):
            early = a * rows[row, index] + b * rows[row + 1, index]
            total[index] += early + (c * rows[row + 2, index] + d * rows[row + 3, index])
    for row in range(fours, len(rows)):
        a = weights[row]
        for index in range(len(total)):
            total[index] += a * rows[row, index]
    return place + len(rows)
