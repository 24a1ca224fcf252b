"""Growing sets of vectors, which stay on their device."""

import numpy as np

from ..._projectors.arrays import Arrays, Sum
from ..._projectors.pair import Routine, Vector

# Memory is taken this many vectors at a time, so a short solve never pays for the step limit.
BLOCK = 4


class Basis:
    """A growing list of vectors of one size, held in blocks."""

    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
        self._blocks: list[Vector] = []
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Vector:
        block, row = divmod(range(self._count)[index], BLOCK)
        return self._blocks[block][row]

    def append(self, vector: Vector, factor: float = 1.0) -> Routine[None]:
        return self._arrays.combine(self.make_room(vector, factor))

    def make_room(self, vector: Vector, factor: float = 1.0) -> Sum:
        """Adds a place for `factor * vector`, and returns the sum that will fill it."""
        if self._count % BLOCK == 0:
            self._blocks.append(self._arrays.empty(BLOCK * vector.size).reshape(BLOCK, -1))
        self._count += 1
        return Sum(self[-1], [factor], [vector])

    def blocks(self, count: int | None = None) -> list[Vector]:
        """Returns the first `count` vectors, or all, as blocks of rows."""
        whole, rest = divmod(self._count if count is None else count, BLOCK)
        return self._blocks[:whole] + ([self._blocks[whole][:rest]] if rest else [])

    def combine(self, weights: np.ndarray) -> Routine[Vector]:
        """Returns Q weights, over as many vectors as there are weights."""
        total = self._arrays.empty(self[0].size)
        yield from self._arrays.combine(Sum(total, weights, self.blocks(len(weights))))
        return total

    def orthogonalise(self, vector: Vector) -> Routine[tuple[np.ndarray, float]]:
        """Orthogonalises `vector` against the basis in place, by repeated Gram-Schmidt.

        Returns the coefficients that were taken out, and the norm that is left.
        """
        arrays, blocks, taken = self._arrays, self.blocks(), np.zeros(self._count)
        negligible = 100 * float(np.finfo(arrays.dtype).eps)
        for _ in range(3):
            products = yield from arrays.dots(*((rows, vector) for rows in (*blocks, vector)))
            overlaps, norm = products[:-1], float(np.sqrt(products[-1]))
            if np.abs(overlaps).max(initial=0) <= negligible * norm:
                break
            yield from arrays.combine(Sum(vector, -overlaps, blocks, adds=True))
            taken += overlaps
            before, norm = norm, (yield from arrays.norm(vector))
            # One pass is enough unless it cancelled most of the vector.
            if norm > 0.1 * before:
                break
        return taken, norm


class GramDistance:
    """The distance `|target - D u|` for any u, from the Gram matrix of the directions D."""

    def __init__(self, arrays: Arrays, target: Vector) -> None:
        self._arrays, self._target = arrays, target
        self._directions = Basis(arrays)
        self._energy = 0.0
        self._gram, self._overlaps = np.empty((0, 0)), np.empty(0)

    def distance(self, u: np.ndarray) -> np.ndarray:
        """Returns the distance for one u, or for each row of a matrix of them."""
        squared = self._energy + np.sum((u @ self._gram - 2 * self._overlaps) * u, axis=-1)
        return np.sqrt(np.maximum(squared, 0))

    def difference(self, u: np.ndarray) -> Routine[Vector]:
        """Returns the vector `target - D u`."""
        total, rows = self._arrays.empty(self._target.size), self._directions.blocks(len(u))
        yield from self._arrays.combine(Sum(total, [1, *-u], [self._target, *rows]))
        return total

    @staticmethod
    def extend(arrays: Arrays, news: list[tuple["GramDistance", Vector]]) -> Routine[None]:
        """Give each fit its new direction. A device is waited for once."""
        if not news:
            return
        yield from arrays.combine(*(fit._directions.make_room(new) for fit, new in news))
        pairs = []
        for fit, direction in news:
            pairs += [(rows, direction) for rows in (*fit._directions.blocks(), fit._target)]
            if len(fit._directions) == 1:
                pairs.append((fit._target, fit._target))
        products = yield from arrays.dots(*pairs)
        for fit, _ in news:
            products = fit._take(products)

    def _take(self, products: np.ndarray) -> np.ndarray:
        """Extends the Gram matrix by the first products, and returns those of other fits."""
        count = len(self._directions)
        gram = np.empty((count, count))
        gram[:-1, :-1] = self._gram
        gram[-1] = gram[:, -1] = products[:count]
        self._gram, self._overlaps = gram, np.append(self._overlaps, products[count])
        if count == 1:
            self._energy = products[2]
        return products[count + 1 + (count == 1) :]
