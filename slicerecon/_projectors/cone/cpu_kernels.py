"""The cone's back and forward projection, with neighbouring heights in the SIMD lanes.

A column of voxels lands on a column of the detector, merely magnified. So the heights of a vector
lie within two vectors' length of each other, and are found by two loads and a permute. Positions
are worked out for a vector of views, or of steps, at a time. They are put in a table for several
columns before any is used, since reading what was just written would stall the processor.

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
# The centre, the middle row, the convergence, the disc's radius, and whether rows converge too.
Beam = tuple[float, float, float, float, bool]
# In pixels. What a square of this side needs of a few views stays in the second-level cache.
TILE = 32
# In bytes. A page of the table has eight lists of `TILE` entries. The last two come again for the
# second of the two vectors of heights that are made together.
_LIST, _PAGE, _PAGES = 4 * TILE, 32 * TILE, 8
_NEAR, _FAR, _SCALE, _COLUMN, _BASE, _OFFSET, _SECOND = (k * _LIST for k in (0, 1, 2, 3, 4, 5, 2))
TABLE_FLOATS = _PAGES * _PAGE // 4
# A pixel takes half of each list, for so many views.
_VIEWS = TILE // 2


@inlined
def _note(
    lanes: Lanes, entry: int, places: Any, gains: Any, scales: Any, at: int, given: Any
) -> None:
    """For columns at these places: their offsets and weights, and where they begin to be read.

    `at` is the address of the heights. `given` has the bytes of a column, the middle row, and the
    first height that a column holds.
    """
    pitch, middle, first = given
    far = multiply(gains, store_indices(entry + _COLUMN, places, np.uint32(pitch), np.uint32(0)))
    store(entry + _NEAR, subtract(gains, far))
    store(entry + _FAR, far)
    store(entry + _SCALE, scales)
    for k in range(2):
        bases = floor(fma(load_splat(lanes, at + 4 * k * len(lanes)), scales, middle))
        store(entry + k * _SECOND + _BASE, bases)
        store_indices(entry + k * _SECOND + _OFFSET, bases, np.uint32(4), np.uint32(-4 * first))


@inlined
def _blend(lanes: Lanes, entry: int, address: int, pitch: int) -> Any:
    far = multiply(load_splat(lanes, entry + _FAR), load(lanes, address + pitch))
    return fma(load_splat(lanes, entry + _NEAR), load(lanes, address), far)


@inlined
def _sample(
    lanes: Lanes, entry: int, which: int, column: int, pitch: int, heights: Any, middle: Any
) -> Any:
    """Between a column and the next, at `middle + scale * heights`. `which` is 0 or `_SECOND`."""
    address = column + load_index(entry + which + _OFFSET)
    low = _blend(lanes, entry, address, pitch)
    high = _blend(lanes, entry, address + 4 * len(lanes), pitch)
    places = fma(heights, load_splat(lanes, entry + _SCALE), middle)
    return interpolate(low, high, places, load_splat(lanes, entry + which + _BASE))


@kernel
def back(
    lanes: Lanes,
    volume: np.ndarray,
    views: np.ndarray,
    trig: np.ndarray,
    heights: np.ndarray,
    table: np.ndarray,
    beam: Beam,
    first_row: int,
) -> None:
    """Adds views as (view, bin, row) to a volume as (y, x, slice), with FDK's weight for depth.

    `trig` is the views' cosines and sines, and `heights` the slices' above the middle row.
    """
    (rows, columns, count), size = volume.shape, 4 * len(lanes)
    middle, (stride, pitch, _), across = splat(lanes, beam[1]), views.strides, -(-columns // TILE)
    given, targets = (pitch, middle, first_row), np.empty(2 * _PAGES, np.intp)
    for tile in range(-(-rows // TILE) * across):
        for first in range(0, len(views), _VIEWS):
            span, start = 4 * min(_VIEWS, len(views) - first), address_of(views) + first * stride
            # In squares of 4 x 4 pixels, which read the same few columns.
            for square in range((TILE // 4) ** 2):
                top = tile // across * TILE + square // (TILE // 4) * 4
                left = tile % across * TILE + square % (TILE // 4) * 4
                for z in range(0, 4 * count, 2 * size):
                    at, noted = address_of(heights) + z, 0
                    for i in range(top, min(top + 4, rows)):
                        for j in range(left, min(left + 4, columns)):
                            x, y = j - (columns - 1) / 2, (rows - 1) / 2 - i
                            if x * x + y * y > beam[3] * beam[3]:
                                continue
                            for k in range(0, span, size):
                                turn = address_of(trig) + 4 * first + k
                                cos, sin = load(lanes, turn), load(lanes, turn + trig.strides[0])
                                places, zoom = _landing(lanes, x, y, cos, sin, beam, views.shape[1])
                                entry = _half_page(table, noted) + k
                                scales = zoom if beam[4] else splat(lanes, 1.0)
                                _note(lanes, entry, places, multiply(zoom, zoom), scales, at, given)
                            targets[noted] = address_of(volume) + 4 * (i * columns + j) * count + z
                            noted += 1
                    for pixel in range(noted):
                        entries = _half_page(table, pixel), span
                        _gather(
                            lanes,
                            targets[pixel],
                            entries,
                            (start, stride, pitch),
                            at,
                            middle,
                            0,
                            None,
                        )


@inlined
def _half_page(table: np.ndarray, number: int) -> Any:
    return address_of(table) + (number >> 1) * _PAGE + (number & 1) * 4 * _VIEWS


@inlined
def _landing(lanes: Lanes, x: float, y: float, cos: Any, sin: Any, beam: Beam, bins: int) -> Any:
    """The bins on which a pixel lands in some views, and how much it is magnified."""
    one = splat(lanes, 1.0)
    depth = fma(splat(lanes, -x * beam[2]), sin, fma(splat(lanes, y * beam[2]), cos, one))
    zoom, offset = divide(one, depth), fma(splat(lanes, x), cos, multiply(splat(lanes, y), sin))
    places = at_least(fma(offset, zoom, splat(lanes, beam[0])), splat(lanes, 0.0))
    return at_most(places, splat(lanes, bins - 1.01)), zoom


@inlined
def _gather(
    lanes: Lanes,
    target: int,
    entries: tuple[int, int],
    lines: tuple[int, int, int],
    at: int,
    middle: Any,
    level: int,
    is_difference: bool | None,
) -> None:
    """Adds to two vectors the samples that some entries name, each from the next line of columns.

    A difference takes them from what the columns hold at the offset `level`.
    """
    (line, stride, pitch), size = lines, 4 * len(lanes)
    heights, totals = (
        (load(lanes, at), load(lanes, at + size)),
        (load(lanes, target), load(lanes, target + size)),
    )
    for entry in range(entries[0], entries[0] + entries[1], 4):
        column = line + load_index(entry + _COLUMN)
        one = _sample(lanes, entry, 0, column, pitch, heights[0], middle)
        two = _sample(lanes, entry, _SECOND, column, pitch, heights[1], middle)
        if is_difference is not None:
            one = subtract(_blend(lanes, entry, column + level, pitch), one)
            two = subtract(_blend(lanes, entry, column + level + size, pitch), two)
        totals = totals[0] + one, totals[1] + two
        line += stride
    store(target, totals[0])
    store(target + size, totals[1])


@kernel
def forward(
    lanes: Lanes,
    sinograms: np.ndarray,
    strip: np.ndarray,
    tile: np.ndarray,
    trig: np.ndarray,
    heights: np.ndarray,
    table: np.ndarray,
    beam: Beam,
    top_y: float,
    first_slice: int,
    first_row: int,
    is_difference: bool | None,
) -> None:
    """Adds Joseph's projection of up to `TILE` lines as (y, x, slice) to (view, bin, row).

    Lengths are those in the source's plane. A difference adds each row's own slice as a fan,
    less that. `tile` is zeros, with room for a square and a border around it.
    """
    (lines, columns, _), middle = strip.shape, splat(lanes, beam[1])
    rays, traced = np.empty((_PAGES, 6)), np.empty((_PAGES, 4), np.intp)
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
            for first in range(max(low, 0), min(high, sinograms.shape[1]), _PAGES):
                count = min(_PAGES, min(high, sinograms.shape[1]) - first)
                for k in range(count):
                    _aim(rays[k], first + k - beam[0], cos, sin, beam[2], x, y)
                for z in range(0, 4 * len(heights), 8 * len(lanes)):
                    at, level = address_of(heights) + z, z + 4 * (first_row - first_slice)
                    for k in range(count):
                        page = address_of(table) + k * _PAGE
                        _trace(lanes, traced[k], page, rays[k], tile, beam, at, first_slice)
                    for k in range(count):
                        target = address_of(sinograms[view, first + k]) + z
                        entries = address_of(table) + k * _PAGE, traced[k, 0]
                        path = traced[k, 1], traced[k, 2], traced[k, 3]
                        _gather(lanes, target, entries, path, at, middle, level, is_difference)


@inlined
def _shadow(x: float, y: float, cos: float, sin: float, beam: Beam) -> tuple[int, int]:
    """The bins that the square about (x, y) may shade."""
    low, high, half = np.inf, -np.inf, (TILE + 1) / 2
    for a, b in (
        (x - half, y - half),
        (x - half, y + half),
        (x + half, y - half),
        (x + half, y + half),
    ):
        place = (a * cos + b * sin) / max(1 + (b * cos - a * sin) * beam[2], 1e-3)
        low, high = min(low, place), max(high, place)
    return math.ceil(low + beam[0]), math.floor(high + beam[0]) + 1


@inlined
def _aim(
    ray: np.ndarray, offset: float, cos: float, sin: float, convergence: float, x: float, y: float
) -> None:
    """Sets the ray's way through the bordered square about (x, y).

    That is whether it steps from line to line, and not from column to column; its place aside at
    the first step, and the change a step; the same of the scale of its heights; a step's length.
    """
    dx, dy = offset * convergence * cos - sin, offset * convergence * sin + cos
    # From the square's first pixel, to the right and downwards.
    right, down = offset * cos - x + (TILE - 1) / 2, y + (TILE - 1) / 2 - offset * sin
    is_steep = abs(dy) >= abs(dx)
    start, other, along, aside = (down, right, -dy, dx) if is_steep else (right, down, dx, -dy)
    step = 1 / along
    ray[0], ray[1], ray[2] = is_steep, other - start * step * aside + 1, step * aside
    ray[3], ray[4] = 1 - start * step * convergence, step * convergence
    ray[5] = math.sqrt(dx * dx + dy * dy) * abs(step)


@inlined
def _trace(
    lanes: Lanes,
    traced: np.ndarray,
    page: int,
    ray: np.ndarray,
    tile: np.ndarray,
    beam: Beam,
    at: int,
    first_slice: int,
) -> None:
    """Notes the ray's steps, and sets `traced` to their bytes and their lines for `_gather`."""
    place, slope, depth = ray[1], ray[2], beam[2] * beam[3] * beam[4]
    stride, pitch = tile.strides[:2] if ray[0] else (tile.strides[1], tile.strides[0])
    rate = 1 / (slope if abs(slope) > 1e-9 else 1e-9)
    enters, leaves = -place * rate, (TILE + 1 - place) * rate
    first = math.ceil(min(max(min(enters, leaves), 0), TILE))
    count = math.ceil(min(max(max(enters, leaves), 0), TILE)) - first
    traced[0], traced[1] = 4 * count, address_of(tile) + (first + 1) * stride
    traced[2], traced[3] = stride, pitch
    given = pitch, splat(lanes, beam[1]), first_slice
    for k in range(0, count, len(lanes)):
        steps = ramp(lanes) + splat(lanes, first + k)
        places = fma(steps, splat(lanes, slope), splat(lanes, place))
        places = at_most(at_least(places, splat(lanes, 0.0)), splat(lanes, TILE + 1.0))
        # Beyond the disc are only zeros, whose height does not matter.
        scales = fma(steps, splat(lanes, ray[4]), splat(lanes, ray[3]))
        scales = at_most(at_least(scales, splat(lanes, 1 - depth)), splat(lanes, 1 + depth))
        _note(lanes, page + 4 * k, places, splat(lanes, ray[5]), scales, at, given)
