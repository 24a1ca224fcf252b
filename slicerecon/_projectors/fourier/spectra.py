"""CPU kernels between an image and half of its padded spectrum.

The spectrum is `grid[x frequency, y frequency]`, complex, with a margin of periodic copies so that
interpolation never wraps. Between the two passes, `half[block, row]` is a cell that holds eight x
frequencies of one image row.
"""

from typing import Any, NamedTuple

import numpy as np

from .. import simd
from ..jit import kernel
from ..simd import address_of
from . import lane_fft
from .lane_fft import CELL, LANES, VECTOR, WIDTH, Transform, load_cell, move_tile, store_cell

# The grid starts this many cells below frequency zero, on both axes.
MARGIN = 2


class Axis(NamedTuple):
    """One axis of the image, with byte offsets into the cells before and after its FFT."""

    transform: Transform
    # Of each pixel: going in, and coming out of the transposed FFT.
    pixels_in: np.ndarray
    pixels_out: np.ndarray
    # Of each of the grid's frequencies, and then its negative: coming out, and going in.
    frequencies_out: np.ndarray
    frequencies_in: np.ndarray


def make_axis(size: int, length: int, frequencies: int) -> Axis:
    transform = lane_fft.make_transform(length)
    pixels = (np.arange(size) - size // 2) % length
    signed = np.outer([1, -1], np.arange(frequencies) - MARGIN) % length
    places = transform.places
    return Axis(transform, pixels * CELL, places[pixels], places[signed], signed * CELL)


@kernel
def to_spectrum(
    image: np.ndarray, factors: Any, y: Axis, x: Axis, half: np.ndarray, grid: np.ndarray, room: Any
) -> None:
    """Fill the grid with twice the spectrum."""
    stage, cells, tiles = room[0], address_of(room[1]), address_of(room[2])
    for top in range(0, len(image), 2 * WIDTH):
        lane_fft.clear(cells, len(x.transform.places))
        lane_fft.rows_in(image, top, factors, stage, cells, x.pixels_in)
        lane_fft.run(x.transform, cells, -1)
        for block in range(len(half)):
            for lane in range(WIDTH):
                low = load_cell(cells + x.frequencies_out[0, block * WIDTH + lane])
                high = load_cell(cells + x.frequencies_out[1, block * WIDTH + lane])
                a, b = lane_fft.split(low, high)
                store_cell(tiles + lane * CELL, a[0], a[1])
                store_cell(tiles + (WIDTH + lane) * CELL, b[0], b[1])
            target = address_of(half) + block * half.strides[0] + top * CELL
            for part in range(4):
                offset = part // 2 * WIDTH * CELL + part % 2 * VECTOR
                move_tile(tiles + offset, CELL, target + offset, CELL)
            for line in range(2 * WIDTH):
                simd.prefetch(target + 2 * half.strides[0] + line * CELL)
    for block in range(len(half)):
        lane_fft.clear(cells, len(y.transform.places))
        source = address_of(half) + block * half.strides[0]
        for row in range(len(image)):
            real, imaginary = load_cell(source + row * CELL)
            store_cell(cells + y.pixels_in[row], real, imaginary)
        lane_fft.run(y.transform, cells, -1)
        target = address_of(grid) + block * WIDTH * grid.strides[0]
        for first in range(0, y.frequencies_out.shape[1], WIDTH // 2):
            for cell in range(WIDTH // 2):
                real, imaginary = load_cell(cells + y.frequencies_out[0, first + cell])
                store_cell(tiles + cell * CELL, real, imaginary)
            move_tile(tiles, VECTOR, target + 8 * first, grid.strides[0])


@kernel
def from_spectrum(
    image: np.ndarray, factors: Any, y: Axis, x: Axis, half: np.ndarray, grid: np.ndarray, room: Any
) -> None:
    """The transpose of `to_spectrum`. It leaves the grid zero."""
    stage, cells, tiles = room[0], address_of(room[1]), address_of(room[2])
    zero = simd.splat(LANES, 0)
    for block in range(len(half)):
        lane_fft.clear(cells, len(y.transform.places))
        source = address_of(grid) + block * WIDTH * grid.strides[0]
        for first in range(0, y.frequencies_in.shape[1], WIDTH // 2):
            move_tile(source + 8 * first, grid.strides[0], tiles, VECTOR)
            for row in range(WIDTH):
                simd.store(source + 8 * first + row * grid.strides[0], zero)
            for cell in range(WIDTH // 2):
                real, imaginary = load_cell(tiles + cell * CELL)
                lane_fft.add_to_cell(cells + y.frequencies_in[0, first + cell], real, imaginary)
        lane_fft.run(y.transform, cells, 1)
        target = address_of(half) + block * half.strides[0]
        for row in range(len(image)):
            real, imaginary = load_cell(cells + y.pixels_out[row])
            store_cell(target + row * CELL, real, imaginary)
        lane_fft.clear(target + len(image) * CELL, half.shape[1] - len(image))
    for top in range(0, len(image), 2 * WIDTH):
        lane_fft.clear(cells, len(x.transform.places))
        for block in range(len(half)):
            source = address_of(half) + block * half.strides[0] + top * CELL
            for line in range(2 * WIDTH):
                simd.prefetch(source + 2 * half.strides[0] + line * CELL)
            for part in range(4):
                offset = part // 2 * WIDTH * CELL + part % 2 * VECTOR
                move_tile(source + offset, CELL, tiles + offset, CELL)
            for lane in range(WIDTH):
                lane_fft.join(
                    cells + x.frequencies_in[0, block * WIDTH + lane],
                    cells + x.frequencies_in[1, block * WIDTH + lane],
                    load_cell(tiles + lane * CELL),
                    load_cell(tiles + (WIDTH + lane) * CELL),
                )
        lane_fft.run(x.transform, cells, 1)
        lane_fft.rows_out(image, top, factors, stage, cells, x.pixels_out)
