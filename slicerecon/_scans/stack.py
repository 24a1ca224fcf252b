"""Arrays that stay in their files until a part of them is asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from .._errors import SliceReconError, describe
from .._text import shape_text, size_text

Region = tuple[slice, ...]

# No more than this is read at once, unless a single chunk or plane of the file is larger.
SLAB_BYTES = 96 * 2**20
LONGEST_AXIS = 1_000_000
MOST_BYTES = 2**44


@contextmanager
def reading(what: object) -> Iterator[None]:
    """Turn whatever a library raises over a damaged file into one plain error."""
    try:
        yield
    except SliceReconError:
        raise
    except Exception as error:
        raise SliceReconError(f"cannot read {what}: {describe(error)}") from error


@dataclass(frozen=True)
class Stack:
    """`chunks` is the shape of the least block that the file can give."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    fetch: Callable[[Region], Any]

    @classmethod
    def of(cls, name: str, array: Any, chunks: Sequence[int] | None = None) -> Stack:
        """Of anything that is indexed as NumPy's arrays are. By default, stored row by row."""
        shape = tuple(map(int, array.shape))
        chunks = chunks or (1, *shape[1:])[: len(shape)]
        return cls(name, shape, np.dtype(array.dtype), tuple(chunks), array.__getitem__)

    @classmethod
    def of_planes(
        cls, name: str, shape: Sequence[int], dtype: Any, plane: Callable[[int], np.ndarray]
    ) -> Stack:
        def fetch(region: Region) -> np.ndarray:
            sizes = [len(range(size)[part]) for size, part in zip(shape, region, strict=True)]
            block = np.empty(sizes, dtype)
            for place, index in enumerate(range(shape[0])[region[0]]):
                block[place] = plane(index)[region[1:]]
            return block

        return cls(name, tuple(shape), np.dtype(dtype), (1, *shape[1:]), fetch)

    @classmethod
    def of_bytes(
        cls, name: str, file: IO[bytes], span: tuple[int, int], shape: Sequence[int], dtype: Any
    ) -> Stack:
        """Of values in C order, which must lie within the bytes `span` of an open file."""
        dtype = np.dtype(dtype)
        needed, found = math.prod(shape) * dtype.itemsize, span[1] - span[0]
        if min(shape, default=0) < 0 or needed > found:
            raise SliceReconError(
                f"{name} is cut short or damaged: its header claims {shape_text(shape)} values, "
                f"{size_text(abs(needed))}, but {size_text(max(found, 0))} follow"
            )
        # Leading axes of length 1 would make the whole array a single plane.
        inner = [size for size in shape if size != 1] or [1]
        step = needed // max(inner[0], 1)

        def plane(index: int) -> np.ndarray:
            file.seek(span[0] + index * step)
            return np.frombuffer(file.read(step), dtype).reshape(inner[1:])

        return cls.of_planes(name, inner, dtype, plane).reshaped(tuple(shape))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self, axis: int = 0, part: slice = slice(None)) -> np.ndarray:
        region = tuple(part if own == axis else slice(None) for own in range(self.ndim))
        with reading(self.name):
            return np.asarray(self.fetch(region))

    def checked(self) -> Stack:
        """Itself, if it holds real numbers and is of a size that can be worked on."""
        if self.dtype.kind not in "buif":
            raise SliceReconError(f"{self.name} holds {self.dtype} values; real numbers are needed")
        if not all(self.shape):
            raise SliceReconError(f"{self.name} is empty: its shape is {shape_text(self.shape)}")
        if max(self.shape, default=0) > LONGEST_AXIS or self.nbytes > MOST_BYTES:
            raise SliceReconError(
                f"{self.name} claims {shape_text(self.shape)} values; the limits are "
                f"{LONGEST_AXIS:,} along an axis and {size_text(MOST_BYTES)} in all"
            )
        return self

    def transposed(self, order: Sequence[int]) -> Stack:
        def fetch(region: Region) -> np.ndarray:
            own = tuple(region[place] for place in np.argsort(order))
            return np.asarray(self.fetch(own)).transpose(order)

        shape, chunks = (
            tuple(sizes[axis] for axis in order) for sizes in (self.shape, self.chunks)
        )
        return replace(self, shape=shape, chunks=chunks, fetch=fetch)

    def reversed(self) -> Stack:
        """With the axes in the opposite order, as Fortran and MATLAB count them."""
        return self.transposed(range(self.ndim)[::-1])

    def reshaped(self, shape: tuple[int, ...]) -> Stack:
        """With axes of length 1 added or taken away."""

        def moved(values: Sequence[Any], source: Sequence[int], to: Sequence[int], one: Any) -> Any:
            kept = iter([value for value, size in zip(values, source, strict=True) if size != 1])
            return tuple(one if size == 1 else next(kept) for size in to)

        def fetch(region: Region) -> np.ndarray:
            block = np.asarray(self.fetch(moved(region, shape, self.shape, slice(None))))
            return block.reshape(moved(block.shape, self.shape, shape, 1))

        chunks = moved(self.chunks, self.shape, shape, 1)
        return replace(self, shape=shape, chunks=chunks, fetch=fetch)

    def taken(self, indices: Sequence[int] | np.ndarray, axis: int = 0) -> Stack:
        """Only the planes at these rising indices."""
        indices = np.asarray(indices)

        def fetch(region: Region) -> np.ndarray:
            wanted = indices[region[axis]]
            blocks = []
            for run in np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1):
                part = slice(int(run[0]), int(run[-1]) + 1)
                blocks.append(self.fetch((*region[:axis], part, *region[axis + 1 :])))
            return np.concatenate(blocks, axis) if len(blocks) > 1 else blocks[0]

        shape = (*self.shape[:axis], len(indices), *self.shape[axis + 1 :])
        return replace(self, shape=shape, fetch=fetch)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], dtype: Any) -> Stack:
        def fetch(region: Region) -> np.ndarray:
            return function(np.asarray(self.fetch(region)))

        return replace(self, dtype=np.dtype(dtype), fetch=fetch)

    def least_slab(self, axis: int) -> int:
        """The bytes of the thinnest slab across `axis` that wastes no reading."""
        return self.nbytes // self.shape[axis] * min(self.chunks[axis], self.shape[axis])

    @property
    def storage_axis(self) -> int:
        return min(range(self.ndim), key=self.least_slab)

    def slabs(self, axis: int) -> Iterator[np.ndarray]:
        """The whole array, in order along `axis`, in bounded pieces."""
        thickness = self.chunks[axis] * max(1, SLAB_BYTES // self.least_slab(axis))
        for first in range(0, self.shape[axis], thickness):
            yield self.read(axis, slice(first, min(first + thickness, self.shape[axis])))
