"""Growing sets of vectors, which stay on their device."""

from collections.abc import Iterator

import numpy as np

from ..._projectors.arrays import Arrays
from ..._projectors.pair import Vector

# Memory is taken this many vectors at a time, so a short solve never pays for the step limit.
BLOCK = 4


class Basis:
    def __init__(self, arrays: Arrays) -> None:
        self._arrays = arrays
        self._blocks: list[Vector] = []
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int) -> Vector:
        block, row = divmod(range(self._count)[index], BLOCK)
        return self._blocks[block][row]

    def append(self, vector: Vector, factor: float = 1.0) -> None:
        xp = self._arrays.xp
        if self._count % BLOCK == 0:
            self._blocks.append(xp.empty((BLOCK, vector.size), dtype=self._arrays.dtype))
        self._count += 1
        xp.multiply(vector, float(factor), out=self[-1])

    def dots(self, vector: Vector) -> np.ndarray:
        """Q^T vector"""
        parts = [self._arrays.dots(rows, vector) for _, rows in self._filled(self._count)]
        return np.concatenate([np.empty(0), *parts])

    def add_to(self, total: Vector, weights: np.ndarray) -> Vector:
        """total += Q weights, over as many vectors as there are weights."""
        for first, rows in self._filled(len(weights)):
            self._arrays.accumulate(total, weights[first : first + BLOCK], rows)
        return total

    def combine(self, weights: np.ndarray) -> Vector:
        return self.add_to(self._arrays.xp.zeros_like(self[0]), weights)

    def orthogonalise(self, vector: Vector) -> tuple[np.ndarray, float]:
        """Take the basis out of `vector`, in place. Returns the amounts taken and the norm left."""
        taken, norm = np.zeros(self._count), self._arrays.norm(vector)
        negligible = 100 * float(np.finfo(self._arrays.dtype).eps)
        for _ in range(3):
            overlaps = self.dots(vector)
            if np.abs(overlaps).max(initial=0) <= negligible * norm:
                break
            self.add_to(vector, -overlaps)
            taken += overlaps
            before, norm = norm, self._arrays.norm(vector)
            # One pass is enough unless it cancelled most of the vector.
            if norm > 0.1 * before:
                break
        return taken, norm

    def _filled(self, count: int) -> Iterator[tuple[int, Vector]]:
        for first in range(0, count, BLOCK):
            yield first, self._blocks[first // BLOCK][: count - first]


class Fit:
    """The distance `|target - D u|` for any u, from the Gram matrix of the directions D."""

    def __init__(self, arrays: Arrays, target: Vector) -> None:
        self._arrays, self._target = arrays, target
        self._directions = Basis(arrays)
        self._energy = arrays.dot(target, target)
        self._gram, self._overlaps = np.empty((0, 0)), np.empty(0)

    def append(self, direction: Vector) -> None:
        self._directions.append(direction)
        gram = np.empty((len(self._directions),) * 2)
        gram[:-1, :-1] = self._gram
        gram[-1] = gram[:, -1] = self._directions.dots(direction)
        self._gram = gram
        self._overlaps = np.append(self._overlaps, self._arrays.dot(direction, self._target))

    def distance(self, u: np.ndarray) -> np.ndarray:
        """For one u, or for each row of a matrix of them."""
        squared = self._energy + np.sum((u @ self._gram - 2 * self._overlaps) * u, axis=-1)
        return np.sqrt(np.maximum(squared, 0))

    def difference(self, u: np.ndarray) -> Vector:
        return self._directions.add_to(self._target.copy(), -u)
