"""CPU kernels between the image's spectrum and the sinogram, sixteen views at a time.

Neighbouring views read a thin wedge of the grid, and their spectra never leave the cache. Nothing
is tabulated for each point, so a new centre costs nothing.

A position is a fraction of a cycle in 32 bits, which wraps by itself. Along the grid's rows a point
takes the eight cells from a multiple of four, five of them with weight. Aligned like that, each
deposit can read what the last one stored straight from the store queue.
"""

from typing import Any, NamedTuple

import numpy as np

from .. import simd
from ..jit import inlined, kernel
from ..simd import address_of
from . import lane_fft
from .lane_fft import CELL, LANES, VECTOR, WIDTH, Transform, load_cell, store_cell, times
from .plan import PIECES, TAPS, FourierPlan, window_pieces
from .spectra import MARGIN

_ROWS = TAPS[1]
# Of a position's 32 bits within a cell, the first choose the window's piece.
_BITS = PIECES.bit_length() - 1
_REST = 32 - _BITS
_TURN = 2**32
# How many frequencies ahead the grid is asked for.
_AHEAD = 6


class Windows(NamedTuple):
    """The window's tables: a weight for each float that a point meets, and slopes."""

    along: np.ndarray
    across: np.ndarray
    grid: tuple[int, int]


class Views(NamedTuple):
    """The tables that the kernels need of a scan's views, for one of A and B."""

    transform: Transform
    # Byte offsets of the bins, going into the FFT.
    bins_in: np.ndarray
    # As the plan's, in 2^-32 cycles, for a multiple of 16 views.
    steps: np.ndarray
    # For each eight views, the cells exp(-2 pi i shift) and exp(i pi blur).
    turns: np.ndarray
    # For each frequency.
    gains: np.ndarray


def make_windows(shape: tuple[int, int], grid: tuple[int, int]) -> Windows:
    def table(axis: int, span: int, first: float, repeats: int) -> np.ndarray:
        offsets = np.arange(WIDTH) - np.arange(span * PIECES)[:, None] / PIECES - first
        pieces = window_pieces(offsets, shape[axis], grid[axis], TAPS[axis]).repeat(repeats, axis=2)
        values = np.hstack([pieces[0], pieces[1] / 2**_REST])
        result = simd.aligned(values.size)
        result[:] = values.ravel()
        return result

    return Windows(table(0, 4, MARGIN - 0.5, 2), table(1, 1, MARGIN, 1), grid)


def make_views(plan: FourierPlan, blurs: np.ndarray, gains: np.ndarray) -> Views:
    def filled(values: np.ndarray) -> np.ndarray:
        return values[np.minimum(np.arange(-(-len(values) // 16) * 16), len(values) - 1)]

    phase, blur = np.exp(-2j * np.pi * filled(plan.shifts)), np.exp(1j * np.pi * filled(blurs))
    parts = [phase.real, phase.imag, blur.real, blur.imag, np.pi * filled(blurs)]
    turns = np.reshape(parts, (len(parts), -1, WIDTH)).transpose(1, 0, 2)
    # The grid holds twice the spectrum, and `join` counts the first and last terms twice.
    gains = gains * plan.shadow / (2 * plan.period)
    gains[[0, -1]] /= 2
    return Views(
        lane_fft.make_transform(plan.period),
        np.arange(plan.bins) * CELL,
        np.rint(filled(plan.steps) * _TURN).astype(np.int64),
        np.ascontiguousarray(turns, np.float32),
        gains.astype(np.float32),
    )


@inlined
def _locate(steps: np.ndarray, view: int, k: int, sizes: Any) -> Any:
    """A point's place along and across the grid's rows, in 2^-32 cells, and -1 if mirrored."""
    across = np.int64(np.int32(k * steps[view, 1]))
    sign = (across >> 63) | 1
    along = (sign * k * steps[view, 0]) & (_TURN - 1)
    return along * sizes[0] + _TURN // 2, sign * across * sizes[1], sign


@inlined
def _corner(grid: int, pitch: int, along: int, across: int) -> int:
    return grid + (across >> 32) * pitch + (along >> 34) * VECTOR


@inlined
def _weigh(tables: Any, along: int, across: int, row_weights: int) -> Any:
    """Store the weights of a point's rows, and return those of its sixteen floats in a row."""
    entry = tables[1] + ((across >> _REST) & (2**_BITS - 1)) * CELL
    value, slope = load_cell(entry)
    simd.store(row_weights, value + slope * simd.splat(LANES, across & (2**_REST - 1)))
    entry = tables[0] + ((along >> _REST) & (4 * 2**_BITS - 1)) * 2 * CELL
    values, slopes = load_cell(entry), load_cell(entry + CELL)
    rest = simd.splat(LANES, along & (2**_REST - 1))
    return values[0] + slopes[0] * rest, values[1] + slopes[1] * rest


@inlined
def _respond(views: Views, group: int, k: int, state: int) -> Any:
    """The response of eight views at frequency k. Its two phasors are turned on to the next."""
    turns = address_of(views.turns) + group * views.turns.strides[0]
    one, zero = simd.splat(LANES, 1), simd.splat(LANES, 0)
    phase, blur, sinc = (one, zero), (one, zero), one
    if k:
        phase, blur = load_cell(state), load_cell(state + CELL)
        sinc = blur[1] / (simd.load(LANES, turns + 2 * CELL) * simd.splat(LANES, k))
    gain = sinc * sinc * simd.splat(LANES, views.gains[k])
    real, imaginary = times(phase, load_cell(turns))
    store_cell(state, real, imaginary)
    real, imaginary = times(blur, load_cell(turns + CELL))
    store_cell(state + CELL, real, imaginary)
    return gain * phase[0], gain * phase[1]


@inlined
def _prepare(views: Views, first: int, k: int, windows: Windows, grid: Any, notes: Any) -> None:
    """For sixteen points: where each starts in the grid, its weights and its sign."""
    corners, signs, weights = notes
    tables = (address_of(windows.along), address_of(windows.across))
    for lane in range(2 * WIDTH):
        along, across, sign = _locate(views.steps, first + lane, k, windows.grid)
        corners[lane], signs[lane] = _corner(grid[0], grid[1], along, across), sign
        low, high = _weigh(tables, along, across, weights + lane * 2 * CELL + CELL)
        store_cell(weights + lane * 2 * CELL, low, high)
    for lane in range(0, 2 * WIDTH, 2):
        along, across, sign = _locate(views.steps, first + lane + k % 2, k + _AHEAD, windows.grid)
        corner = _corner(grid[0], grid[1], along, across)
        simd.prefetch(corner + k % _ROWS * grid[1])
        simd.prefetch(corner + (k + 3) % _ROWS * grid[1] + VECTOR)


@kernel
def gather(
    sinogram: np.ndarray, factors: Any, views: Views, windows: Windows, grid: np.ndarray, room: Any
) -> None:
    """Interpolates each view's line from the grid, and transforms it into the sinogram."""
    stage, cells, tiles = room[0], address_of(room[1]), address_of(room[2])
    state, weights = tiles + WIDTH * CELL, tiles + 2 * WIDTH * CELL
    corners, signs = np.empty(2 * WIDTH, np.intp), np.empty(2 * WIDTH, np.float32)
    period, pitch = len(views.transform.places), grid.strides[0]
    for top in range(0, len(sinogram), 2 * WIDTH):
        lane_fft.clear(cells, period)
        for k in range(len(views.gains)):
            _prepare(views, top, k, windows, (address_of(grid), pitch), (corners, signs, weights))
            for lane in range(2 * WIDTH):
                note = weights + lane * 2 * CELL
                low = high = simd.splat(LANES, 0)
                for row in range(_ROWS):
                    weight = simd.load_splat(LANES, note + CELL + 4 * row)
                    values = load_cell(corners[lane] + row * pitch)
                    low, high = low + weight * values[0], high + weight * values[1]
                along = load_cell(note)
                simd.store(tiles + lane * VECTOR, low * along[0] + high * along[1])
            a = _summed(tiles, address_of(signs))
            b = _summed(tiles + WIDTH * VECTOR, address_of(signs) + VECTOR)
            a = times(a, _respond(views, top // WIDTH, k, state))
            b = times(b, _respond(views, top // WIDTH + 1, k, state + 2 * CELL))
            lane_fft.join(cells + k * CELL, cells + (period - k if k else 0) * CELL, a, b)
        lane_fft.run(views.transform, cells, 1)
        lane_fft.rows_out(sinogram, top, factors, stage, cells, views.transform.places)


@inlined
def _summed(tile: int, signs: int) -> Any:
    """Eight vectors of four complex numbers, as one complex vector of their sums."""
    parts = lane_fft.load_tile(tile, VECTOR)
    real = (parts[0] + parts[2]) + (parts[4] + parts[6])
    return real, ((parts[1] + parts[3]) + (parts[5] + parts[7])) * simd.load(LANES, signs)


@inlined
def _repeated(tile: int, signs: int, value: Any, response: Any) -> None:
    """The transpose of `_summed` and of the product with the response."""
    real = value[0] * response[0] + value[1] * response[1]
    imaginary = (value[1] * response[0] - value[0] * response[1]) * simd.load(LANES, signs)
    parts = simd.transpose((real, imaginary, real, imaginary, real, imaginary, real, imaginary))
    for lane in range(WIDTH):
        simd.store(tile + lane * VECTOR, parts[lane])


@kernel
def spread(
    sinogram: np.ndarray, factors: Any, views: Views, windows: Windows, grid: np.ndarray, room: Any
) -> None:
    """The transpose of `gather`, added to the grid."""
    stage, cells, tiles = room[0], address_of(room[1]), address_of(room[2])
    state, weights = tiles + WIDTH * CELL, tiles + 2 * WIDTH * CELL
    corners, signs = np.empty(2 * WIDTH, np.intp), np.empty(2 * WIDTH, np.float32)
    places, pitch = views.transform.places, grid.strides[0]
    period = len(places)
    for top in range(0, len(sinogram), 2 * WIDTH):
        lane_fft.clear(cells, period)
        lane_fft.rows_in(sinogram, top, factors, stage, cells, views.bins_in)
        lane_fft.run(views.transform, cells, -1)
        for k in range(len(views.gains)):
            _prepare(views, top, k, windows, (address_of(grid), pitch), (corners, signs, weights))
            mirrored = places[period - k if k else 0]
            a, b = lane_fft.split(load_cell(cells + places[k]), load_cell(cells + mirrored))
            _repeated(tiles, address_of(signs), a, _respond(views, top // WIDTH, k, state))
            response = _respond(views, top // WIDTH + 1, k, state + 2 * CELL)
            _repeated(tiles + WIDTH * VECTOR, address_of(signs) + VECTOR, b, response)
            for turn in range(2 * WIDTH):
                # Neighbours share cells, and would each wait for the one before.
                lane = turn * 5 % (2 * WIDTH)
                note = weights + lane * 2 * CELL
                value, along = simd.load(LANES, tiles + lane * VECTOR), load_cell(note)
                low, high = value * along[0], value * along[1]
                for row in range(_ROWS):
                    weight = simd.load_splat(LANES, note + CELL + 4 * row)
                    lane_fft.add_to_cell(corners[lane] + row * pitch, weight * low, weight * high)
