"""How much memory a batch takes, and the batches that fit. docs/clusters.md gives the formula."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from dask.utils import parse_bytes

from .._common.text import size_text
from .._errors import SliceReconError
from .._geometry import Geometry
from .._projectors.fourier.pair import table_floats, working_floats
from .._projectors.joseph.cpu import lanes_for
from .._projectors.joseph.cuda import LANES
from .._projectors.transfers import BUFFER_BYTES, BUFFERS
from .._settings import FBP
from .._solvers.algorithm import Algorithm
from .._solvers.coupling import RUN
from .._solvers.krylov.basis import BLOCK
from .._solvers.krylov.wiener_steps import MOST_WIENER_STEPS
from .._solvers.solver import RESTART_LENGTH

# The interpreter and its libraries.
BASE_BYTES = 400 * 10**6
# A batch's share of the rest, which leaves some for the allocator's waste.
_USABLE = 0.85
# The fewest steps between restarts. Each restart drops the Krylov space, and slows convergence.
_SHALLOWEST = 10
# A wide batch is worth trying if most slices will end within this many steps.
_TYPICAL_STEPS = 32
# In sinograms: a copy, then the padded views, their spectra and cuFFT's work area.
_FILTER_ROOM = 8
# The threads that write a GPU's images. On an H100 with 16 cores, more gained nothing.
WRITERS = 8


class NoRoomError(SliceReconError):
    """Even one slice alone does not fit in memory."""


class BatchSize(NamedTuple):
    """`width` slices at a time, each with room for `depth` steps."""

    width: int
    depth: int


@dataclass(frozen=True)
class MemoryNeeds:
    """What decides the memory that one kind of solve takes."""

    geometry: Geometry
    # Those that share one solve.
    choices: Sequence[Algorithm]
    has_truth: bool
    is_fourier: bool = False
    on_gpu: bool = False
    # The larger grid of a truncated slice, where one may turn up. Only advice allows for it.
    widened: Geometry | None = None
    # The bytes that reading a block of a raw input takes.
    reading: int = 0

    @property
    def steps(self) -> int:
        """The most steps that a slice may take before it must restart anyway."""
        first = self.choices[0]
        if first.is_split or first.method == FBP:
            return 1
        most = (
            MOST_WIENER_STEPS if all(c.param == "wiener" for c in self.choices) else RESTART_LENGTH
        )
        return min(first.max_iter, most)

    @property
    def _pair_floats(self) -> int:
        return working_floats(self.geometry, self.on_gpu)

    def host_bytes(self, slices: int) -> int:
        """Return what a GPU's worker needs of the host's memory, for blocks of so many slices."""
        image = 4 * math.prod(self.geometry.shape)
        sinogram = 4 * self.geometry.views * self.geometry.bins
        locked = max(
            min(BUFFER_BYTES, 4 * slices * max(image * len(self.choices), sinogram)), image
        )
        # A scan store's sinograms are held as they are read, and as one block.
        read = (self.reading or 2 * slices * sinogram) + slices * image * self.has_truth
        # A writer may hold an image twice more: compressed, and in aligned pages.
        return BUFFERS * (locked + read) + WRITERS * 2 * image

    def bytes(self, size: BatchSize) -> int:
        """Return the peak memory of a batch, for `n` pixels and `m` measurements a slice."""
        first = self.choices[0]
        n, m = math.prod(self.geometry.shape), self.geometry.views * self.geometry.bins
        truth = n * self.has_truth
        if first.method == FBP:
            a_slice = n + 2 * m
        elif first.is_split:
            # The images and sinograms that ADMM holds at its peak. The tests trace them.
            a_slice = (10 + 2 * (first.prior != "tikhonov") + 4 * first.method.startswith("ba")) * n
            a_slice += n * (first.support is not None)
            a_slice += (9 if first.method.endswith("gkb") else 8) * m
        else:
            keeps_data = any(c.stop == "ncp" or c.weights != "none" for c in self.choices)
            a_step = n + m if first.method.startswith("ba") else m + m * keeps_data
            a_step += n * (first.method.startswith("ab") and first.needs_images)
            a_slice = BLOCK * math.ceil(size.depth / BLOCK) * (a_step + truth) + 2 * n + 4 * m
        a_slice += 2 * truth + n * len(self.choices)
        a_slice += 2 * m * bool(first.coupling)
        if self.on_gpu:
            # The whole batch goes through a projection or a filter at once.
            a_slice += (self._pair_floats if self.is_fourier else 2 * (n + m)) + _FILTER_ROOM * m
            tables = table_floats(self.geometry) if self.is_fourier else LANES * (n + m)
            return 4 * (size.width * a_slice + tables)
        pair = self._pair_floats if self.is_fourier else lanes_for(size.width) * (n + m)
        return (
            4 * (size.width * a_slice + pair + (4 + RUN * bool(first.coupling)) * m) + self.reading
        )


def usable_bytes(limit: float) -> float:
    """Return the bytes that a batch may take of a worker process's memory limit."""
    return _USABLE * (limit - BASE_BYTES)


def plan_batches(needs: MemoryNeeds, room: float, widest: int) -> list[BatchSize]:
    """List the batch sizes to try in turn. A slice that outgrows one starts over in the next.

    So memory changes no image, unless even one slice alone has too little and must restart.
    """
    sizes: list[BatchSize] = []
    # On the CPU, the Fourier pair takes a slice at a time.
    widest = 1 if needs.is_fourier and not needs.on_gpu else widest
    certain = all(choice.stop == "none" for choice in needs.choices)
    for width in (widest, *(width for width in (16, 8, 4, 1) if width < widest)):
        fitting = (d for d in range(needs.steps, 0, -1) if needs.bytes(BatchSize(width, d)) <= room)
        depth = next(fitting, 0)
        if depth == needs.steps or (width == 1 and depth >= _SHALLOWEST):
            return [*sizes, BatchSize(width, depth)]
        if not certain and depth >= max([_TYPICAL_STEPS, *(2 * size.depth for size in sizes)]):
            sizes.append(BatchSize(width, depth))
    raise _no_room(needs, room)


def check_host(needs: MemoryNeeds, slices: int, room: float) -> None:
    """Refuse a GPU's worker that has too little of the host's memory for its blocks."""
    if (need := needs.host_bytes(slices)) > room:
        raise NoRoomError(
            f"reading and writing beside a GPU needs {size_text(need)} of the host's memory, but a "
            f"worker has {size_text(max(room, 0))} to spare; {_advice(need)}"
        )


def _advice(need: float) -> str:
    limit = math.ceil((need / _USABLE + BASE_BYTES) / 1e8) / 10
    return f"give --memory-limit {limit}GB or more, or use fewer workers"


def _no_room(needs: MemoryNeeds, room: float) -> NoRoomError:
    """Word a refusal, with a limit that suffices on the widened grid too."""
    smallest = BatchSize(1, min(needs.steps, _SHALLOWEST))
    least = needs.bytes(smallest)
    most = replace(needs, geometry=needs.widened or needs.geometry).bytes(smallest)
    if_wider = (
        f" ({size_text(most)} if the object is wider than the detector)" if most > least else ""
    )
    rows, columns = needs.geometry.shape
    return NoRoomError(
        f"one slice of {rows} x {columns} pixels and {needs.geometry.views} views needs "
        f"{size_text(least)} of memory{if_wider}, but a worker has {size_text(max(room, 0))} to "
        f"spare; {_advice(most)}"
    )


def is_out_of_memory(error: Exception) -> bool:
    """Whether an error means a lack of memory, in the words of Python, CuPy, cuFFT or CUDA."""
    names: tuple[str, ...] = (
        "CUFFT_ALLOC_FAILED",
        "STATUS_ALLOC_FAILED",
        "ErrorMemoryAllocation",
        "OUT_OF_MEMORY",
    )
    # cuFFT gives the first when it cannot allocate while it plans, and CuPy the second when a plan
    # outgrows its cache.
    names += ("CUFFT_INTERNAL_ERROR", "plan memsize is too large")
    return isinstance(error, MemoryError) or any(name in str(error) for name in names)


def parse_limit(given: Any) -> int:
    """Return `--memory-limit` in bytes. Under 1 MB, the unit must have been forgotten."""
    try:
        limit = int(parse_bytes(given))
    except (ValueError, TypeError, AttributeError, OverflowError):
        limit = 0
    if limit < 10**6:
        raise SliceReconError(
            f"--memory-limit is {given!r} but must be a size with a unit, such as 8GB"
        )
    return limit
