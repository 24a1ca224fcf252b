"""Eight complex FFTs at once, one in each SIMD lane, in place and in cache.

A library's FFT takes whole arrays, so padding, transposing and scaling each cost a pass through
memory. Here they happen on the way into and out of a buffer of *cells*. A cell is one index of
all eight transforms: their real parts, then their imaginary parts.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from .. import simd
from ..jit import inlined, kernel
from ..simd import address_of

# The float32 values in an AVX2 vector.
WIDTH = 8
LANES = (0,) * WIDTH
# In bytes.
VECTOR = 4 * WIDTH
CELL = 2 * VECTOR
# Parts of this many cells are finished one by one, in the first-level cache.
_SMALL = 320

# The factors of the butterflies of radix 3 and 5.
_SIN_THIRD = np.sin(2 * np.pi / 3)
_COS_FIFTH, _COS_TWO_FIFTHS = np.cos(2 * np.pi / 5), np.cos(4 * np.pi / 5)
_SIN_FIFTH, _SIN_TWO_FIFTHS = np.sin(2 * np.pi / 5), np.sin(4 * np.pi / 5)


class Transform(NamedTuple):
    """The plan of an FFT by decimation in frequency.

    The input is in order, and frequency k ends at byte `places[k]`.
    """

    # Radix, first cell, end cell, cells between a butterfly's legs, first twiddle factor.
    passes: np.ndarray
    twiddles: np.ndarray
    places: np.ndarray


@lru_cache(maxsize=16)
def make_transform(length: int) -> Transform:
    radices, rest = [], length
    for radix in (4, 2, 3, 5):
        while rest % radix == 0:
            radices.append(radix)
            rest //= radix
    radices.reverse()
    stages, twiddles, first, span = [], [], 0, length
    digits, places = np.arange(length), np.zeros(length, np.intp)
    for radix in radices:
        gap = span // radix
        stages.append((radix, gap, first))
        twiddles.append(np.outer(np.arange(gap), np.arange(1, radix)).ravel() / span)
        places += digits % radix * gap * CELL
        digits //= radix
        first, span = first + gap * (radix - 1), gap

    def passes(depth: int, start: int) -> list[tuple[int, ...]]:
        radix, gap, first = stages[depth]
        end = start + radix * gap
        if end - start <= _SMALL:
            return [(radix, start, end, gap, first) for radix, gap, first in stages[depth:]]
        parts = [row for part in range(start, end, gap) for row in passes(depth + 1, part)]
        return [(radix, start, end, gap, first), *parts]

    factors = np.exp(-2j * np.pi * np.concatenate(twiddles)).astype(np.complex64)
    return Transform(np.array(passes(0, 0), np.intp), factors, places)


@inlined
def load_cell(address: int) -> Any:
    return simd.load(LANES, address), simd.load(LANES, address + VECTOR)


@inlined
def store_cell(address: int, real: Any, imaginary: Any) -> None:
    simd.store(address, real)
    simd.store(address + VECTOR, imaginary)


@inlined
def add_to_cell(address: int, real: Any, imaginary: Any) -> None:
    old_real, old_imaginary = load_cell(address)
    store_cell(address, old_real + real, old_imaginary + imaginary)


@inlined
def times(a: Any, b: Any) -> Any:
    """The product of two complex vectors."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def load_tile(address: int, stride: int) -> Any:
    """Loads eight vectors that lie `stride` bytes apart, and transposes them."""
    return simd.transpose(
        (
            simd.load(LANES, address),
            simd.load(LANES, address + stride),
            simd.load(LANES, address + 2 * stride),
            simd.load(LANES, address + 3 * stride),
            simd.load(LANES, address + 4 * stride),
            simd.load(LANES, address + 5 * stride),
            simd.load(LANES, address + 6 * stride),
            simd.load(LANES, address + 7 * stride),
        )
    )


@inlined
def move_tile(source: int, source_stride: int, target: int, target_stride: int) -> None:
    tile = load_tile(source, source_stride)
    for row in range(WIDTH):
        simd.store(target + row * target_stride, tile[row])


@inlined
def _leg(real: int, apart: int) -> Any:
    return simd.load(LANES, real), simd.load(LANES, real + apart)


@inlined
def _put(real: int, apart: int, value: Any) -> None:
    simd.store(real, value[0])
    simd.store(real + apart, value[1])


@inlined
def _turn(real: int, apart: int, value: Any, twiddle: int) -> None:
    factor = simd.load_splat(LANES, twiddle), simd.load_splat(LANES, twiddle + 4)
    _put(real, apart, times(value, factor))


@inlined
def _radix2(at: int, apart: int, gap: int, twiddle: int) -> None:
    (ar, ai), (br, bi) = _leg(at, apart), _leg(at + gap, apart)
    _put(at, apart, (ar + br, ai + bi))
    _turn(at + gap, apart, (ar - br, ai - bi), twiddle)


@inlined
def _radix3(at: int, apart: int, gap: int, twiddle: int) -> None:
    (ar, ai), (br, bi), (cr, ci) = _leg(at, apart), _leg(at + gap, apart), _leg(at + 2 * gap, apart)
    half, sin = simd.splat(LANES, 0.5), simd.splat(LANES, _SIN_THIRD)
    sr, si, dr, di = br + cr, bi + ci, sin * (br - cr), sin * (bi - ci)
    mr, mi = ar - half * sr, ai - half * si
    _put(at, apart, (ar + sr, ai + si))
    _turn(at + gap, apart, (mr + di, mi - dr), twiddle)
    _turn(at + 2 * gap, apart, (mr - di, mi + dr), twiddle + 8)


@inlined
def _radix4(at: int, apart: int, gap: int, twiddle: int) -> None:
    (ar, ai), (br, bi) = _leg(at, apart), _leg(at + gap, apart)
    (cr, ci), (dr, di) = _leg(at + 2 * gap, apart), _leg(at + 3 * gap, apart)
    pr, pi, mr, mi = ar + cr, ai + ci, ar - cr, ai - ci
    qr, qi, nr, ni = br + dr, bi + di, br - dr, bi - di
    _put(at, apart, (pr + qr, pi + qi))
    _turn(at + gap, apart, (mr + ni, mi - nr), twiddle)
    _turn(at + 2 * gap, apart, (pr - qr, pi - qi), twiddle + 8)
    _turn(at + 3 * gap, apart, (mr - ni, mi + nr), twiddle + 16)


@inlined
def _radix5(at: int, apart: int, gap: int, twiddle: int) -> None:
    (ar, ai), (br, bi), (cr, ci) = _leg(at, apart), _leg(at + gap, apart), _leg(at + 2 * gap, apart)
    (dr, di), (er, ei) = _leg(at + 3 * gap, apart), _leg(at + 4 * gap, apart)
    cos1, cos2 = simd.splat(LANES, _COS_FIFTH), simd.splat(LANES, _COS_TWO_FIFTHS)
    sin1, sin2 = simd.splat(LANES, _SIN_FIFTH), simd.splat(LANES, _SIN_TWO_FIFTHS)
    pr, pi, mr, mi = br + er, bi + ei, br - er, bi - ei
    qr, qi, nr, ni = cr + dr, ci + di, cr - dr, ci - di
    _put(at, apart, (ar + pr + qr, ai + pi + qi))
    ur, ui = ar + cos1 * pr + cos2 * qr, ai + cos1 * pi + cos2 * qi
    vr, vi = sin1 * mr + sin2 * nr, sin1 * mi + sin2 * ni
    _turn(at + gap, apart, (ur + vi, ui - vr), twiddle)
    _turn(at + 4 * gap, apart, (ur - vi, ui + vr), twiddle + 24)
    ur, ui = ar + cos2 * pr + cos1 * qr, ai + cos2 * pi + cos1 * qi
    vr, vi = sin2 * mr - sin1 * nr, sin2 * mi - sin1 * ni
    _turn(at + 2 * gap, apart, (ur + vi, ui - vr), twiddle + 8)
    _turn(at + 3 * gap, apart, (ur - vi, ui + vr), twiddle + 16)


@kernel
def run(transform: Transform, cells: int, sign: int) -> None:
    """Sum with exp(sign 2 pi i j k / length). Swapping real and imaginary parts turns the sign."""
    real, apart = (cells, VECTOR) if sign < 0 else (cells + VECTOR, -VECTOR)
    passes = transform.passes
    for row in range(len(passes)):
        radix, gap = passes[row, 0], passes[row, 3] * CELL
        first, end = real + passes[row, 1] * CELL, real + passes[row, 2] * CELL
        twiddles = address_of(transform.twiddles) + 8 * passes[row, 4]
        while first < end:
            at, twiddle = first, twiddles
            while at < first + gap:
                if radix == 4:
                    _radix4(at, apart, gap, twiddle)
                elif radix == 5:
                    _radix5(at, apart, gap, twiddle)
                elif radix == 3:
                    _radix3(at, apart, gap, twiddle)
                else:
                    _radix2(at, apart, gap, twiddle)
                at, twiddle = at + CELL, twiddle + 8 * (radix - 1)
            first += radix * gap


@kernel
def clear(cells: int, count: int) -> None:
    zero = simd.splat(LANES, 0)
    for cell in range(count):
        store_cell(cells + cell * CELL, zero, zero)


@kernel
def rows_in(
    array: np.ndarray, top: int, factors: Any, stage: np.ndarray, cells: int, places: np.ndarray
) -> None:
    """Sixteen real rows as eight complex ones, with column j at byte `places[j]` of the cells.

    `factors` are those of the rows and of the columns. `stage` has 16 rows of whole tiles.
    """
    rows, columns = array.shape
    by_row, by_column = factors
    for row in range(2 * WIDTH):
        source = min(top + row, rows - 1)
        factor = by_row[source] if top + row < rows else np.float32(0)
        for column in range(columns):
            stage[row, column] = array[source, column] * (factor * by_column[column])
    pitch = stage.strides[0]
    for part in range(2):
        for left in range(0, columns, WIDTH):
            tile = load_tile(address_of(stage) + part * WIDTH * pitch + 4 * left, pitch)
            for column in range(WIDTH):
                if left + column < columns:
                    simd.store(cells + places[left + column] + part * VECTOR, tile[column])


@kernel
def rows_out(
    array: np.ndarray, top: int, factors: Any, stage: np.ndarray, cells: int, places: np.ndarray
) -> None:
    """The transpose of `rows_in`."""
    rows, columns = array.shape
    by_row, by_column = factors
    pitch, tile = stage.strides[0], address_of(stage) + 2 * WIDTH * stage.strides[0]
    for left in range(0, columns, WIDTH):
        for column in range(WIDTH):
            real, imaginary = load_cell(cells + places[min(left + column, columns - 1)])
            store_cell(tile + column * CELL, real, imaginary)
        for part in range(2):
            target = address_of(stage) + part * WIDTH * pitch + 4 * left
            move_tile(tile + part * VECTOR, CELL, target, pitch)
    for row in range(min(2 * WIDTH, rows - top)):
        factor = by_row[top + row]
        for column in range(columns):
            array[top + row, column] = stage[row, column] * (factor * by_column[column])


def make_stage(columns: int) -> np.ndarray:
    """Sixteen rows that fall into different cache sets, and after them room for a tile of cells."""
    pitch = max(-(-columns // 16), WIDTH) * 16 | 16
    return simd.aligned((2 * WIDTH + 1) * pitch).reshape(-1, pitch)


@inlined
def split(low: Any, high: Any) -> Any:
    """Twice the spectra of the two real rows in a complex one, from its terms k and -k."""
    return (low[0] + high[0], low[1] - high[1]), (low[1] + high[1], high[0] - low[0])


@inlined
def join(low: int, high: int, a: Any, b: Any) -> None:
    """The transpose of `split`, added to the cells of the terms k and -k."""
    add_to_cell(low, a[0] - b[1], a[1] + b[0])
    add_to_cell(high, a[0] + b[1], b[0] - a[1])
