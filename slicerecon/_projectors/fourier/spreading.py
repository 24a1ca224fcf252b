"""The weights with which a GPU spreads the views' spectra onto the grid, as a sparse matrix.

It has a row for each cell of the grid, and serves every centre. Rows near the spectrum's origin
have tens of thousands of entries, so long rows are summed in pieces, and the pieces in turn.
"""

import math
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from ..arrays import tables
from ..cuda_arrays import THREADS, CudaArrays
from ..pair import Vector
from .plan import PIECES, TAPS, FourierPlan, window_pieces

SOURCE = Path(__file__).with_name("kernels.cu")
# Each point meets so many cells, and an entry takes two words.
FLOATS_A_POINT = 2 * math.prod(TAPS)
# The most entries that one thread sums.
_PIECE = 256
# As in the kernels.
_TILE_PLACES, _TILE_SLICES = 32, 16


def tile_grid(places: int, slices: int) -> tuple[int, int]:
    """Return the grid of a kernel that transposes, with a block of threads for each tile."""
    return THREADS * math.ceil(places / _TILE_PLACES), math.ceil(slices / _TILE_SLICES)


def in_cycles(plan: FourierPlan) -> np.ndarray:
    """Return each view's two steps and its shift, in 2^-32 cycles."""
    cycles = np.rint(np.column_stack([plan.steps, plan.shifts]) * 2**32).astype(np.int64)
    return (cycles % 2**32).astype(np.uint32)


def window_table(arrays: CudaArrays, shape: tuple[int, int], grid: tuple[int, int]) -> Vector:
    """Tabulate the window as [tap][piece] of (value, rise), first for y and then for x."""
    windows = []
    for size, length, taps in zip(shape, grid, TAPS, strict=True):
        offsets = np.arange(1, taps + 1)[:, None] - taps / 2 - np.arange(PIECES) / PIECES
        windows.append(window_pieces(offsets, size, length, taps).reshape(2, -1).T)
    return arrays.to_device(np.concatenate(windows))


class Points(NamedTuple):
    """Where the views' spectra lie on the grid."""

    # As `in_cycles`, with no shifts.
    steps: bytes
    terms: int
    shape: tuple[int, int]
    grid: tuple[int, int]

    @classmethod
    def of(cls, plan: FourierPlan) -> Self:
        steps = in_cycles(plan)
        steps[:, 2] = 0
        return cls(steps.tobytes(), plan.terms, plan.shape, plan.grid)


class Spreading(NamedTuple):
    """The matrix, as one or two passes of (each piece's start, the entries, each one's target)."""

    arrays: CudaArrays
    cells: int
    # The pieces of long rows are summed into so many places past the cells.
    spare: int
    passes: list[tuple[Vector, Vector, Vector]]

    def times(self, values: Vector) -> Vector:
        """Multiply complex values, as (point, an even number of lanes)."""
        pairs = values.shape[1] // 2
        sums = self.arrays.xp.empty((self.cells + self.spare, 2 * pairs), dtype=np.complex64)
        for starts, entries, targets in self.passes:
            given = (values, sums, starts, entries, targets, len(targets), pairs)
            self.arrays.launch(SOURCE, "spread", (len(targets) * pairs, 1), *given)
            values = sums
        return sums


@tables
def spreading(arrays: CudaArrays, points: Points) -> Spreading:
    """Build the matrix on the device."""
    xp, (edges, entries) = arrays.xp, _entries(arrays, points)
    cells = len(edges) - 1
    pieces = xp.maximum((edges[1:] - edges[:-1] + (_PIECE - 1)) // _PIECE, 1)
    ends = xp.cumsum(pieces)
    piece = xp.arange(int(ends[-1]))
    cell = xp.searchsorted(ends, piece, side="right")
    starts = xp.concatenate([edges[cell] + _PIECE * (piece - (ends - pieces)[cell]), edges[-1:]])
    is_of_long = pieces[cell] > 1
    targets = xp.where(is_of_long, cells - 1 + xp.cumsum(is_of_long), cell)
    passes = [(starts, entries, targets.astype(np.int32))]
    long = xp.flatnonzero(pieces > 1)
    bounds = np.concatenate([[0], np.cumsum(arrays.to_host(pieces[long]))]).astype(np.int64)
    if spare := int(bounds[-1]):
        ones = np.full(spare, np.float32(1).view(np.int32))
        adding = arrays.table(np.column_stack([cells + np.arange(spare), ones]), np.int32)
        passes.append((arrays.table(bounds, np.int64), adding, long.astype(np.int32)))
    return Spreading(arrays, cells, spare, passes)


def _entries(arrays: CudaArrays, points: Points) -> tuple[Vector, Vector]:
    """Return where each cell's entries begin, and the entries."""
    xp, (height, width) = arrays.xp, points.grid
    steps = arrays.table(np.frombuffer(points.steps, np.uint32), np.uint32)
    views, cells = len(steps) // 3, height * (width // 2 + 1)
    count = views * points.terms
    firsts, rests = xp.empty(count, dtype=np.int32), xp.empty(count, dtype=np.complex64)
    given = (steps, firsts, rests, height, width, views, points.terms)
    arrays.launch(SOURCE, "locate_points", (count, 1), *given)
    order = xp.argsort(firsts, kind="stable")
    starts = xp.searchsorted(firsts[order], xp.arange(height * width + 1, dtype=np.int32))
    window = window_table(arrays, points.shape, points.grid)
    common = (starts.astype(np.int32), order.astype(np.int32), rests, window)
    counts = xp.zeros(cells + 1, dtype=np.int64)
    arrays.launch(SOURCE, "list_entries", (cells, 1), *common, counts, firsts, height, width, 0)
    edges = xp.cumsum(counts)
    entries = xp.empty((int(edges[-1]), 2), dtype=np.int32)
    arrays.launch(SOURCE, "list_entries", (cells, 1), *common, edges, entries, height, width, 1)
    return edges, entries
