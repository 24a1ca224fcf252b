"""Vectors on a GPU, through CuPy. Their work is yielded, and done for a whole batch at once."""

import importlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Arrays, Sum
from .pair import Steps, Vector

# A block of eight warps.
_THREADS = 256
# A dot product is summed in so many parts, which are folded to a few for the host. Fixed counts
# fix the order of the sums.
_PARTS, _FEW_PARTS = 8192, 32
# Dot products in one launch. Their partial sums take 64 MB.
_MOST_DOTS = 1024
# Values in a transfer from which the host's copy takes longer than the wait for the device.
LEAST_PINNED = 2**18
_VECTORS = Path(__file__).with_name("vectors.cu")


class CudaArrays(Arrays):
    """Vectors on the current CUDA device."""

    def __init__(self) -> None:
        super().__init__(np.float32)
        self.xp = importlib.import_module("cupy")
        self.fft = importlib.import_module("cupyx.scipy.fft")
        self.ndimage = importlib.import_module("cupyx.scipy.ndimage")
        self._modules: dict[Path, Any] = {}
        # Tables that many pairs share, with the latest last.
        self.kept: dict[Any, Any] = {}

    def launch(self, source: Path, name: str, grid: tuple[int, int], *arguments: Any) -> None:
        """Launches a kernel of `source`. `grid` counts the threads of one job, and the jobs."""
        if source not in self._modules:
            self._modules[source] = self.xp.RawModule(code=source.read_text(encoding="utf-8"))
        # CuPy would pass Python's numbers as 64 bits.
        narrow = {int: np.int32, float: np.float32}
        arguments = tuple(narrow[type(a)](a) if type(a) in narrow else a for a in arguments)
        blocks = (math.ceil(grid[0] / _THREADS), grid[1])
        self._modules[source].get_function(name)(blocks, (_THREADS,), arguments)

    def to_device(self, values: np.ndarray) -> Vector:
        return self.table(values, self.dtype)

    def table(self, values: Any, dtype: Any) -> Vector:
        return self.xp.asarray(np.ascontiguousarray(values, dtype))

    def addresses(self, vectors: Sequence[Vector]) -> Vector:
        """Uploads the vectors' addresses, by which one kernel reaches them all."""
        return self.table([_address(vector) for vector in vectors], np.int64)

    def to_host(self, vector: Vector) -> np.ndarray:
        if vector.size < LEAST_PINNED:
            return self.xp.asnumpy(vector)
        return self.xp.asnumpy(vector, out=self._page_locked(vector.shape, vector.dtype))

    def pinned(self, values: np.ndarray) -> np.ndarray:
        """The values in host memory from which the device can take them by itself."""
        if values.size < LEAST_PINNED:
            return values
        (copy := self._page_locked(values.shape, values.dtype))[...] = values
        return copy

    def reserve_downloads(self, count: int, size: int) -> None:
        """Locking pages is slow, so CuPy's pool gets those for `count` vectors in advance."""
        held = [
            self._page_locked((size,), self.dtype) for _ in range(count * (size >= LEAST_PINNED))
        ]
        held.clear()

    def _page_locked(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        size = math.prod(shape)
        try:
            memory = self.xp.cuda.alloc_pinned_memory(size * dtype.itemsize)
        except (RuntimeError, MemoryError):
            # The system may allow only so many locked pages.
            return np.empty(shape, dtype)
        return np.frombuffer(memory, dtype, size).reshape(shape)

    def run_sums(self, table: Vector, starts: np.ndarray, axis: int) -> Vector:
        rows, columns = table.shape
        outer, length, inner = (rows, columns, 1) if axis else (1, rows, columns)
        edges, runs = self.table([*starts, length], np.int32), len(starts)
        sums = self.xp.empty((rows, runs) if axis else (runs, columns), dtype=self.dtype)
        given = (self.xp.ascontiguousarray(table), edges, sums, length, runs, inner)
        self.launch(_VECTORS, "run_sums", (runs * inner, outer), *given)
        return sums

    def release(self) -> None:
        self.kept.clear()
        self.drop_fft_plans()
        self.xp.get_default_memory_pool().free_all_blocks()

    def drop_fft_plans(self) -> None:
        """Those of this thread, with their work areas. No other thread can reach them."""
        self.xp.fft.config.get_plan_cache().clear()

    def free_bytes(self) -> int:
        """The driver takes what CuPy's pool keeps for reuse to be in use."""
        pooled = self.xp.get_default_memory_pool().free_bytes()
        return int(self.xp.cuda.runtime.memGetInfo()[0] + pooled)

    def total_bytes(self) -> int:
        return int(self.xp.cuda.runtime.memGetInfo()[1])

    def used_bytes(self) -> int:
        return int(self.xp.get_default_memory_pool().used_bytes())

    def dots(self, *pairs: tuple[Vector, Vector]) -> Steps[np.ndarray]:
        return (yield Waiting(self._dots), pairs)

    def combine(self, *sums: Sum) -> Steps[None]:
        yield self._combine, sums

    def together(self, function: Callable[..., Vector], *arguments: Any) -> Steps[Vector]:
        return (yield _Stacked(self, function, tuple(map(_kind, arguments))), arguments)

    def fetch(self, vector: Vector) -> Steps[np.ndarray]:
        return (yield Waiting(self._fetch), vector)

    def stacks(self, *columns: Sequence[Vector]) -> list[Vector]:
        """Stacks the arrays of each of `columns`, all in one launch."""
        stacks = [self.xp.empty((len(c), *c[0].shape), dtype=self.dtype) for c in columns]
        copies = [
            Sum(stack[index], [1.0], [vector])
            for stack, column in zip(stacks, columns, strict=True)
            for index, vector in enumerate(column)
        ]
        self._combine([copies])
        return stacks

    def _combine(self, batch: Sequence[Sequence[Sum]]) -> list[None]:
        sums = [one for sums in batch for one in sums]
        jobs: list[int] = []
        terms: list[int] = []
        for total, weights, blocks, adds in sums:
            rows = [row for block in [total] * adds + [*blocks] for row in _rows(block, total.size)]
            bits = np.array([1.0] * adds + [*weights], np.float32).view(np.int32).tolist()
            first = 4 * len(sums) + len(terms)
            jobs += [_address(total), total.size, first, first + 2 * len(rows)]
            terms += [word for term in zip(rows, bits, strict=True) for word in term]
        grid = (max(one.total.size for one in sums), len(sums))
        self.launch(_VECTORS, "combine", grid, self.table(jobs + terms, np.int64))
        return [None] * len(batch)

    def _dots(self, batch: Sequence[Sequence[tuple[Vector, Vector]]]) -> list[np.ndarray]:
        asked = [
            [(row, _address(v), v.size) for rows, v in pairs for row in _rows(rows, v.size)]
            for pairs in batch
        ]
        jobs = [job for jobs in asked for job in jobs]
        table, few = self.table(jobs, np.int64), self.xp.empty((len(jobs), _FEW_PARTS), dtype="d")
        partial = self.xp.empty((min(len(jobs), _MOST_DOTS), _PARTS), dtype="d")
        for first in range(0, len(jobs), _MOST_DOTS):
            count = min(len(jobs) - first, _MOST_DOTS)
            self.launch(_VECTORS, "partial_dots", (_PARTS, count), table[first:], partial, _PARTS)
            folding = (partial, few[first:], _PARTS, _FEW_PARTS)
            self.launch(_VECTORS, "fold_dots", (_FEW_PARTS, count), *folding)
        totals = self.to_host(few).sum(axis=1)
        return np.split(totals, np.cumsum([len(jobs) for jobs in asked])[:-1])

    def _fetch(self, batch: Sequence[Vector]) -> list[np.ndarray]:
        edges = np.cumsum([0, *(vector.size for vector in batch)]).tolist()
        joined = self.empty(edges[-1])
        parts = list(zip(batch, edges[:-1], edges[1:], strict=True))
        self._combine([[Sum(joined[start:end], [1.0], [vector]) for vector, start, end in parts]])
        values = self.to_host(joined)
        return [values[start:end].reshape(vector.shape) for vector, start, end in parts]


@dataclass(frozen=True)
class Waiting:
    """An operation in which the host waits for the device, and which is best put off."""

    operation: Callable[[Sequence[Any]], Sequence[Any]]

    def __call__(self, batch: Sequence[Any]) -> Sequence[Any]:
        return self.operation(batch)


@dataclass(frozen=True)
class _Stacked:
    arrays: CudaArrays
    function: Callable[..., Vector]
    # What slices must agree in, to be stacked.
    kinds: tuple[Any, ...]

    def __call__(self, batch: Sequence[Sequence[Any]]) -> list[Vector]:
        columns = list(zip(*batch, strict=True))
        stacks = iter(self.arrays.stacks(*(c for c in columns if _is_array(c[0]))))

        def stacked(column: Sequence[Any]) -> Any:
            if isinstance(column[0], float):
                return self.arrays.to_device(np.array(column)[:, None])
            return next(stacks) if _is_array(column[0]) else column[0]

        result = self.arrays.xp.ascontiguousarray(
            self.function(self.arrays, *map(stacked, columns))
        )
        return [result[index] for index in range(len(batch))]


def _is_array(argument: Any) -> bool:
    return not isinstance(argument, int | float | tuple)


def _kind(argument: Any) -> Any:
    if _is_array(argument):
        return argument.shape
    return float if isinstance(argument, float) else argument


def _address(vector: Vector) -> int:
    # The kernels check nothing.
    if vector.dtype != np.float32 or not vector.flags.c_contiguous:
        raise TypeError("a kernel needs contiguous float32 values")
    return int(vector.data.ptr)


def _rows(block: Vector, length: int) -> range:
    """Returns the address of each row of a block."""
    first = _address(block)
    return range(first, first + 4 * block.size, 4 * length)
