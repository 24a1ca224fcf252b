"""The work of a cone's ingest, and its scratch files.

`filter` stages weigh and filter blocks of rows, and `volume` stages back project those into slabs
of FDK's images. Each block of `slices` then projects the slabs that its rays pass through. So no
halo is computed twice, and no task holds more than a slab, since the rest streams past.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from .._calibrate.recipe import Recipe
from .._projectors.arrays import Arrays
from .._projectors.backends import Backend
from .._projectors.cone.cpu_kernels import TILE
from .._projectors.cone.fans import ToFan
from .._projectors.cone.fdk import filtered_bins, restore
from .._projectors.cone.geometry import LANES
from .._projectors.cone.projector import VIEWS_AT_ONCE, Fill, check_kernels
from .._projectors.jit import kernel
from .._store.pieces import read_piece
from .._store.scans import cone_slabs, in_blocks, scratch
from .equipment import _backend
from .turns import on_device

_FLOAT, _SHORT = np.dtype("<f4"), np.dtype("<i2")
# Of a slab's images, or of its sinograms: `LANES` slices of 2048 bins.
_SLAB_BYTES = 2**29
# More would leave workers idle, and save little.
_THICKEST = 4 * LANES


class Piece(NamedTuple):
    """A scratch file that is to be written."""

    place: str
    rows: Iterator[np.ndarray] | np.ndarray
    dtype: np.dtype


def cone_backend(device: str) -> Backend:
    """Open a device's backend, after checking a GPU's cone kernels against the CPU's."""
    backend = _backend(device, "native")
    if backend.on_gpu:
        on_device(backend, lambda: _checked(backend.arrays))
    return backend


_checked = cache(check_kernels)


def slab_thickness(recipe: Recipe) -> int:
    """Choose how many slices a stage takes: a multiple of `LANES` that fits in memory."""
    fitting = _SLAB_BYTES // (LANES * _plane_bytes(recipe))
    return LANES * max(1, min(fitting, _THICKEST // LANES, len(recipe.labels) // (4 * LANES)))


def stage_bytes(recipe: Recipe) -> int:
    """Estimate a stage's peak memory: two slabs, what streams past, and the coarse grid."""
    conversion, thickness = recipe.conversion(), slab_thickness(recipe)
    cone, slabs = conversion.cone, in_blocks(recipe.rows, thickness)
    ends = (slabs[0], slabs[-1])
    rows = max(len(cone.rows_through(slab)) for slab in ends) + 2 * LANES
    streamed = 4 * rows * max(VIEWS_AT_ONCE * filtered_bins(cone)[0], TILE * cone.fan.shape[0])
    slices = max(len(conversion.slices_for(slab)) for slab in ends)
    coarse = 4 * slices * math.prod(conversion.coarse.fan.shape) * (1 + 8 / conversion.factor)
    return int(2 * thickness * _plane_bytes(recipe) + streamed + coarse)


def scratch_bytes(recipe: Recipe) -> int:
    """Estimate the disk space of a cone's scratch files."""
    conversion, rows = recipe.conversion(), recipe.rows
    cone, pixels = conversion.cone, math.prod(conversion.cone.fan.shape)
    filtered = len(conversion.rows_for(rows)) * cone.fan.views * filtered_bins(cone)[0]
    kept = len(rows) * pixels * bool(recipe.cone and recipe.cone.keeps_fdk)
    return 2 * (filtered + len(conversion.slices_for(rows)) * pixels + 2 * kept)


def _plane_bytes(recipe: Recipe) -> int:
    fan = recipe.conversion().cone.fan
    return 4 * max(math.prod(fan.shape), fan.views * fan.bins)


def _overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


class ConeStages:
    """The `filter` and `volume` stages of a cone's ingest. Spans count the input's slices."""

    def __init__(self, scan: str, recipe: Recipe, thickness: int, arrays: Arrays) -> None:
        self._scan, self._recipe, self._conversion = scan, recipe, recipe.conversion(arrays)
        self.cone = self._conversion.cone
        slabs = cone_slabs(recipe, thickness)
        self.filters, self.volumes = slabs["filter"], slabs["volume"]
        self._keeps_fdk = bool(recipe.cone and recipe.cone.keeps_fdk)

    def pieces(self, kind: str, span: range) -> dict[str, int]:
        """Map a stage's scratch files to their numbers of rows. The last shows it to be done."""
        if kind == "filter":
            return {scratch(self._scan, kind, span): self.cone.fan.views}
        kept = len(_overlap(span, self._recipe.rows)) * self._keeps_fdk
        sizes = {"fdk": kept, "shrunk": len(span), "volume": self.cone.fan.shape[0]}
        return {scratch(self._scan, name, span): rows for name, rows in sizes.items() if rows}

    def filter(self, sinograms: Iterator[np.ndarray], span: range) -> Iterator[Piece]:
        ramp = self._conversion.ramp
        packed = np.empty((len(span), self.cone.fan.views, ramp.bins + 2), _SHORT)
        for row, target in zip(ramp.of_rows(sinograms, span.start), packed, strict=True):
            target[...] = _packed(row[:, :, None])[:, :, 0]
        yield Piece(scratch(self._scan, "filter", span), packed.transpose(1, 2, 0), _SHORT)

    def volume(self, span: range) -> Iterator[Piece]:
        """Back project a slab. Each piece is to be written before the next is asked for."""
        bins, center = filtered_bins(self.cone)
        volume = self._conversion.projector.back(self._fill("filter", bins), bins, center, span)
        if self._keeps_fdk and (kept := _overlap(span, self._recipe.rows)):
            images = (volume[:, :, row - span.start] for row in kept)
            yield Piece(scratch(self._scan, "fdk", span), images, _FLOAT)
        restore(self.cone, volume)
        yield Piece(scratch(self._scan, "shrunk", span), self._conversion.shrunk(volume), _FLOAT)
        lines = (_packed(line[None])[0] for line in volume)
        yield Piece(scratch(self._scan, "volume", span), lines, _SHORT)

    def to_fans(self, wanted: range) -> ToFan:
        slices, shape = self._conversion.slices_for(wanted), self._conversion.coarse.fan.shape
        shrunk = np.empty((len(slices), *shape), np.float32)
        for slab in self.volumes:
            if part := _overlap(slab, slices):
                within = range(part.start - slab.start, part.stop - slab.start)
                found = read_piece(scratch(self._scan, "shrunk", slab), within, shape, _FLOAT)
                shrunk[part.start - slices.start : part.stop - slices.start] = found
        return self._conversion.to_fans(
            self._fill("volume", self.cone.fan.shape[1]), shrunk, wanted
        )

    def fdk(self, row: int) -> np.ndarray | None:
        if not self._keeps_fdk:
            return None
        slab = next(slab for slab in self.volumes if row in slab)
        place = row - _overlap(slab, self._recipe.rows).start
        piece = scratch(self._scan, "fdk", slab)
        return np.asarray(
            read_piece(piece, range(place, place + 1), self.cone.fan.shape, _FLOAT)[0]
        )

    def _fill(self, kind: str, width: int) -> Fill:
        def fill(part: range, heights: range, target: np.ndarray) -> None:
            for block in self.filters if kind == "filter" else self.volumes:
                if wanted := _overlap(block, heights):
                    piece = scratch(self._scan, kind, block)
                    packed = read_piece(piece, part, (width + 2, len(block)), _SHORT)
                    places = (wanted.start - block.start, wanted.start - heights.start)
                    _unpack(packed, target, *places, len(wanted))

        return fill


def _packed(values: np.ndarray) -> np.ndarray:
    """Pack as 16-bit integers, which halves the scratch and loses far less than any noise.

    Along the middle axis, two more hold the halves of each line's float32 scale.
    """
    scales = np.maximum(np.abs(values).max(axis=1) / np.float32(32767), np.float32(1e-37))
    halves = scales[..., None].view(np.int16).transpose(0, 2, 1)
    return np.concatenate([np.rint(values / scales[:, None]).astype(np.int16), halves], axis=1)


@kernel
def _unpack(packed: np.ndarray, target: np.ndarray, first: int, at: int, count: int) -> None:
    """Unpack `count` heights from `first` on, into the target's from `at` on."""
    halves = np.empty(2 * count, np.int16)
    scales = halves.view(np.float32)
    for line in range(len(packed)):
        for k in range(2 * count):
            halves[k] = packed[line, target.shape[1] + k % 2, first + k // 2]
        for column in range(target.shape[1]):
            source, floats = packed[line, column, first:], target[line, column, at:]
            for k in range(count):
                floats[k] = np.float32(source[k]) * scales[k]
