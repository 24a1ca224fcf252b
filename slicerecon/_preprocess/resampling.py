"""Resampling a block's frames. The taps and weights are worked out here, for either device."""

from pathlib import Path
from typing import Any

import numpy as np

from .._projectors.arrays import Arrays
from .._projectors.cuda_arrays import CudaArrays
from .._projectors.jit import kernel
from .._projectors.pair import Vector

# Cubic convolution takes the samples within this distance.
CUBIC_REACH = 2
# The samples of Lagrange's interpolation. With fewer, a shift by half a bin blurs fine detail.
SHIFT_TAPS = 8
_SOURCE = Path(__file__).with_name("resampling.cu")


def cubic_weights(x: Any) -> tuple[Any, Any, Any, Any]:
    """Return Keys' four weights (IEEE Trans. ASSP 29, 1981), with a = -1/2, at fractions `x`."""
    y = 1 - x
    return -x * y * y / 2, 1 - x * x * (2.5 - 1.5 * x), 1 - y * y * (2.5 - 1.5 * y), -y * x * x / 2


def warped(arrays: Arrays, block: Vector, rows: np.ndarray, columns: np.ndarray) -> Vector:
    """Interpolate every frame at these places, as (row, bin), by cubic convolution.

    Beyond the block's edges, their values repeat.
    """
    tables = []
    for places, size in zip(np.broadcast_arrays(rows, columns), block.shape[::2], strict=True):
        taps = np.floor(places)[..., None] + np.arange(1 - CUBIC_REACH, 1 + CUBIC_REACH)
        weights = np.stack(cubic_weights(places % 1), axis=-1)
        tables += [arrays.table(taps.clip(0, size - 1), np.int32), arrays.to_device(weights)]
    count, (_, views, bins) = len(tables[0]), block.shape
    result = arrays.xp.empty((count, views, bins), dtype=np.float32)
    if isinstance(arrays, CudaArrays):
        arrays.launch(_SOURCE, "warp", (views * bins, count), block, result, *tables, views, bins)
    else:
        _warp(block, result, *tables)
    return result


def shifted(arrays: Arrays, block: Vector, shifts: np.ndarray, axis: int, part: range) -> Vector:
    """Return a `part` of the rows or bins, each view's taken from so many places further on.

    Beyond the block's edges, their values repeat.
    """
    if not shifts.any():
        return block[(slice(None),) * axis + (slice(part.start, part.stop),)]
    taps = np.arange(SHIFT_TAPS) + 1 - SHIFT_TAPS // 2
    is_same = taps[:, None] == taps
    factors = (shifts[:, None, None] % 1 - taps) / (taps[:, None] - taps + is_same)
    weights = arrays.to_device(np.where(is_same, 1, factors).prod(axis=2))
    firsts = arrays.table(np.floor(shifts) + taps[0] + part.start, np.int32)
    shape = [len(part) if k == axis else size for k, size in enumerate(block.shape)]
    block, result = arrays.to_device(block), arrays.xp.empty(tuple(shape), dtype=np.float32)
    if isinstance(arrays, CudaArrays):
        given = (block, result, firsts, weights, *block.shape, shape[2], axis)
        arrays.launch(_SOURCE, "shift", (shape[1] * shape[2], shape[0]), *given)
    else:
        _shift(block, result, firsts, weights, axis)
    return result


@kernel
def _warp(
    block: np.ndarray,
    result: np.ndarray,
    rows: np.ndarray,
    down: np.ndarray,
    columns: np.ndarray,
    across: np.ndarray,
) -> None:
    for view in range(block.shape[1]):
        for row in range(len(result)):
            for at in range(result.shape[2]):
                total = np.float32(0)
                for i in range(2 * CUBIC_REACH):
                    line, part = np.uintp(rows[row, at, i]), np.float32(0)
                    for j in range(2 * CUBIC_REACH):
                        part += (
                            across[row, at, j] * block[line, view, np.uintp(columns[row, at, j])]
                        )
                    total += down[row, at, i] * part
                result[row, view, at] = total


@kernel
def _shift(
    block: np.ndarray, result: np.ndarray, firsts: np.ndarray, weights: np.ndarray, axis: int
) -> None:
    (rows, views, bins), width = block.shape, result.shape[2]
    padded = np.empty(width + SHIFT_TAPS, np.float32)
    for view in range(views):
        for row in range(len(result)):
            line = result[row, view]
            line[:] = 0
            for k in range(len(padded) if axis else 0):
                padded[k] = block[row, view, min(max(firsts[view] + k, 0), bins - 1)]
            for tap in range(SHIFT_TAPS):
                other, weight = min(max(firsts[view] + row + tap, 0), rows - 1), weights[view, tap]
                source = padded[tap:] if axis else block[other, view]
                for k in range(width):
                    line[k] += weight * source[k]
