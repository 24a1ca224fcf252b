"""Running the cone's kernels, on the CPU or a GPU, over data that comes a part at a time."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from ..._errors import SliceReconError
from ..._geometry import FanGeometry, convergence
from ..arrays import HOST, Arrays
from ..cuda_arrays import CudaArrays
from ..pair import Vector
from ..simd import aligned, permuting_width
from . import cpu_kernels
from .cpu_kernels import TABLE_FLOATS, TILE, Beam
from .geometry import LANES, ConeGeometry, whole_vectors

SOURCE = Path(__file__).with_name("kernels.cu")
# The heights that a thread makes, as in the CUDA kernels.
EACH = 8
# The floats of a cache line.
_LINE = 16
# The volume passes through the caches once for so many views.
VIEWS_AT_ONCE = 64

# Given some views, or some lines of the images, and some heights: fills an array of them.
Fill = Callable[[range, range, Vector], None]


def filler(values: Vector, first: int = 0) -> Fill:
    """Make a `Fill` from an array whose last axis has the heights from `first` on."""

    def fill(part: range, heights: range, target: Vector) -> None:
        target[...] = values[
            part.start : part.stop, :, heights.start - first : heights.stop - first
        ]

    return fill


class ConeProjector:
    """A cone beam's forward and back projector, on the CPU or a GPU.

    Arrays are the device's, with heights last. Lengths are in pixels, within the source's plane.
    """

    def __init__(self, cone: ConeGeometry, arrays: Arrays = HOST, width: int = 0) -> None:
        self._cone = cone
        self._gpu = arrays if isinstance(arrays, CudaArrays) else None
        self._lanes, self._table = (
            (0,) * (width or permuting_width()),
            aligned(TABLE_FLOATS),
        )
        angles = np.pad(cone.fan.angles_rad, (0, LANES))
        self._trig = np.array([np.cos(angles), np.sin(angles)], np.float32)

    def back(self, fill: Fill, bins: int, center: float, slices: range) -> Vector:
        """Back project filtered views of (view, bin, row) with this centre to (y, x, slice)."""
        cone, gpu, padded = self._cone, self._gpu, whole_vectors(slices)
        needed, window = cone.rows_through(slices), _window(cone.rows_through(padded))
        shape, heights = (*cone.fan.shape, len(padded)), self._heights(padded)
        volume, beam = self._zeros(shape), self._beam(center)
        room = self._zeros((min(VIEWS_AT_ONCE, cone.fan.views), bins, len(window)))
        # A vector's heights are within two vectors only if they are magnified less than twice.
        lanes = self._lanes if cone.depth < 0.49 else (0,)
        for first in range(0, cone.fan.views, VIEWS_AT_ONCE):
            part = range(first, min(first + VIEWS_AT_ONCE, cone.fan.views))
            views, trig = room[: len(part)], self._trig[:, first : part.stop + LANES].copy()
            self._fill(fill, part, needed, window, views)
            if gpu:
                given = (volume, views, gpu.to_device(trig.T), heights)
                grid = (shape[0] * shape[1] * LANES // EACH, len(padded) // LANES)
                gpu.launch(
                    SOURCE, "cone_back", grid, *given, *shape, *views.shape, window.start, *beam[:4]
                )
            else:
                cpu_kernels.back(
                    lanes, volume, views, trig, heights, self._table, beam, window.start
                )
        return volume[:, :, : len(slices)]

    def forward(self, fill: Fill, rows: range, as_difference: bool = False) -> Vector:
        """Project images of (y, x, slice), which are 0 beyond the disc, to (view, bin, row).

        `as_difference` gives what each row's own slice would add to it, if the row were a fan.
        """
        cone, gpu, padded = self._cone, self._gpu, whole_vectors(rows)
        needed, window = cone.slices_along(rows), _window(cone.slices_along(padded))
        (lines, columns), heights = cone.fan.shape, self._heights(padded)
        shape, beam = (cone.fan.views, cone.fan.bins, len(padded)), self._beam(cone.fan.center)
        sinograms = self._zeros(shape)
        trig = gpu.to_device(self._trig.T) if gpu else self._trig
        room, tile = (
            self._zeros((*two, len(window))) for two in ((TILE, columns), (TILE + 3,) * 2)
        )
        for top in range(0, lines, TILE):
            part = range(top, min(top + TILE, lines))
            strip, top_y = room[: len(part)], (lines - 1) / 2 - top
            self._fill(fill, part, needed, window, strip)
            if gpu:
                bordered = gpu.xp.pad(strip, ((1, 2), (1, 2), (0, 0)))
                sizes = (*shape, *strip.shape, window.start, rows.start, top_y, *beam[:4])
                name = "cone_difference" if as_difference else "cone_forward"
                grid = (shape[0] * shape[1] * LANES // EACH, len(padded) // LANES)
                gpu.launch(SOURCE, name, grid, sinograms, bordered, trig, heights, *sizes)
            else:
                tile[len(part) + 1 :] = 0
                given = (self._lanes, sinograms, strip, tile, trig, heights, self._table, beam)
                cpu_kernels.forward(*given, top_y, window.start, rows.start, as_difference or None)
        return sinograms[:, :, : len(rows)]

    def _beam(self, center: float) -> Beam:
        cone = self._cone
        return (
            float(center),
            float(cone.middle_row),
            convergence(cone.fan),
            float(cone.radius),
            cone.aspect > 0,
        )

    def _zeros(self, shape: tuple[int, ...]) -> Vector:
        if self._gpu:
            return self._gpu.xp.zeros(shape, dtype=np.float32)
        values = aligned(math.prod(shape)).reshape(shape)
        values.fill(0)
        return values

    def _heights(self, span: range) -> Vector:
        heights = (np.array(span) - self._cone.middle_row).astype(np.float32)
        return self._gpu.to_device(heights) if self._gpu else heights

    def _fill(self, fill: Fill, part: range, needed: range, window: range, room: Vector) -> None:
        """Fill the heights needed, taking the object to go on unchanged beyond the detector."""
        known = self._cone.within(needed)
        first, stop = known.start - window.start, known.stop - window.start
        fill(part, known, room[:, :, first:stop])
        room[:, :, needed.start - window.start : first] = room[:, :, first, None]
        room[:, :, stop : needed.stop - window.start] = room[:, :, stop - 1, None]


def check_kernels(arrays: Arrays) -> None:
    """Raises unless this device's kernels agree with the CPU's."""
    angles = np.linspace(0.1, 6.1, 11).tolist()
    fan = FanGeometry(angles_rad=angles, bins=37, center=17.3, source_origin=70, source_detector=70)
    cone, heights = ConeGeometry.of(fan, 40, 23.4), range(2, 37)
    values = np.random.default_rng(0).random((37, 37, 40), np.float32) * cone.disc[:, :, None]

    def projections(device: Arrays) -> Iterator[np.ndarray]:
        projector, given = ConeProjector(cone, device), device.to_device(values)
        yield device.to_host(projector.back(filler(given[::3]), fan.bins, fan.center, heights))
        for as_difference in (False, True):
            yield device.to_host(projector.forward(filler(given), heights, as_difference))

    for one, other in zip(projections(arrays), projections(HOST), strict=True):
        if not np.linalg.norm(one - other) <= 1e-3 * np.linalg.norm(other):
            raise SliceReconError(
                "the cone's kernels failed their self-check and will not be used; give --device cpu"
            )


def _window(heights: range) -> range:
    """Lengthen a span for the loads that overshoot, to an odd number of cache lines."""
    lines = -(-(len(heights) + LANES) // _LINE) | 1
    return range(heights.start, heights.start + _LINE * lines)
