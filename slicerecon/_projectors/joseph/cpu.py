"""The CPU pair: moves a batch into the SIMD lanes, runs a kernel, and moves it out."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._geometry import Geometry, bins_per_pixel
from ..pair import Operator, Vector
from ..simd import aligned
from . import cpu_kernels as kernels
from .cpu_kernels import GROUP, LINES
from .rays import Rays, pixel_views, trace_rays

# A batch runs at the narrowest width that holds it, so finished slices cost nothing.
WIDTHS = (1, 8, 16)


def lanes_for(slices: int) -> int:
    """Returns the narrowest SIMD width that holds so many slices, or else the widest."""
    return next((width for width in WIDTHS if width >= slices), WIDTHS[-1])


class CpuPair:
    """Joseph's forward projector and the pixel-driven back projector. One thread at a time."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        rows, columns = geometry.shape
        self._image = _Padded(geometry.shape, _round_up(columns, GROUP) + 3)
        self._sinogram = _Padded((geometry.views, geometry.bins), (geometry.bins + GROUP + 2) | 1)
        self._table = aligned(kernels.TABLE_FLOATS)
        self._ones = np.ones((1, columns), np.float32)

        rays = trace_rays(geometry)
        self._lengths = rays.length
        pitch = self._image.pitch
        self._sweeps = [
            ((rows, columns, pitch, 1), arrange(rays, False, self._sinogram.pitch)),
            ((columns, rows, 1, pitch), arrange(rays, True, self._sinogram.pitch)),
        ]

        trig, fan = pixel_views(geometry)
        self._trig = np.pad(trig, ((0, -geometry.views % LINES), (0, 0)))
        self._fan = fan or None
        self._shadow = np.full((1, geometry.bins), bins_per_pixel(geometry), np.float32)

    def __call__(self, operator: Operator, batch: Sequence[Vector]) -> list[Vector]:
        results = []
        for first in range(0, len(batch), WIDTHS[-1]):
            results += self._apply(operator, batch[first : first + WIDTHS[-1]])
        return results

    def _apply(self, operator: Operator, batch: Sequence[Vector]) -> list[Vector]:
        lanes = (0,) * lanes_for(len(batch))
        by_rays = not operator.is_of_back
        scale = self._lengths if by_rays else self._shadow
        if operator.makes_sinogram:
            image, sinogram = (
                self._image.pack(lanes, batch, self._ones),
                self._sinogram.zeros(lanes),
            )
        else:
            image, sinogram = self._image.zeros(lanes), self._sinogram.pack(lanes, batch, scale)
        transposed = True if operator.is_transpose else None
        common = (lanes, transposed, image, sinogram, self._table)
        if by_rays:
            for (count, length, across, along), sweep in self._sweeps:
                layout = (count, length, across * len(lanes), along * len(lanes))
                kernels.ray_driven(*common, layout, *sweep)
        else:
            shape, bins, center = self._geometry.shape, self._geometry.bins, self._geometry.center
            kernels.pixel_driven(*common, shape, bins, center, self._trig, self._fan)
        if operator.makes_sinogram:
            return self._sinogram.unpack(lanes, len(batch), scale)
        return self._image.unpack(lanes, len(batch), self._ones)


class _Padded:
    """An image or a sinogram for each lane, interleaved, inside a border of zeros."""

    def __init__(self, shape: tuple[int, int], pitch: int) -> None:
        self.pitch = pitch
        self._shape = shape
        self._memory = aligned(0)

    def zeros(self, lanes: tuple[int, ...]) -> np.ndarray:
        cells = self._cells(lanes)
        cells.view(np.uint8).fill(0)
        return cells

    def pack(
        self, lanes: tuple[int, ...], batch: Sequence[Vector], scale: np.ndarray
    ) -> np.ndarray:
        slices = [np.ascontiguousarray(vector, np.float32) for vector in batch]
        # The kernels check no bounds.
        if any(vector.size != math.prod(self._shape) for vector in slices):
            raise ValueError(f"the projector needs arrays of shape {self._shape}")
        cells = self._cells(lanes)
        kernels.pack(lanes, _addresses(slices, lanes, slices[0]), cells, self._shape, scale)
        return cells

    def unpack(self, lanes: tuple[int, ...], count: int, scale: np.ndarray) -> list[Vector]:
        *slices, spare = (np.empty(math.prod(self._shape), np.float32) for _ in range(count + 1))
        addresses = _addresses(slices, lanes, spare)
        kernels.unpack(lanes, addresses, self._cells(lanes), self._shape, scale)
        return slices

    def _cells(self, lanes: tuple[int, ...]) -> np.ndarray:
        shape = (_round_up(self._shape[0], LINES) + 3, self.pitch, len(lanes))
        if self._memory.size < math.prod(shape):
            self._memory = aligned(math.prod(shape))
        return self._memory[: math.prod(shape)].reshape(shape)


def _addresses(slices: list[Vector], lanes: tuple[int, ...], spare: Vector) -> np.ndarray:
    filled = slices + [spare] * (len(lanes) - len(slices))
    return np.array([vector.ctypes.data for vector in filled], np.intp)


def _round_up(count: int, multiple: int) -> int:
    return count + -count % multiple


class Sweep(NamedTuple):
    """The rays that cross the rows, or those that cross the columns.

    `groups[g]` holds the middles and slopes of GROUP neighbouring rays, and `guides[g]` the
    middle and slope of the outermost two. A run is a stretch of one view's bins, as (first
    group, end group, sinogram cell of the first group, cells from group to group), with its
    groups in their order along the lines.
    """

    runs: np.ndarray
    groups: np.ndarray
    guides: np.ndarray


def arrange(rays: Rays, flat: bool, pitch: int) -> Sweep:
    """Groups the rays that are `flat`, or the others, for the CPU kernel.

    `pitch` is the number of cells in a view of the padded sinogram.
    """
    runs, groups, guides = [], [np.empty((0, 2, GROUP))], [np.empty((0, 4))]
    count = 0
    for view in range(len(rays.flat)):
        edges = np.flatnonzero(np.diff(rays.flat[view] == flat, prepend=False, append=False))
        for start, stop in edges.reshape(-1, 2):
            # The image's padding moves every pixel up by one.
            lines = np.stack([rays.middle[view, start:stop] + 1, rays.slope[view, start:stop]], 1)
            firsts = np.arange(0, len(lines), GROUP)
            outermost = [lines[firsts], lines[np.minimum(firsts + GROUP, len(lines)) - 1]]
            # Spare places in the last group take rays that stay in the padding.
            filled = np.concatenate([lines, np.tile([-1.0, 0.0], (-len(lines) % GROUP, 1))])
            step = 1 if rays.rising[view, start] else -1
            groups.append(filled.reshape(-1, GROUP, 2).transpose(0, 2, 1)[::step])
            guides.append(np.hstack(outermost[::step])[::step])
            cell = (view + 1) * pitch + 1 + start + firsts[::step][0]
            runs.append((count, count + len(firsts), cell, step * GROUP))
            count += len(firsts)
    return Sweep(
        np.array(runs, np.intp).reshape(-1, 4),
        np.ascontiguousarray(np.concatenate(groups, dtype=np.float32)),
        np.concatenate(guides, dtype=np.float32),
    )
