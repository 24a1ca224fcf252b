"""The work of a cone's ingest, and its scratch files.

`filter` stages weigh and filter blocks of rows, and `volume` stages back project those into slabs
of FDK's images. Each block of slices then projects the slabs that its rays pass through. So no
halo is computed twice, and no task holds more than a slab, since the rest streams past. Plain FDK
needs no `volume` stages: each block back projects its own slices.

A task first `fetch`es, which reads. It does the work that this returns in the device's turn.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from .._calibrate.recipe import Recipe
from .._preprocess.correction import Repairs
from .._projectors.arrays import Arrays
from .._projectors.cone.cpu_kernels import TILE
from .._projectors.cone.fans import ToFan
from .._projectors.cone.fdk import filtered_bins, restore
from .._projectors.cone.geometry import LANES
from .._projectors.cone.projector import VIEWS_AT_ONCE, Fill, check_kernels
from .._projectors.cuda_arrays import CudaArrays
from .._projectors.pair import Vector
from .._store.pieces import read_piece
from .._store.scans import Pending, Record, cone_slabs, in_blocks, scratch

_FLOAT, _SHORT = np.dtype("<f4"), np.dtype("<i2")
# Of a slab's images, or of its sinograms: `LANES` slices of 2048 bins.
_SLAB_BYTES = 2**29
# More would leave workers idle, and save little.
_THICKEST = 4 * LANES
# Of a GPU's memory, for the scratch files of one task. Four tasks may be under way.
_HELD_SHARE = 1 / 16
_checked = cache(check_kernels)


class Piece(NamedTuple):
    """A scratch file that is to be written, with its values on the device."""

    place: str
    rows: Vector
    dtype: np.dtype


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


def scratch_bytes(recipe: Recipe, makes_fans: bool) -> int:
    """Estimate the disk space of a cone's scratch files."""
    cone, slabs = recipe.conversion().cone, cone_slabs(recipe, LANES, makes_fans)
    planes = {"filter": cone.fan.views * filtered_bins(cone)[0], "volume": cone.fan.shape[0] ** 2}
    return sum(2 * planes[kind] * len(span) for kind, spans in slabs.items() for span in spans)


def _plane_bytes(recipe: Recipe) -> int:
    fan = recipe.conversion().cone.fan
    return 4 * max(math.prod(fan.shape), fan.views * fan.bins)


def _overlap(one: range, other: range) -> range:
    return range(max(one.start, other.start), min(one.stop, other.stop))


class ConeStages:
    """The stages of a cone's ingest, on one device. Spans count the input's slices."""

    def __init__(
        self, scan: str, recipe: Recipe, thickness: int, arrays: Arrays, makes_fans: bool = True
    ) -> None:
        self._scan, self._arrays, self._conversion = scan, arrays, recipe.conversion(arrays)
        self.cone, self.slabs = self._conversion.cone, cone_slabs(recipe, thickness, makes_fans)
        self._keeps_fdk = bool(recipe.cone and recipe.cone.keeps_fdk)

    def pieces(self, kind: str, span: range) -> dict[str, int]:
        """Map a stage's scratch files to their numbers of rows. The last shows it to be done."""
        if kind == "filter":
            return {scratch(self._scan, kind, span): self.cone.fan.views}
        sizes = {"shrunk": len(span), "volume": self.cone.fan.shape[0]}
        return {scratch(self._scan, name, span): rows for name, rows in sizes.items()}

    def filter(self, sinograms: Iterable[Vector], span: range) -> list[Piece]:
        ramp, arrays = self._conversion.ramp, self._arrays
        rows = ramp.of_rows(map(arrays.to_device, sinograms), span.start)
        packed = _packed(arrays, rows, (len(span), self.cone.fan.views, ramp.bins))
        return [Piece(scratch(self._scan, "filter", span), _heights_last(arrays, packed), _SHORT)]

    def fetch_volume(self, span: range) -> Callable[[], list[Piece]]:
        """Return the work of a `volume` stage."""
        fdk, arrays = self._fetch_fdk(span), self._arrays

        def work() -> list[Piece]:
            images = fdk()
            restore(arrays, self.cone, images)
            shrunk, packed = self._conversion.shrunk(images), _packed(arrays, images, images.shape)
            del images
            return [
                Piece(scratch(self._scan, "shrunk", span), shrunk, _FLOAT),
                Piece(scratch(self._scan, "volume", span), _heights_last(arrays, packed), _SHORT),
            ]

        return work

    def fetch_slices(self, slices: range, rows: Pending) -> Pending:
        """Return the work that turns the detector's `rows` into the records of their slices."""
        fdk = self._fetch_fdk(slices) if self._keeps_fdk else None
        fans = self._fetch_fans(slices) if "volume" in self.slabs else None

        def pending(repairs: Repairs) -> Iterator[Record]:
            images, to_fan = fdk() if fdk else [None] * len(slices), fans and fans()
            found = zip(slices, rows(repairs), images, self.cone.coverage(slices), strict=True)
            for row, record, image, share in found:
                sinogram = self._arrays.to_device(record.sinogram)
                sinogram = to_fan(sinogram, row) if to_fan else sinogram
                yield record._replace(sinogram=sinogram, fdk=image, coverage=share)

        return pending

    def _fetch_fdk(self, slices: range) -> Callable[[], Vector]:
        """Return the work that makes FDK's images, as (slice, y, x)."""
        cone, arrays, (bins, center) = self.cone, self._arrays, filtered_bins(self.cone)
        fill = self._fetch("filter", cone.rows_through(slices), cone.fan.views, bins)

        def work() -> Vector:
            volume = self._conversion.projector.back(fill, bins, center, slices)
            images = arrays.xp.empty((len(slices), *cone.fan.shape), dtype=_FLOAT)
            _copy_by_lines(arrays, volume, images.transpose(1, 2, 0))
            return images

        return self._once_checked(work)

    def _fetch_fans(self, wanted: range) -> Callable[[], ToFan]:
        slices, shape = self._conversion.slices_for(wanted), self._conversion.coarse.fan.shape
        shrunk = np.empty((len(slices), *shape), np.float32)
        for slab in self.slabs["volume"]:
            if part := _overlap(slab, slices):
                within = range(part.start - slab.start, part.stop - slab.start)
                found = read_piece(scratch(self._scan, "shrunk", slab), within, shape, _FLOAT)
                shrunk[part.start - slices.start : part.stop - slices.start] = found
        fill = self._fetch("volume", self.cone.slices_along(wanted), *self.cone.fan.shape)
        return self._once_checked(
            partial(self._conversion.to_fans, fill, self._arrays.upload(shrunk), wanted)
        )

    def _once_checked(self, work: Callable[[], Vector]) -> Callable[[], Vector]:
        def checked() -> Vector:
            if isinstance(self._arrays, CudaArrays):
                _checked(self._arrays)
            return work()

        return checked

    def _fetch(self, kind: str, heights: range, lines: int, width: int) -> Fill:
        """Make a `Fill` from scratch files. A GPU gets them now, whole, if it has the room."""
        arrays, heights = self._arrays, self.cone.within(heights)
        blocks = [block for block in self.slabs[kind] if _overlap(block, heights)]

        def read(block: range, part: range) -> np.ndarray:
            shape = (width + 2, len(block))
            return read_piece(scratch(self._scan, kind, block), part, shape, _SHORT)

        size, held = 2 * lines * width * sum(map(len, blocks)), {}
        if isinstance(arrays, CudaArrays) and size <= _HELD_SHARE * arrays.total_bytes():
            held = {block: arrays.upload(read(block, range(lines))) for block in blocks}

        def fill(part: range, heights: range, target: Vector) -> None:
            for block in blocks:
                if held:
                    packed = held[block][part.start : part.stop]
                else:
                    packed = arrays.table(read(block, part), _SHORT)
                own = _overlap(block, heights)
                _unpack(
                    arrays,
                    packed[:, :, own.start - block.start : own.stop - block.start],
                    target[:, :, own.start - heights.start : own.stop - heights.start],
                )

        return fill


def _packed(arrays: Arrays, planes: Iterable[Vector], shape: tuple[int, int, int]) -> Vector:
    """Pack as 16-bit integers, which halves the scratch and loses far less than any noise.

    Each line ends in two more, which are the halves of its float32 scale.
    """
    xp = arrays.xp
    packed = xp.empty((*shape[:2], shape[2] + 2), dtype=_SHORT)
    for place, plane in enumerate(planes):
        scales = xp.maximum(xp.abs(plane).max(axis=1, keepdims=True) / 32767, 1e-37)
        packed[place, :, :-2], packed[place, :, -2:] = xp.rint(plane / scales), scales.view(_SHORT)
    return packed


def _unpack(arrays: Arrays, packed: Vector, target: Vector) -> None:
    """Undo `_packed`, for values as (line, column, height)."""
    scales = arrays.xp.ascontiguousarray(packed[:, -2:].transpose(0, 2, 1)).view(_FLOAT)
    arrays.xp.multiply(packed[:, :-2], scales.transpose(0, 2, 1), out=target)


def _heights_last(arrays: Arrays, planes: Vector) -> Vector:
    turned = arrays.xp.empty((*planes.shape[1:], len(planes)), dtype=planes.dtype)
    _copy_by_lines(arrays, planes.transpose(1, 2, 0), turned)
    return turned


def _copy_by_lines(arrays: Arrays, source: Vector, target: Vector) -> None:
    """Copy between two orders of the axes, in parts that stay in a core's own cache."""
    step = max(arrays.piece // 32 // math.prod(source.shape[1:]), 1)
    for first in range(0, len(source), step):
        target[first : first + step] = source[first : first + step]
