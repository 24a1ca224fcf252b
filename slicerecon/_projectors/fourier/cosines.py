"""Resizing and filtering an image through its cosine transform.

Makhoul's reordering (IEEE Trans. ASSP 28, 1980) makes each cosine transform an FFT. The whole map
is real, so the CPU takes two lines at once, as the parts of one complex line.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

from .. import simd
from ..arrays import Arrays, tables
from ..cuda_arrays import CudaArrays
from ..jit import kernel
from ..pair import Routine, Vector
from ..simd import address_of, aligned
from . import lane_fft
from .lane_fft import CELL, LANES, WIDTH, Transform, load_cell, store_cell

_SOURCE = Path(__file__).with_name("cosines.cu")
# In pixels. Shorter lines take too little time anyway.
_SHORTEST = 64


class _Plan(NamedTuple):
    """A map of a line: an FFT, sums of its terms, and an inverse FFT. Places are bytes."""

    forward: Transform
    inverse: Transform
    # Of each pixel: going in, and coming out.
    pixels_in: np.ndarray
    pixels_out: np.ndarray
    # Each term of the new spectrum is the sum of a few old ones, at these places, by these factors.
    terms: np.ndarray
    factors: np.ndarray


def resized(arrays: Arrays, image: Vector, size: int) -> Routine[Vector]:
    """Resize a square image by cutting or padding its orthonormal cosine transform; flat."""
    if isinstance(arrays, CudaArrays):
        return (yield _OnGpu(arrays, image.shape, (size, size)), (image,))
    if not _suits_lanes(arrays, len(image), size):
        terms = scipy.fft.dctn(image, norm="ortho")
        return scipy.fft.idctn(terms, s=(size, size), norm="ortho").reshape(-1)
    # Columns are slower to reach, so they are taken where the image is narrow.
    for axis in (1, 0) if size < len(image) else (0, 1):
        image = _mapped(image, _plan(image.shape[axis], size, True, True), axis)
    return image.reshape(-1)


def cosine_filtered(arrays: Arrays, image: Vector, factors: Vector) -> Routine[Vector]:
    """Multiply the terms of a flat image's cosine transform by `factors`, which have its shape."""
    image = image.reshape(shape := factors.shape)
    if isinstance(arrays, CudaArrays):
        return (yield _OnGpu(arrays, shape, shape), (image, factors))
    if len(shape) != 2 or not _suits_lanes(arrays, *shape):
        return scipy.fft.idctn(scipy.fft.dctn(image) * factors, overwrite_x=True).reshape(-1)
    for axis in (1, 0):
        image = _mapped(image, _plan(shape[axis], shape[axis], True, False), axis)
    image *= factors
    for axis in (0, 1):
        image = _mapped(image, _plan(shape[axis], shape[axis], False, True), axis)
    return image.reshape(-1)


@dataclass(frozen=True)
class _OnGpu:
    """Resizes a batch of (image,), or filters one of (image, factors), in seven launches."""

    arrays: CudaArrays
    old: tuple[int, ...]
    new: tuple[int, ...]

    def __call__(self, batch: Sequence[tuple[Vector, ...]]) -> list[Vector]:
        arrays, xp, old, new, count = self.arrays, self.arrays.xp, self.old, self.new, len(batch)
        images, *factors = map(arrays.addresses, zip(*batch, strict=True))
        stack = xp.empty((count, *old), dtype=arrays.dtype)
        arrays.launch(_SOURCE, "shuffle", (math.prod(old), count), images, stack, *old, 0)
        spectra = xp.ascontiguousarray(arrays.fft.rfft2(stack))
        mapped = xp.empty((count, new[0], new[1] // 2 + 1), dtype=np.complex64)
        name, given = "scale_cosines", (*factors, *old)
        if not factors:
            name, given = "resize_cosines", (*_gpu_terms(arrays, old[0], new[0]), old[0], new[0])
        arrays.launch(_SOURCE, name, (mapped.size // count, count), spectra, mapped, *given)
        del stack, spectra
        stack = arrays.fft.irfft2(mapped, s=new, norm="forward", overwrite_x=True)
        results = [arrays.empty(math.prod(new)) for _ in batch]
        given = (arrays.addresses(results), xp.ascontiguousarray(stack), *new)
        arrays.launch(_SOURCE, "shuffle", (math.prod(new), count), *given, 1)
        return results


@tables
def _gpu_terms(arrays: Arrays, old: int, new: int) -> tuple[Vector, Vector]:
    terms, factors = _terms(old, new, True, True)
    return arrays.table(terms, np.int32), arrays.table(factors, np.complex64)


def _suits_lanes(arrays: Arrays, *lengths: int) -> bool:
    """Whether these lengths are worth compiling for, and have no prime factor above 5."""
    are_fast = (n >= _SHORTEST and scipy.fft.next_fast_len(n, real=True) == n for n in lengths)
    return arrays.dtype == np.float32 and all(are_fast)


def _mapped(image: np.ndarray, plan: _Plan, axis: int) -> np.ndarray:
    source, size = np.require(image, np.float32, ["C", "W"]), len(plan.terms)
    longest = max(*image.shape, size)
    room = (lane_fft.make_stage(longest), *(aligned(longest * CELL // 4) for _ in range(2)))
    shape = (len(image), size) if axis else (size, image.shape[1])
    target = aligned(shape[0] * shape[1]).reshape(shape)
    if axis:
        _rows(source, target, plan, (np.ones(longest, np.float32),) * 2, room)
    else:
        _columns(source, target, plan, room)
    return target


@lru_cache(maxsize=32)
def _plan(old: int, new: int, from_pixels: bool, to_pixels: bool) -> _Plan:
    (forward, order_in), (inverse, order_out) = _side(old, from_pixels), _side(new, to_pixels)
    terms, factors = _terms(old, new, from_pixels, to_pixels)
    places = (order_in * CELL, inverse.places[order_out], forward.places[terms])
    return _Plan(forward, inverse, *places, factors.astype(np.complex64))


def _terms(old: int, new: int, from_pixels: bool, to_pixels: bool) -> tuple[np.ndarray, np.ndarray]:
    """List the old terms that make each new one, and their factors.

    Either line is the spectrum of reordered pixels, or else has the cosine terms X themselves.
    """
    k = np.arange(new)[:, None]
    j, factors = k, np.ones((new, 1), complex)
    if to_pixels:
        # The new spectrum is U[k] = exp(i pi k / (2 new)) (X[k] - i X[new - k]).
        j, factors = np.hstack([k, new - k]), np.exp(0.5j * np.pi * k / new) * [1, -1j]
    factors = factors * (j < min(old, new)) / np.sqrt(old * new)
    if from_pixels:
        # X[j] = (w^j V[j] + w^-j V[-j]) / 2, with w = exp(-i pi / (2 old)) and the old spectrum V.
        j = np.hstack([j, -j])
        factors = np.tile(factors, 2) * np.exp(-0.5j * np.pi * j / old) / 2
    else:
        factors *= old
    return j % old, factors


def _side(length: int, has_pixels: bool) -> tuple[Transform, np.ndarray]:
    """Return a line's FFT and Makhoul's order of its pixels. Cosine terms need neither."""
    transform, k = lane_fft.make_transform(length), np.arange(length)
    if has_pixels:
        return transform, np.where(k % 2, length - 1 - k // 2, k // 2)
    return transform._replace(passes=transform.passes[:0], places=k * CELL), k


@kernel
def _map(plan: _Plan, cells: int, results: int) -> None:
    lane_fft.run(plan.forward, cells, -1)
    for k in range(len(plan.terms)):
        real = imaginary = simd.splat(LANES, 0)
        for term in range(plan.terms.shape[1]):
            at = address_of(plan.factors) + 8 * (plan.terms.shape[1] * k + term)
            factor = simd.load_splat(LANES, at), simd.load_splat(LANES, at + 4)
            product = lane_fft.times(load_cell(cells + plan.terms[k, term]), factor)
            real, imaginary = real + product[0], imaginary + product[1]
        store_cell(results + k * CELL, real, imaginary)
    lane_fft.run(plan.inverse, results, 1)


@kernel
def _rows(source: np.ndarray, target: np.ndarray, plan: _Plan, ones: Any, room: Any) -> None:
    stage, cells, results = room[0], address_of(room[1]), address_of(room[2])
    for top in range(0, len(source), 2 * WIDTH):
        lane_fft.rows_in(source, top, ones, stage, cells, plan.pixels_in)
        _map(plan, cells, results)
        lane_fft.rows_out(target, top, ones, stage, results, plan.pixels_out)


@kernel
def _columns(source: np.ndarray, target: np.ndarray, plan: _Plan, room: Any) -> None:
    cells, results, columns = address_of(room[1]), address_of(room[2]), source.shape[1]
    for first in range(0, columns, 2 * WIDTH):
        # The last sixteen may overlap those before.
        offset = 4 * min(first, columns - 2 * WIDTH)
        for row in range(len(source)):
            at = address_of(source) + row * source.strides[0] + offset
            real, imaginary = load_cell(at)
            store_cell(cells + plan.pixels_in[row], real, imaginary)
        _map(plan, cells, results)
        for row in range(len(target)):
            real, imaginary = load_cell(results + plan.pixels_out[row])
            at = address_of(target) + row * target.strides[0] + offset
            store_cell(at, real, imaginary)
