"""Vectors on a GPU, through CuPy. Their work is yielded, and done for a whole batch at once."""

import importlib
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .arrays import SHORT_LINE, Arrays, Runs, Sum
from .pair import Routine, Vector
from .transfers import Transfers

# A block of eight warps.
THREADS = 256
# A dot product is summed in so many parts. A fixed count fixes the order of the sum.
_PARTS = 8192
# The default's solve takes some 15 plans of cuFFT's for each size of batch.
_FFT_PLANS = 512
# In seconds. Each launch lets go of Python's lock, and would wait 5 ms for a busy thread.
_SWITCH_INTERVAL = 1e-4
# As in the kernel `mixed_views`.
_ROWS_A_THREAD = 8
_FLOAT = np.dtype(np.float32)
_VECTORS = Path(__file__).with_name("vectors.cu")


class CudaArrays(Arrays):
    """Vectors on the current CUDA device."""

    # Enough for 16 slices of 2048 bins and 2000 views.
    piece = 2**26

    def __init__(self) -> None:
        super().__init__(np.float32)
        self.xp = importlib.import_module("cupy")
        self.fft = importlib.import_module("cupyx.scipy.fft")
        self.ndimage = importlib.import_module("cupyx.scipy.ndimage")
        self._index = self.xp.cuda.runtime.getDevice()
        self.transfers = Transfers(self.xp)
        module = cache(lambda source: self.xp.RawModule(code=source.read_text(encoding="utf-8")))
        self._kernel = cache(lambda source, name: module(source).get_function(name))

    def launch(self, source: Path, name: str, grid: tuple[int, int], *arguments: Any) -> None:
        """Launches a kernel of `source`. `grid` counts the threads of one job, and the jobs."""
        # CuPy would pass Python's numbers as 64 bits.
        narrow = {int: np.int32, float: np.float32}
        arguments = tuple(narrow[type(a)](a) if type(a) in narrow else a for a in arguments)
        blocks = (math.ceil(grid[0] / THREADS), grid[1])
        self._kernel(source, name)(blocks, (THREADS,), arguments)

    def table(self, values: Any, dtype: Any) -> Vector:
        if isinstance(values, self.xp.ndarray):
            return self.xp.ascontiguousarray(values, dtype)
        return self.xp.asarray(np.ascontiguousarray(values, dtype))

    def addresses(self, vectors: Sequence[Vector]) -> Vector:
        """Uploads the vectors' addresses, by which one kernel reaches them all."""
        return self.table([_address(vector) for vector in vectors], np.int64)

    def to_host(self, vector: Vector) -> np.ndarray:
        return self.xp.asnumpy(vector)

    def all_to_host(self, *parts: Vector) -> list[np.ndarray]:
        return self._fetch([self.to_device(part) for part in parts])

    def upload(self, block: np.ndarray, look: Callable[[np.ndarray], object] = id) -> Vector:
        return self.transfers.upload(block, look)

    def mark(self) -> object:
        return self.transfers.mark()

    def download(self, planes: Sequence[Vector], mark: object) -> Iterator[Sequence[np.ndarray]]:
        block = self._as_a_block(planes)
        return self.transfers.download(planes if block is None else block, mark)

    def _run_means(self, table: Vector, runs: Runs, means: Vector, of_squares: bool) -> None:
        given = (table, _runs_table(self, runs), means, *table.shape, len(runs), int(of_squares))
        self.launch(_VECTORS, "run_means", (means.size, 1), *given)

    def sort(self, values: Vector) -> Vector:
        """CuPy would sort all lines as one, by their numbers too, and wait for the end."""
        values, length = self.to_device(values), values.shape[-1]
        if length > SHORT_LINE:
            return super().sort(values)
        lines, width = values.size // length, 2 ** (length - 1).bit_length()
        grid = (THREADS * math.ceil(lines * width / SHORT_LINE), 1)
        self.launch(_VECTORS, "sort_lines", grid, values, lines, length, width)
        return values

    def dct(self, values: Vector, axis: int = -1) -> Vector:
        """As Makhoul has it (IEEE Trans. ASSP 28, 1980), in a third of CuPy's launches."""
        values = self.to_device(values.swapaxes(axis, -1))
        length, lines = values.shape[-1], values.size // values.shape[-1]
        terms = self.xp.empty(values.shape, dtype=self.dtype)
        self.launch(_VECTORS, "reorder", (values.size, 1), values, terms, lines, length, 0)
        spectra = self.xp.ascontiguousarray(self.fft.rfft(terms))
        self.launch(_VECTORS, "to_cosines", (terms.size, 1), spectra, terms, lines, length)
        return terms.swapaxes(axis, -1)

    def idct(self, terms: Vector, length: int, axis: int = -1) -> Vector:
        terms = self.to_device(terms.swapaxes(axis, -1))
        *others, known = terms.shape
        lines = terms.size // known
        spectra = self.xp.empty((*others, length // 2 + 1), dtype=np.complex64)
        given = (terms, spectra, lines, known, length)
        self.launch(_VECTORS, "from_cosines", (spectra.size, 1), *given)
        mixed = self.to_device(self.fft.irfft(spectra, n=length, norm="forward", overwrite_x=True))
        values = self.xp.empty(mixed.shape, dtype=self.dtype)
        self.launch(_VECTORS, "reorder", (values.size, 1), mixed, values, lines, length, 1)
        return self.to_device(values.swapaxes(axis, -1))

    def mixed_views(self, block: Vector, views: Vector, matrices: Vector, step: int) -> Vector:
        """cuBLAS would choose its order of summing by the size of the block."""
        count, bins = len(block), math.ceil(block.shape[2] / step)
        mixed = self.xp.empty((count, *matrices.shape[:2], bins), dtype=self.dtype)
        given = (self.to_device(block), views, matrices, mixed, *block.shape[1:], *matrices.shape)
        threads = len(matrices) * math.ceil(matrices.shape[1] / _ROWS_A_THREAD) * bins
        self.launch(_VECTORS, "mixed_views", (threads, count), *given, step)
        return mixed

    def take_this_thread(self) -> None:
        """Let this thread launch kernels, and keep a job's FFT plans in an eighth of the GPU."""
        # CUDA's current device, and CuPy's plans, belong to the thread.
        self.xp.cuda.Device(self._index).use()
        plans = self.xp.fft.config.get_plan_cache()
        sys.setswitchinterval(_SWITCH_INTERVAL)
        plans.set_size(_FFT_PLANS)
        plans.set_memsize(self.total_bytes() // 8)

    def release(self) -> None:
        super().release()
        self.xp.fft.config.get_plan_cache().clear()
        self.xp.get_default_memory_pool().free_all_blocks()

    def free_bytes(self) -> int:
        """The driver takes what CuPy's pool keeps for reuse to be in use."""
        pooled = self.xp.get_default_memory_pool().free_bytes()
        return int(self.xp.cuda.runtime.memGetInfo()[0] + pooled)

    def total_bytes(self) -> int:
        return int(self.xp.cuda.runtime.memGetInfo()[1])

    def used_bytes(self) -> int:
        return int(self.xp.get_default_memory_pool().used_bytes())

    def dots(self, *pairs: tuple[Vector, Vector]) -> Routine[np.ndarray]:
        return (yield Waiting(self._dots), pairs)

    def combine(self, *sums: Sum) -> Routine[None]:
        yield self._combine, sums

    def together(self, function: Callable[..., Any], *arguments: Any) -> Routine[Any]:
        return (yield _Stacked(self, function, tuple(map(self._kind, arguments))), arguments)

    def _kind(self, argument: Any) -> Any:
        if isinstance(argument, self.xp.ndarray | np.ndarray):
            return _Array(argument.shape, isinstance(argument, np.ndarray))
        return float if isinstance(argument, float) else argument

    def fetch(self, vector: Vector) -> Routine[np.ndarray]:
        return (yield Waiting(self._fetch), vector)

    def stack(self, vectors: Sequence[Vector]) -> Vector:
        if (stack := self._as_a_block(vectors)) is None:
            stack = self.xp.empty((len(vectors), *vectors[0].shape), dtype=self.dtype)
            self._combine([[Sum(stack[k], [1.0], [vector]) for k, vector in enumerate(vectors)]])
        return stack

    def _as_a_block(self, vectors: Sequence[Vector]) -> Vector | None:
        """Return the block whose slices these are in turn, if there is one."""
        first, size, places = vectors[0], vectors[0].size, list(map(_address, vectors))
        shape, whole = (len(vectors), *first.shape), first if first.base is None else first.base
        is_in_turn = places == list(range(places[0], places[0] + 4 * size * len(places), 4 * size))
        if is_in_turn and whole.dtype == self.dtype and whole.flags.c_contiguous:
            start = (places[0] - _address(whole)) // 4
            if start + size * len(vectors) <= whole.size:
                return whole.reshape(-1)[start : start + size * len(vectors)].reshape(shape)
        return None

    def _combine(self, batch: Sequence[Sequence[Sum]]) -> list[None]:
        sums = [one for sums in batch for one in sums]
        jobs: list[int] = []
        terms: list[int] = []
        for total, weights, blocks, adds in sums:
            rows = [
                row
                for block in ([total] if adds else []) + [*blocks]
                for row in _rows(block, total.size)
            ]
            bits = (
                np.array(([1.0] if adds else []) + [*weights], np.float32).view(np.int32).tolist()
            )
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
        blocks = math.ceil(min(max(job[2] for job in jobs), _PARTS) / THREADS)
        table, sums = self.table(jobs, np.int64), self.xp.empty((len(jobs), blocks), dtype="d")
        self.launch(_VECTORS, "dots", (THREADS * sums.size, 1), table, sums, blocks, _PARTS)
        # In turn, so that the zeros of a job that is shorter than others change nothing.
        totals = self.to_host(sums).cumsum(axis=1)[:, -1]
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


@lru_cache(maxsize=64)
def _runs_table(arrays: CudaArrays, runs: Runs) -> Vector:
    return arrays.table(runs, np.int32)


class _Array(NamedTuple):
    shape: tuple[int, ...]
    is_on_host: bool


@dataclass(frozen=True)
class _Stacked:
    arrays: CudaArrays
    function: Callable[..., Any]
    # What slices must agree in, to be stacked.
    kinds: tuple[Any, ...]

    def __call__(self, batch: Sequence[Sequence[Any]]) -> list[Any]:
        columns = zip(*batch, strict=True)
        result = self.function(self.arrays, *map(self._stacked, self.kinds, columns))
        if isinstance(result, list):
            return result
        result = self.arrays.xp.ascontiguousarray(result)
        return [result[index] for index in range(len(batch))]

    def _stacked(self, kind: Any, column: Sequence[Any]) -> Any:
        if kind is float:
            return self.arrays.to_device(np.array(column)[:, None])
        if not isinstance(kind, _Array):
            return kind
        return self.arrays.to_device(column) if kind.is_on_host else self.arrays.stack(column)


def _address(vector: Vector) -> int:
    # The kernels check nothing.
    if vector.dtype != _FLOAT or not vector.flags.c_contiguous:
        raise TypeError("a kernel needs contiguous float32 values")
    return int(vector.data.ptr)


def _rows(block: Vector, length: int) -> range:
    """Returns the address of each row of a block."""
    first = _address(block)
    return range(first, first + 4 * block.size, 4 * length)
