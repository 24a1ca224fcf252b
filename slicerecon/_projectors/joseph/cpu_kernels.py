"""The CPU projector kernels, with the slices of a batch in the SIMD lanes.

Every operator is linear interpolation. A *target* (a ray for A, a pixel for B) crosses *lines*
(image rows or columns for A, views for B) at some position, and sums what it finds there. A
transpose runs the same loop with the same weights and deposits instead, so it is exact.

Work goes by tiles of GROUP targets and LINES lines: first a table of indices and weights,
vectorised over the targets, then the sums, vectorised over the slices. Arrays are padded with
zeros and positions are clamped into the padding, so there are no bounds checks. The order of
the sums does not depend on the number of lanes, so neither does any bit of a slice's result.

An argument that may be None is a compile-time switch: Numba drops the branch not taken.
"""

from typing import Any

import numpy as np

from .. import simd
from ..jit import inlined, kernel
from ..simd import address_of

# A tile's targets fill one AVX-512 vector of float32, and its table stays in L1.
GROUP, LINES = 16, 8
# A block of BLOCK x BLOCK pixels and the bins that it meets in VIEW_BLOCK views stay in L2.
BLOCK = 64
VIEW_BLOCK = 32

# A tuple's length is part of its Numba type, so it gives a vector's width at compile time.
_TARGETS = (0,) * GROUP
_ONE = (0,)
# Byte offsets in the table of a tile.
_ROW = 4 * GROUP
_FRACTIONS = LINES * _ROW
_WEIGHTS = 2 * _FRACTIONS
TABLE_FLOATS = 3 * LINES * GROUP


@inlined
def _tabulate(table: int, line: int, position: Any, last: int, stride: int, offset: int) -> Any:
    position = simd.at_least(position, simd.splat(_TARGETS, 0))
    position = simd.at_most(position, simd.splat(_TARGETS, last))
    fraction = simd.store_indices(table + line * _ROW, position, stride, offset)
    simd.store(table + line * _ROW + _FRACTIONS, fraction)
    return fraction


@inlined
def _gather(lanes: Any, weighted: Any, table: int, targets: int, lines: int, step: int) -> None:
    for target in range(GROUP):
        address = targets + 4 * len(lanes) * target
        total, rest = simd.load(lanes, address), simd.splat(lanes, 0)
        for line in range(LINES):
            entry = table + line * _ROW + 4 * target
            index = 4 * simd.load_index(entry)
            low, high = simd.load(lanes, lines + index), simd.load(lanes, lines + step + index)
            fraction = simd.load_splat(lanes, entry + _FRACTIONS)
            if weighted is None:
                total = simd.add(total, low)
                rest = simd.fma(fraction, simd.subtract(high, low), rest)
            else:
                total = simd.fma(simd.load_splat(lanes, entry + _WEIGHTS), low, total)
                rest = simd.fma(fraction, high, rest)
        simd.store(address, simd.add(total, rest))


@inlined
def _deposit(lanes: Any, weighted: Any, table: int, targets: int, lines: int, step: int) -> None:
    for target in range(GROUP):
        value = simd.load(lanes, targets + 4 * len(lanes) * target)
        for line in range(LINES):
            entry = table + line * _ROW + 4 * target
            index = 4 * simd.load_index(entry)
            low, high = simd.load(lanes, lines + index), simd.load(lanes, lines + step + index)
            share = simd.multiply(simd.load_splat(lanes, entry + _FRACTIONS), value)
            if weighted is None:
                low = simd.add(low, simd.subtract(value, share))
            else:
                low = simd.fma(simd.load_splat(lanes, entry + _WEIGHTS), value, low)
            simd.store(lines + index, low)
            simd.store(lines + step + index, simd.add(high, share))


@inlined
def _tabulate_pixels(
    table: int, x: Any, y: float, trig: np.ndarray, view: int, detector: Any, fan: Any
) -> None:
    center, bins, width, pitch = detector
    for line in range(LINES):
        cos, sin = trig[view + line, 0], trig[view + line, 1]
        offset = (view + line + 1) * pitch * width
        if fan is None:
            start = simd.splat(_TARGETS, y * sin + center)
            position = simd.fma(x, simd.splat(_TARGETS, cos), start)
            _tabulate(table, line, position, bins + 1, width, offset)
        else:
            across = simd.fma(x, simd.splat(_TARGETS, cos), simd.splat(_TARGETS, y * sin))
            start = simd.splat(_TARGETS, np.float32(1) + fan * y * cos)
            depth = simd.fma(x, simd.splat(_TARGETS, -fan * sin), start)
            # Padding pixels may lie behind the source.
            depth = simd.at_least(depth, simd.splat(_TARGETS, 0.01))
            zoom = simd.divide(simd.splat(_TARGETS, 1), depth)
            position = simd.fma(across, zoom, simd.splat(_TARGETS, center))
            fraction = _tabulate(table, line, position, bins + 1, width, offset)
            high = simd.multiply(fraction, zoom)
            simd.store(table + line * _ROW + _FRACTIONS, high)
            simd.store(table + line * _ROW + _WEIGHTS, simd.subtract(zoom, high))


@kernel
def pixel_driven(
    lanes: Any,
    transposed: Any,
    image: np.ndarray,
    sinogram: np.ndarray,
    table_floats: np.ndarray,
    shape: tuple[int, int],
    bins: int,
    center: float,
    trig: np.ndarray,
    fan: Any,
) -> None:
    """Add B sinogram to the image or, if `transposed`, B^T image to the sinogram.

    `trig` holds each view's cosine and sine in bins a pixel. `fan` is one over the source's
    distance from the axis, in the same bins.
    """
    rows, columns = shape
    width = len(lanes)
    table, lines = address_of(table_floats), address_of(sinogram)
    detector = (np.float32(center + 1), bins, width, sinogram.shape[1])
    for top in range(0, rows, BLOCK):
        for left in range(0, columns, BLOCK):
            for view in range(0, len(trig), LINES):
                for column in range(left, min(left + BLOCK, columns), GROUP):
                    x = simd.splat(_TARGETS, column - (columns - 1) / 2)
                    x = simd.add(x, simd.ramp(_TARGETS))
                    for row in range(top, min(top + BLOCK, rows)):
                        y = np.float32((rows - 1) / 2 - row)
                        _tabulate_pixels(table, x, y, trig, view, detector, fan)
                        first = (row + 1) * image.shape[1] + column + 1
                        targets = address_of(image) + 4 * width * first
                        if transposed is None:
                            _gather(lanes, fan, table, targets, lines, 4 * width)
                        else:
                            _deposit(lanes, fan, table, targets, lines, 4 * width)


@inlined
def _tabulate_rays(table: int, rays: int, first_line: int, layout: Any) -> None:
    count, length, line_stride, stride = layout
    middle, slope = simd.load(_TARGETS, rays), simd.load(_TARGETS, rays + _ROW)
    start = np.float32(first_line - (count - 1) / 2)
    for line in range(LINES):
        position = simd.fma(slope, simd.splat(_TARGETS, start + np.float32(line)), middle)
        _tabulate(table, line, position, length + 1, stride, (first_line + line + 1) * line_stride)


@inlined
def _advance(
    lanes: Any, transposed: Any, scene: Any, run: Any, group: int, first_line: int, limit: Any
) -> int:
    """Take a run's rays across one strip of lines, up to pixel `limit`. Return the next group."""
    table, image, sinogram, groups, guides, layout = scene
    begin, end, first_target, target_step = run[0], run[1], run[2], run[3]
    along = np.float32(first_line + (LINES - layout[0]) / 2)
    while group < end and guides[group, 0] + along * guides[group, 1] < limit:
        if guides[group, 2] + along * guides[group, 3] > -LINES:
            _tabulate_rays(table, groups + group * 2 * _ROW, first_line, layout)
            targets = sinogram + 4 * len(lanes) * (first_target + (group - begin) * target_step)
            if transposed is None:
                _gather(lanes, None, table, targets, image, 4 * layout[3])
            else:
                _deposit(lanes, None, table, targets, image, 4 * layout[3])
        group += 1
    return group


@kernel
def ray_driven(
    lanes: Any,
    transposed: Any,
    image: np.ndarray,
    sinogram: np.ndarray,
    table: np.ndarray,
    layout: tuple[int, int, int, int],
    runs: np.ndarray,
    groups: np.ndarray,
    guides: np.ndarray,
) -> None:
    """Add A image to the sinogram or, if `transposed`, A^T sinogram to the image.

    This handles the rays that cross one family of lines, and leaves out the rays' lengths.
    `layout` is the number of lines, their length, and the strides in floats from line to line
    and along a line. `sweeps.Sweep` describes the rest.
    """
    count, length = layout[0], layout[1]
    scene = (
        address_of(table),
        address_of(image),
        address_of(sinogram),
        address_of(groups),
        guides,
        layout,
    )
    cursors = np.empty((BLOCK // LINES, VIEW_BLOCK), np.intp)
    for top in range(0, count, BLOCK):
        strips = (min(BLOCK, count - top) + LINES - 1) // LINES
        for first in range(0, len(runs), VIEW_BLOCK):
            block = min(VIEW_BLOCK, len(runs) - first)
            for index in range(block):
                for strip in range(strips):
                    cursors[strip, index] = runs[first + index, 0]
            # Sweep along the lines, each view keeping pace, so that they share pixels in cache.
            for left in range(0, length + LINES + 2, BLOCK):
                for strip in range(strips):
                    line = top + strip * LINES
                    for front in range(left + GROUP, left + BLOCK + 1, GROUP):
                        limit = np.float32(min(front, length + LINES))
                        for index in range(block):
                            row = first + index
                            run = (runs[row, 0], runs[row, 1], runs[row, 2], runs[row, 3])
                            cursors[strip, index] = _advance(
                                lanes, transposed, scene, run, cursors[strip, index], line, limit
                            )


@kernel
def pack(
    lanes: Any, slices: np.ndarray, padded: np.ndarray, shape: tuple[int, int], scale: np.ndarray
) -> None:
    """Interleave the arrays at the addresses `slices`, times `scale`, and zero the padding."""
    rows, columns = shape
    width = len(lanes)
    padded[0] = 0
    padded[rows + 1 :] = 0
    for row in range(rows):
        padded[row + 1, 0] = 0
        padded[row + 1, columns + 1 :] = 0
        cells = address_of(padded) + 4 * width * ((row + 1) * padded.shape[1] + 1)
        factors = address_of(scale) + 4 * columns * (row % len(scale))
        for column in range(0, columns - width + 1, width):
            factor = simd.load(lanes, factors + 4 * column)
            offset = 4 * (row * columns + column)
            simd.interleave(address_of(slices), offset, factor, cells + 4 * width * column)
        for column in range(columns - columns % width, columns):
            for lane in range(width):
                value = simd.load(_ONE, slices[lane] + 4 * (row * columns + column))
                value = simd.multiply(value, simd.load(_ONE, factors + 4 * column))
                simd.store(cells + 4 * (width * column + lane), value)


@kernel
def unpack(
    lanes: Any, slices: np.ndarray, padded: np.ndarray, shape: tuple[int, int], scale: np.ndarray
) -> None:
    """Copy each lane, times `scale`, to the array at its address in `slices`."""
    rows, columns = shape
    width = len(lanes)
    for row in range(rows):
        cells = address_of(padded) + 4 * width * ((row + 1) * padded.shape[1] + 1)
        factors = address_of(scale) + 4 * columns * (row % len(scale))
        for column in range(0, columns - width + 1, width):
            factor = simd.load(lanes, factors + 4 * column)
            offset = 4 * (row * columns + column)
            simd.separate(address_of(slices), offset, factor, cells + 4 * width * column)
        for column in range(columns - columns % width, columns):
            for lane in range(width):
                value = simd.load(_ONE, cells + 4 * (width * column + lane))
                value = simd.multiply(value, simd.load(_ONE, factors + 4 * column))
                simd.store(slices[lane] + 4 * (row * columns + column), value)
