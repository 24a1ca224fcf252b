"""Arrays that stay in their files until a part of them is asked for."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
from numpy.typing import DTypeLike

from .._common.limits import memory_limit
from .._common.text import shape_text, size_text
from .._errors import SliceReconError, describe

Region = tuple[slice, ...]
T = TypeVar("T")

# No more than this is read at once, unless a single chunk or plane of the file is larger.
SLAB_BYTES = 96 * 2**20
# These lie far beyond any real scan, so a header that claims more is damaged.
LONGEST_AXIS = 1_000_000
MOST_BYTES = 2**44
# Deflate cannot shrink anything by more than this, nor can JPEG.
BEST_COMPRESSION = 1032


@contextmanager
def reading(what: object) -> Iterator[None]:
    """Turn whatever a library raises over a damaged file into one plain error."""
    try:
        yield
    except SliceReconError:
        raise
    except Exception as error:
        raise SliceReconError(f"cannot read {what}: {describe(error)}") from error


def check_shape(name: str, shape: Sequence[int], dtype: np.dtype) -> None:
    """Refuse an array that is empty, or beyond the limits."""
    if not all(shape):
        raise SliceReconError(f"{name} is empty: its shape is {shape_text(shape)}")
    if max(shape, default=0) > LONGEST_AXIS or math.prod(shape) * dtype.itemsize > MOST_BYTES:
        raise SliceReconError(
            f"{name} claims {shape_text(shape)} values; the limits are "
            f"{LONGEST_AXIS:,} along an axis and {size_text(MOST_BYTES)} in all"
        )


def check_claim(
    name: str, shape: Sequence[int], itemsize: float, size: int, is_compressed: bool = True
) -> None:
    """Refuse a header that claims more values than its file of `size` bytes can hold."""
    if math.prod(shape) * itemsize > size * (BEST_COMPRESSION if is_compressed else 1):
        raise SliceReconError(
            f"{name} is cut short or damaged: its header claims {shape_text(shape)} values, but "
            f"it has {size_text(size)}"
        )


@dataclass(frozen=True, eq=False)
class Stack:
    """A lazy array, which reads from its file only the region that is asked for.

    `chunks` is the shape of the blocks that lie together in the file. Unless the stack `seeks`, a
    part of a chunk costs as much to read as all of it.
    """

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    chunks: tuple[int, ...]
    fetch: Callable[[Region], np.ndarray]
    seeks: bool = False
    # A line for the user, if the values are not just those that the file stores.
    note: str = ""
    # The exposure time of each frame along the first axis, or one for all, if the file says.
    exposures: np.ndarray | None = None
    # Patterns of the files that hold the values, where the input's name alone does not tell.
    files: Callable[[], list[str]] = list
    # The share of the chunks that the file holds, where it may leave some unwritten.
    stored_share: Callable[[], float] = lambda: 1.0

    @classmethod
    def of(cls, name: str, array: Any, chunks: Sequence[int] | None = None) -> Stack:
        """Wrap anything that is indexed like a NumPy array. By default it is stored by plane."""
        shape = tuple(map(int, array.shape))
        chunks = chunks or (1, *shape[1:])[: len(shape)]
        return cls(name, shape, np.dtype(array.dtype), tuple(chunks), array.__getitem__)

    @classmethod
    def of_planes(
        cls, name: str, shape: Sequence[int], dtype: DTypeLike, plane: Callable[[int], np.ndarray]
    ) -> Stack:
        def fetch(region: Region) -> np.ndarray:
            block = np.empty(_sizes(shape, region), dtype)
            for place, index in enumerate(range(shape[0])[region[0]]):
                block[place] = plane(index)[region[1:]]
            return block

        return cls(name, tuple(shape), np.dtype(dtype), (1, *shape[1:]), fetch)

    @classmethod
    def of_file(cls, path: Path, offset: int, shape: Sequence[int], dtype: DTypeLike) -> Stack:
        """Wrap a file's raw values in C order. The file is open only while it is read."""
        span = (offset, path.stat().st_size)
        return cls.of_bytes(str(path), lambda: path.open("rb"), span, shape, dtype)

    @classmethod
    def of_bytes(
        cls,
        name: str,
        opened: Callable[[], AbstractContextManager[IO[bytes]]],
        span: tuple[int, int],
        shape: Sequence[int],
        dtype: DTypeLike,
    ) -> Stack:
        """Wrap raw values in C order, which must lie within the bytes `span` of a file."""
        kind = np.dtype(dtype)
        needed, found = math.prod(shape) * kind.itemsize, span[1] - span[0]
        if min(shape, default=0) < 0 or needed > found:
            raise SliceReconError(
                f"{name} is cut short or damaged: its header claims {shape_text(shape)} values, "
                f"{size_text(abs(needed))}, but {size_text(max(found, 0))} follow"
            )
        # Leading axes of length 1 would make the whole array a single plane.
        inner = [size for size in shape if size != 1]
        inner = [1] * (3 - len(inner)) + inner
        row_bytes = math.prod(inner[2:]) * kind.itemsize

        def fetch(region: Region) -> np.ndarray:
            planes, rows = range(inner[0])[region[0]], range(inner[1])[region[1]]
            block = np.empty(_sizes(inner, region), kind)
            with opened() as file:
                for place, plane in enumerate(planes):
                    file.seek(span[0] + (plane * inner[1] + rows.start) * row_bytes)
                    values = np.frombuffer(file.read(len(rows) * row_bytes), kind)
                    block[place] = values.reshape(len(rows), *inner[2:])[:, *region[2:]]
            return block

        chunks = (1, *inner[1:]) if inner[0] > 1 else (1, 1, inner[2])
        return cls(name, tuple(inner), kind, chunks, fetch, seeks=True).reshaped(tuple(shape))

    @classmethod
    def joined(cls, name: str, stacks: Sequence[Stack]) -> Stack:
        """Concatenate frames, and stacks of frames, of one size."""
        if len(stacks) == 1:
            return stacks[0]
        frame = stacks[0].shape[-2:]
        parts = [part if part.ndim == 3 else part.reshaped((1, *frame)) for part in stacks]
        starts = np.cumsum([0, *(part.shape[0] for part in parts)]).tolist()
        shape, dtype = (starts[-1], *frame), np.result_type(*{part.dtype for part in parts})

        def fetch(region: Region) -> np.ndarray:
            wanted, block = range(shape[0])[region[0]], np.empty(_sizes(shape, region), dtype)
            for part, start, stop in zip(parts, starts, starts[1:], strict=False):
                if (first := max(start, wanted.start)) < (last := min(stop, wanted.stop)):
                    values = part.read_region((slice(first - start, last - start), *region[1:]))
                    block[first - wanted.start : last - wanted.start] = values
            return block

        seeks = all(part.seeks for part in parts)
        times = [np.resize(p.exposures, p.shape[0]) for p in parts if p.exposures is not None]
        exposures = np.concatenate(times) if len(times) == len(parts) else None
        joined = cls(name, shape, dtype, (1, *frame), fetch, seeks, parts[0].note, exposures)
        return replace(joined, files=lambda: [file for part in parts for file in part.files()])

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def read(self, axis: int = 0, part: slice = slice(None)) -> np.ndarray:
        return self.read_region(tuple(part if k == axis else slice(None) for k in range(self.ndim)))

    def read_region(self, region: Region) -> np.ndarray:
        size = math.prod(_sizes(self.shape, region)) * self.dtype.itemsize
        if size > memory_limit() / 2:
            raise SliceReconError(
                f"{self.name} claims {shape_text(self.shape)} values, and {size_text(size)} of "
                "them do not fit in memory"
            )
        with reading(self.name):
            return np.asarray(self.fetch(region))

    def checked(self) -> Stack:
        """Return the stack, or raise unless it holds real numbers and is within the limits."""
        if self.dtype.kind not in "buif":
            raise SliceReconError(f"{self.name} holds {self.dtype} values; real numbers are needed")
        check_shape(self.name, self.shape, self.dtype)
        return self

    def transposed(self, order: Sequence[int]) -> Stack:
        def fetch(region: Region) -> np.ndarray:
            stored = tuple(region[place] for place in np.argsort(order))
            return np.asarray(self.fetch(stored)).transpose(order)

        shape, chunks = (
            tuple(sizes[axis] for axis in order) for sizes in (self.shape, self.chunks)
        )
        return replace(self, shape=shape, chunks=chunks, fetch=fetch)

    def reversed(self) -> Stack:
        """Reverse the order of the axes, to that in which Fortran and MATLAB count them."""
        return self.transposed(range(self.ndim)[::-1])

    def reshaped(self, shape: tuple[int, ...]) -> Stack:
        """Add or remove axes of length 1."""

        def moved(
            values: Sequence[T], source: Sequence[int], to: Sequence[int], one: T
        ) -> tuple[T, ...]:
            kept = iter([value for value, size in zip(values, source, strict=True) if size != 1])
            return tuple(one if size == 1 else next(kept) for size in to)

        def fetch(region: Region) -> np.ndarray:
            block = np.asarray(self.fetch(moved(region, shape, self.shape, slice(None))))
            return block.reshape(moved(block.shape, self.shape, shape, 1))

        chunks = moved(self.chunks, self.shape, shape, 1)
        return replace(self, shape=shape, chunks=chunks, fetch=fetch)

    def taken(self, indices: Sequence[int] | np.ndarray, axis: int = 0) -> Stack:
        """Select the planes at these rising indices."""
        indices = np.asarray(indices)

        def fetch(region: Region) -> np.ndarray:
            wanted = indices[region[axis]]
            blocks = []
            for run in np.split(wanted, np.flatnonzero(np.diff(wanted) != 1) + 1):
                part = slice(int(run[0]), int(run[-1]) + 1)
                blocks.append(self.fetch((*region[:axis], part, *region[axis + 1 :])))
            return np.concatenate(blocks, axis) if len(blocks) > 1 else blocks[0]

        shape = (*self.shape[:axis], len(indices), *self.shape[axis + 1 :])
        times = self.exposures
        if times is not None and axis == 0 and len(times) == self.shape[0]:
            times = times[indices]
        return replace(self, shape=shape, fetch=fetch, exposures=times)

    def mapped(self, function: Callable[[np.ndarray], np.ndarray], dtype: DTypeLike) -> Stack:
        def fetch(region: Region) -> np.ndarray:
            return function(np.asarray(self.fetch(region)))

        return replace(self, dtype=np.dtype(dtype), fetch=fetch)

    def least_slab(self, axis: int) -> int:
        """Count the bytes of the thinnest slab across `axis` that wastes no reading."""
        return self.nbytes // self.shape[axis] * min(self.chunks[axis], self.shape[axis])

    @property
    def storage_axis(self) -> int:
        """The axis across which the thinnest slabs can be read."""
        return min(range(self.ndim), key=self.least_slab)

    def slab_parts(self, axis: int) -> list[slice]:
        """Divide `axis` into slabs of bounded size that waste no reading."""
        thickness = self.chunks[axis] * max(1, SLAB_BYTES // self.least_slab(axis))
        length = self.shape[axis]
        return [slice(k, min(k + thickness, length)) for k in range(0, length, thickness)]

    def slabs(self, axis: int) -> Iterator[np.ndarray]:
        return (self.read(axis, part) for part in self.slab_parts(axis))


def stated_exposure(value: object) -> np.ndarray | None:
    """Convert a header's exposure time to a stack's form, or to None if it is no number."""
    try:
        return np.array([float(str(value))])
    except ValueError:
        return None


def _sizes(shape: Sequence[int], region: Region) -> list[int]:
    return [len(range(size)[part]) for size, part in zip(shape, region, strict=True)]
