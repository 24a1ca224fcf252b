"""The cone's back and forward projection, with neighbouring heights in the SIMD lanes.

A column of voxels lands on a column of the detector, merely magnified. So the heights of a vector
lie within two vectors' length of each other, and are found by two loads and a permute. Positions
are worked out for a vector of views, or of steps, at a time, and kept in a small table.

Sums run in an order, and positions are rounded in a way, that no vector's width and no slab's
bounds have a part in. No bound is checked: `projector.py` pads the arrays.
"""

import math
from typing import Any

import numpy as np

from ..jit import inlined, kernel
from ..simd import (
    address_of,
    at_least,
    at_most,
    divide,
    floor,
    fma,
    interpolate,
    load,
    load_index,
    load_splat,
    multiply,
    ramp,
    splat,
    store,
    store_indices,
    subtract,
)

Lanes = tuple[int, ...]
# In pixels. What a square of this side needs of a few views stays in the second-level cache.
TILE = 32
# The table's lists, by their offsets in bytes. Each has room for `TILE` entries and a vector more.
_NEAR, _FAR, _SCALE, _COLUMN, _BASE, _OFFSET = range(0, 6 * 256, 256)
TABLE_FLOATS = 6 * 64


@inlined
def _note_columns(lanes: Lanes, entry: int, places: Any, pitch: int, start: int, gain: Any) -> None:
    """The nearer column's offset in bytes, and the weights of that column and of the next."""
    far = multiply(gain, store_indices(entry + _COLUMN, places, np.uint32(pitch), np.uint32(start)))
    store(entry + _NEAR, subtract(gain, far))
    store(entry + _FAR, far)


@inlined
def _note_bases(lanes: Lanes, entry: int, height: Any, middle: Any, first: int) -> None:
    """Where a vector of heights that begins with `height` begins to read."""
    bases = floor(fma(height, load(lanes, entry + _SCALE), middle))
    store(entry + _BASE, bases)
    store_indices(entry + _OFFSET, bases, np.uint32(4), np.uint32(-4 * first))


@inlined
def _blend(lanes: Lanes, entry: int, address: int, pitch: int) -> Any:
    far = multiply(load_splat(lanes, entry + _FAR), load(lanes, address + pitch))
    return fma(load_splat(lanes, entry + _NEAR), load(lanes, address), far)


@inlined
def _sample(lanes: Lanes, entry: int, column: int, pitch: int, heights: Any, middle: Any) -> Any:
    """Between a column and the next, at `middle + scale * heights`."""
    address = column + load_index(entry + _OFFSET)
    low = _blend(lanes, entry, address, pitch)
    high = _blend(lanes, entry, address + 4 * len(lanes), pitch)
    places = fma(heights, load_splat(lanes, entry + _SCALE), middle)
    return interpolate(low, high, subtract(places, load_splat(lanes, entry + _BASE)))


@kernel
def back(
    lanes: Lanes,
    volume: np.ndarray,
    views: np.ndarray,
    trig: np.ndarray,
    heights: np.ndarray,
    table: np.ndarray,
    beam: tuple[float, float, float, float],
    first_row: int,
) -> None:
    """Adds views as (view, bin, row) to a volume as (y, x, slice), with FDK's weight for depth.

    `trig` is the views' cosines and sines, and `heights` the slices' above the middle row. `beam`
    is the centre, the middle row, the convergence and the disc's radius.
    """
    (rows, columns, count), width = volume.shape, len(lanes)
    one, center, middle = splat(lanes, 1.0), splat(lanes, beam[0]), splat(lanes, beam[1])
    zero, last = splat(lanes, 0.0), splat(lanes, views.shape[1] - 1.01)
    entry, pitch, across = address_of(table), views.strides[1], -(-columns // TILE)
    for tile in range(-(-rows // TILE) * across):
        for first in range(0, len(views), width):
            cos = load(lanes, address_of(trig) + 4 * first)
            sin = load(lanes, address_of(trig) + 4 * first + trig.strides[0])
            for k in range(TILE * TILE):
                # In squares of 4 x 4, which read the same few columns.
                i = tile // across * TILE + (k >> 7 << 2) + (k >> 2 & 3)
                j = tile % across * TILE + (k >> 2 & 28) + (k & 3)
                x, y = j - (columns - 1) / 2, (rows - 1) / 2 - i
                if i >= rows or j >= columns or x * x + y * y > beam[3] * beam[3]:
                    continue
                depth = fma(splat(lanes, y * beam[2]), cos, one)
                zoom = divide(one, fma(splat(lanes, -x * beam[2]), sin, depth))
                offset = fma(splat(lanes, x), cos, multiply(splat(lanes, y), sin))
                places = at_most(at_least(fma(offset, zoom, center), zero), last)
                _note_columns(lanes, entry, places, pitch, 0, multiply(zoom, zoom))
                store(entry + _SCALE, zoom)
                voxels = address_of(volume) + 4 * (i * columns + j) * count
                for z in range(0, 4 * count, 4 * width):
                    at = address_of(heights) + z
                    _note_bases(lanes, entry, load_splat(lanes, at), middle, first_row)
                    own, total = load(lanes, at), load(lanes, voxels + z)
                    view = address_of(views) + first * views.strides[0]
                    for cell in range(entry, entry + 4 * min(width, len(views) - first), 4):
                        column = view + load_index(cell + _COLUMN)
                        total = total + _sample(lanes, cell, column, pitch, own, middle)
                        view += views.strides[0]
                    store(voxels + z, total)


@kernel
def forward(
    lanes: Lanes,
    sinograms: np.ndarray,
    strip: np.ndarray,
    tile: np.ndarray,
    trig: np.ndarray,
    heights: np.ndarray,
    table: np.ndarray,
    beam: tuple[float, float, float, float],
    top_y: float,
    first_slice: int,
    first_row: int | None,
) -> None:
    """Adds Joseph's projection of up to `TILE` lines as (y, x, slice) to (view, bin, row).

    Lengths are those in the source's plane. With a `first_row`, what is added is each row's own
    slice as a fan, less that. `tile` is zeros, with room for a square and a border around it.
    """
    lines, columns, _ = strip.shape
    for left in range(0, columns, TILE):
        x, y = left - (columns - 1) / 2 + (TILE - 1) / 2, top_y - (TILE - 1) / 2
        if math.hypot(max(abs(x) - TILE / 2, 0), max(abs(y) - TILE / 2, 0)) > beam[3]:
            continue
        for i in range(lines):
            for j in range(TILE):
                for z in range(strip.shape[2]):
                    tile[i + 1, j + 1, z] = strip[i, left + j, z] if left + j < columns else 0
        for view in range(len(sinograms)):
            cos, sin = np.float64(trig[0, view]), np.float64(trig[1, view])
            low, high = _shadow(x, y, cos, sin, beam)
            for bin_ in range(max(low, 0), min(high, sinograms.shape[1])):
                ray = _ray(bin_ - beam[0], cos, sin, beam[2], x, y)
                target = address_of(sinograms) + view * sinograms.strides[0]
                target += bin_ * sinograms.strides[1]
                _trace(lanes, target, tile, heights, table, beam, ray, first_slice, first_row)


@inlined
def _shadow(x: float, y: float, cos: float, sin: float, beam: Any) -> tuple[int, int]:
    """The bins that the square about (x, y) may shade."""
    low, high, half = np.inf, -np.inf, (TILE + 1) / 2
    for a, b in ((x - half, y - half), (x - half, y + half), (x + half, y - half), (x + half, y + half)):
        place = (a * cos + b * sin) / max(1 + (b * cos - a * sin) * beam[2], 1e-3)
        low, high = min(low, place), max(high, place)
    return math.ceil(low + beam[0]), math.floor(high + beam[0]) + 1


@inlined
def _ray(offset: float, cos: float, sin: float, convergence: float, x: float, y: float) -> Any:
    """Whether it steps from line to line; at step 0, and for each step, its place across the
    padded square about (x, y) and the scale of its heights; and a step's length."""
    dx, dy = offset * convergence * cos - sin, offset * convergence * sin + cos
    # From the square's first pixel, to the right and downwards.
    right, down = offset * cos - x + (TILE - 1) / 2, y + (TILE - 1) / 2 - offset * sin
    is_steep = abs(dy) >= abs(dx)
    start, other, along, aside = (down, right, -dy, dx) if is_steep else (right, down, dx, -dy)
    step = 1 / along
    depth, length = -start * step, math.sqrt(dx * dx + dy * dy) * abs(step)
    place = other + depth * aside + 1
    return is_steep, place, step * aside, 1 + depth * convergence, step * convergence, length


@inlined
def _trace(
    lanes: Lanes,
    target: int,
    tile: np.ndarray,
    heights: np.ndarray,
    table: np.ndarray,
    beam: Any,
    ray: Any,
    first_slice: int,
    first_row: int | None,
) -> None:
    """Adds what a column of rays meets in the square."""
    is_steep, place, slope, scale, growth, length = ray
    pitch, stride = (tile.strides[1], tile.strides[0]) if is_steep else tile.strides[:2]
    width, entry, rate = len(lanes), address_of(table), 1 / (slope if abs(slope) > 1e-9 else 1e-9)
    enters, leaves = -place * rate, (TILE + 1 - place) * rate
    first = math.ceil(min(max(min(enters, leaves), 0), TILE))
    count = math.ceil(min(max(max(enters, leaves), 0), TILE)) - first
    if count <= 0:
        return
    middle, depth = splat(lanes, beam[1]), beam[2] * beam[3]
    for k in range(0, count, width):
        steps = ramp(lanes) + splat(lanes, first + k)
        places = fma(steps, splat(lanes, slope), splat(lanes, place))
        places = at_most(at_least(places, splat(lanes, 0.0)), splat(lanes, TILE + 1.0))
        _note_columns(lanes, entry + 4 * k, places, pitch, 0, splat(lanes, length))
        # Beyond the disc are only zeros, whose height does not matter.
        scales = fma(steps, splat(lanes, growth), splat(lanes, scale))
        scales = at_most(at_least(scales, splat(lanes, 1 - depth)), splat(lanes, 1 + depth))
        store(entry + 4 * k + _SCALE, scales)
    for z in range(0, 4 * len(heights), 4 * width):
        at = address_of(heights) + z
        for k in range(0, count, width):
            _note_bases(lanes, entry + 4 * k, load_splat(lanes, at), middle, first_slice)
        own, total, line = load(lanes, at), splat(lanes, 0.0), address_of(tile) + first * stride
        for cell in range(entry, entry + 4 * count, 4):
            line += stride
            column = line + load_index(cell + _COLUMN)
            slanted = _sample(lanes, cell, column, pitch, own, middle)
            if first_row is None:
                total = total + slanted
            else:
                level = _blend(lanes, cell, column + z + 4 * (first_row - first_slice), pitch)
                total = total + subtract(level, slanted)
        store(target + z, load(lanes, target + z) + total)
