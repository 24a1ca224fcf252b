"""The vector operations that a solver needs, and their implementation on the host.

What a solver does at every step is a coroutine. The host does it at once. A GPU yields it instead,
so that one launch serves all the slices of a batch.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
import scipy.fft
import scipy.ndimage

from .jit import kernel, reordered
from .pair import Routine, Vector

Maker = TypeVar("Maker", bound=Callable[..., Any])
# Where runs of an axis start and stop. They may overlap.
Runs = tuple[tuple[int, int], ...]
# A solve, its first image and its validation may each have tables of their own, in a few bands.
_KEPT_TABLES = 6
# A GPU sorts lines of up to so many values in one launch, within its shared memory.
SHORT_LINE = 8192
_CACHES: list[Any] = []


def tables(make: Maker) -> Maker:
    """Keep the latest tables that `make` gives, which all slices share and none may change."""
    _CACHES.append(cached := lru_cache(_KEPT_TABLES)(make))
    return cast(Maker, cached)


def even_runs(length: int, count: int) -> Runs:
    """Divide an axis into `count` runs of nearly one length."""
    return tuple((length * k // count, length * (k + 1) // count) for k in range(count))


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

    # Array work is done in pieces of about so many values, which stay in a core's cache.
    piece = 2**21

    def __init__(self, dtype: Any = np.float32) -> None:
        self.dtype = np.dtype(dtype)

    def to_device(self, values: Vector) -> Vector:
        """Return the values as contiguous floats on the device, where they may be already."""
        return self.table(values, self.dtype)

    def table(self, values: Any, dtype: Any) -> Vector:
        return np.ascontiguousarray(values, dtype)

    def to_host(self, vector: Vector) -> np.ndarray:
        return vector

    def all_to_host(self, *parts: Vector) -> list[np.ndarray]:
        """Copy small arrays of floats to the host, with one wait for the device."""
        return list(parts)

    def upload(self, block: np.ndarray, look: Callable[[np.ndarray], object] = id) -> Vector:
        """Copy a block to the device in its own type. `look` sees each plane, contiguous."""
        block = np.ascontiguousarray(block, block.dtype.newbyteorder("="))
        for plane in block:
            look(plane)
        return block

    def mark(self) -> object:
        """Return a mark of the work that has been asked for so far, for `download`."""
        return None

    def download(self, planes: Sequence[Vector], mark: object) -> Iterator[Sequence[np.ndarray]]:
        """Yield planes of one shape on the host, in groups. Each holds until the next."""
        yield planes

    def release(self) -> None:
        """Give back whatever memory is kept for later use."""
        for cached in _CACHES:
            cached.cache_clear()

    def run_means(self, values: Vector, runs: Runs, axis: int, of_squares: bool = False) -> Vector:
        """Average runs of an axis, each in a fixed order and in float64."""
        outer, inner = math.prod(values.shape[:axis]), math.prod(values.shape[axis + 1 :])
        table = self.xp.ascontiguousarray(values).reshape(outer, -1, inner)
        means = self.xp.empty((outer, len(runs), inner), dtype=table.dtype)
        self._run_means(table, runs, means, of_squares)
        return means.reshape(*values.shape[:axis], len(runs), *values.shape[axis + 1 :])

    def _run_means(self, table: Vector, runs: Runs, means: Vector, of_squares: bool) -> None:
        _run_means(np.require(table, requirements="W"), np.array(runs), means, of_squares)

    def mean_view(self, block: Vector, of_squares: bool = False) -> Vector:
        """Average a block over its views, to (slice, bin)."""
        return self.run_means(block, ((0, block.shape[1]),), 1, of_squares)[:, 0]

    def sort(self, values: Vector) -> Vector:
        """Sort along the last axis, with NaN last, and return the result. It may be in place."""
        values.sort()
        return values

    def median(self, values: Vector) -> Vector:
        """Return the median along the last axis, which it may sort. NaN counts as the greatest."""
        ranked, count = self.sort(values), values.shape[-1]
        middle = ranked[..., count // 2]
        return middle if count % 2 else (ranked[..., count // 2 - 1] + middle) / 2

    def dct(self, values: Vector, axis: int = -1) -> Vector:
        """Return the orthonormal cosine transform along an axis."""
        return scipy.fft.dct(values, norm="ortho", axis=axis)

    def idct(self, terms: Vector, length: int, axis: int = -1) -> Vector:
        """Invert `dct`, with the terms cut or padded to `length`."""
        return np.ascontiguousarray(scipy.fft.idct(terms, n=length, norm="ortho", axis=axis))

    def mixed_views(self, block: Vector, views: Vector, matrices: Vector, step: int) -> Vector:
        """Return `matrices[k] @ block[slice, views[k], ::step]`, as (slice, k, row, bin)."""
        return np.matmul(matrices, np.ascontiguousarray(block[..., ::step])[:, views])

    def dots(self, *pairs: tuple[Vector, Vector]) -> Routine[np.ndarray]:
        """Returns `rows @ vector` for each pair, end to end, summed in float64, on the host."""
        yield from ()
        blocks = [(_as_block(rows), vector) for rows, vector in pairs]
        products, place = np.empty(sum(len(rows) for rows, _ in blocks)), 0
        for rows, vector in blocks:
            place = _dots(rows, vector, products, place)
        return products

    def combine(self, *sums: Sum) -> Routine[None]:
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

    def together(self, function: Callable[..., Any], *arguments: Any) -> Routine[Any]:
        """Calls `function(arrays, *arguments)`, which is written for a block of slices.

        Arrays of either device get a first axis, along the block, and floats may become columns.
        Slices share a call only if all else is equal. The function returns an array or a list
        with an entry for each slice, and changes none of its arguments.
        """
        yield from ()
        given = (self.to_device(a)[None] if isinstance(a, np.ndarray) else a for a in arguments)
        return function(self, *given)[0]

    def fetch(self, vector: Vector) -> Routine[np.ndarray]:
        """Copies a small array to the host, with one wait for the whole batch."""
        yield from ()
        return vector

    def stack(self, vectors: Sequence[Vector]) -> Vector:
        """Stacks arrays of floats into a block, which may share their memory."""
        return vectors[0][None] if len(vectors) == 1 else np.stack(vectors)

    def empty(self, size: int) -> Vector:
        return self.xp.empty(size, dtype=self.dtype)

    def norms(self, *vectors: Vector) -> Routine[list[float]]:
        pairs = [(vector, vector) for vector in vectors]
        squares = (yield from self.dots(*pairs)) if pairs else ()
        return [math.sqrt(square) for square in squares]

    def norm(self, vector: Vector) -> Routine[float]:
        return (yield from self.norms(vector))[0]

    def add(self, total: Vector, *terms: tuple[float, Vector]) -> Routine[Vector]:
        """Adds each factor times its vector to `total`, in place."""
        yield from self.combine(Sum(total, [t[0] for t in terms], [t[1] for t in terms], True))
        return total

    def mix(self, *terms: tuple[float, Vector]) -> Routine[Vector]:
        """The sum of each factor times its vector."""
        total = self.empty(terms[0][1].size)
        yield from self.combine(Sum(total, [t[0] for t in terms], [t[1] for t in terms]))
        return total


HOST = Arrays()


def at_once(steps: Routine[Any]) -> Any:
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


@reordered
def _run_means(table: np.ndarray, runs: np.ndarray, means: np.ndarray, of_squares: bool) -> None:
    totals = np.empty(table.shape[2])
    for outer in range(len(table)):
        for run, (start, stop) in enumerate(runs):
            totals[:] = 0
            for place in range(start, stop):
                for inner in range(len(totals)):
                    value = np.float64(table[outer, place, inner])
                    totals[inner] += value * value if of_squares else value
            for inner in range(len(totals)):
                means[outer, run, inner] = totals[inner] / (stop - start)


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
