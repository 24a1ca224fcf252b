"""The Fourier pair on a GPU: cuFFT, and the kernels of kernels.cu."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..cuda_arrays import CudaArrays
from ..pair import Operator, Vector
from .fan import Cover
from .plan import PIECES, TAPS, FourierPlan, window_pieces

_SOURCE = Path(__file__).with_name("kernels.cu")
# A solve, its first image and its validation may each have points of their own, in a few bands.
_KEPT_SORTS = 6


class _Padding(NamedTuple):
    """The arguments that the kernels `pad` and `crop` share."""

    row_factors: Vector
    column_factors: Vector
    rows: int
    columns: int
    height: int
    width: int
    top: int = 0
    left: int = 0


class CudaParallelPair:
    """The operators of `ParallelFourierPair`."""

    def __init__(
        self, arrays: CudaArrays, plan: FourierPlan, gains: np.ndarray, weights: np.ndarray
    ) -> None:
        self._arrays, self._plan, self._views = arrays, plan, len(plan.steps)
        cycles = np.rint(np.column_stack([plan.steps, plan.shifts]) * 2**32).astype(np.int64)
        self._steps = arrays.table(cycles % 2**32, np.uint32)
        self._blurs = [arrays.to_device(blurs) for blurs in plan.blurs]
        gains = gains * plan.shadow / plan.period
        # Each term is added with its conjugate, which would count the first and last twice.
        gains[[0, -1]] /= 2
        self._gains = arrays.to_device(gains)
        windows = []
        for size, length, taps in zip(plan.shape, plan.grid, TAPS, strict=True):
            offsets = np.arange(1, taps + 1)[:, None] - taps / 2 - np.arange(PIECES) / PIECES
            windows.append(window_pieces(offsets, size, length, taps).reshape(2, -1).T)
        self._window = arrays.to_device(np.concatenate(windows))
        factors = (plan.row_factors, plan.column_factors, weights, np.ones(plan.bins))
        rows, columns, views, bins = map(arrays.to_device, factors)
        middle = (size // 2 for size in plan.shape)
        self._image = _Padding(rows, columns, *plan.shape, *plan.grid, *middle)
        self._sinogram = _Padding(views, bins, self._views, plan.bins, self._views, plan.period)

    def __call__(self, operator: Operator, batch: Sequence[Vector]) -> list[Vector]:
        blurs = self._blurs[operator.is_of_back]
        return (self._project if operator.makes_sinogram else self._transpose)(batch, blurs)

    def _project(self, images: Sequence[Vector], blurs: Vector) -> list[Vector]:
        arrays, plan, count = self._arrays, self._plan, len(images)
        spectra = arrays.xp.ascontiguousarray(arrays.fft.rfft2(self._pad(images, self._image)))
        views = self._complex(count, self._views, plan.period // 2 + 1)
        tables = (self._steps, blurs, self._gains, self._window)
        sizes = (*plan.grid, self._views, plan.period, plan.terms)
        grid = (views.size // count, count)
        arrays.launch(_SOURCE, "gather", grid, spectra, views, *tables, *sizes)
        del spectra
        padded = arrays.fft.irfft(views, n=plan.period, norm="forward", overwrite_x=True)
        return self._crop(padded, self._sinogram)

    def _transpose(self, sinograms: Sequence[Vector], blurs: Vector) -> list[Vector]:
        arrays, plan, count = self._arrays, self._plan, len(sinograms)
        order, starts, rests = self._sorted_points()
        views = arrays.xp.ascontiguousarray(arrays.fft.rfft(self._pad(sinograms, self._sinogram)))
        values = self._complex(count, order.size)
        tables = (order, self._steps, blurs, self._gains, self._views, plan.period, plan.terms)
        arrays.launch(_SOURCE, "sort_terms", (order.size, count), views, values, *tables)
        del views
        spectra = self._complex(count, plan.grid[0], plan.grid[1] // 2 + 1)
        given = (values, spectra, starts, rests, self._window, *plan.grid, order.size)
        arrays.launch(_SOURCE, "spread", (spectra.size // count, count), *given)
        del values, given
        padded = arrays.fft.irfft2(spectra, s=plan.grid, norm="forward", overwrite_x=True)
        return self._crop(padded, self._image)

    def _sorted_points(self) -> tuple[Vector, Vector, Vector]:
        """Their order, each cell's first in it, and their rests. The centre changes none."""
        arrays, xp, plan = self._arrays, self._arrays.xp, self._plan
        key = (plan.steps.tobytes(), plan.grid, plan.terms)
        if key not in arrays.kept:
            if len(arrays.kept) >= _KEPT_SORTS:
                del arrays.kept[next(iter(arrays.kept))]
            points = self._views * plan.terms
            cells, rests = xp.empty(points, dtype=np.int32), self._complex(points)
            given = (self._steps, cells, rests, *plan.grid, self._views, plan.terms)
            arrays.launch(_SOURCE, "locate_points", (points, 1), *given)
            order = xp.argsort(cells, kind="stable")
            all_cells = xp.arange(math.prod(plan.grid) + 1, dtype=np.int32)
            starts = xp.searchsorted(cells[order], all_cells)
            arrays.kept[key] = order.astype(np.int32), starts.astype(np.int32), rests[order]
        return arrays.kept[key]

    def _pad(self, batch: Sequence[Vector], padding: _Padding) -> Vector:
        arrays, size = self._arrays, padding.height * padding.width
        padded = arrays.xp.empty((len(batch), padding.height, padding.width), dtype=arrays.dtype)
        arrays.launch(_SOURCE, "pad", (size, len(batch)), arrays.addresses(batch), padded, *padding)
        return padded

    def _crop(self, padded: Vector, padding: _Padding) -> list[Vector]:
        arrays, size, count = self._arrays, padding.rows * padding.columns, len(padded)
        padded, slices = arrays.xp.ascontiguousarray(padded), arrays.empty(count * size)
        arrays.launch(_SOURCE, "crop", (size, count), padded, slices, *padding)
        return [slices.reshape(count, size)[index] for index in range(count)]

    def _complex(self, *shape: int) -> Vector:
        return self._arrays.xp.empty(shape, dtype=np.complex64)


class CudaFanPair:
    """The operators of `FanFourierPair`."""

    def __init__(self, arrays: CudaArrays, cover: Cover) -> None:
        self._arrays, rays, plan = arrays, cover.rays, cover.plan
        self._pair = CudaParallelPair(arrays, plan, cover.gains, np.ones(len(plan.steps)))
        half_turn, bins = (len(rays.rows) - 3) // 2, len(rays.tilts)
        self._counts, self._sizes = (len(rays.views), len(plan.steps)), (bins, plan.bins, half_turn)
        views, tilts = (np.rint(a * 2**32).astype(np.int64) for a in (rays.views, rays.tilts))
        views %= 2 * half_turn << 32
        self._angles = arrays.table(views, np.int64), arrays.table(tilts, np.int64)
        self._taps = arrays.table(rays.columns, np.int32), arrays.to_device(rays.weights)
        self._slants = [arrays.to_device(slants) for slants in cover.slants]
        # The columns rise with the bins on one side, and fall on the other.
        firsts = np.arange(plan.bins)[:, None] + [-3, 1]
        rising = np.searchsorted(rays.columns[0], firsts)
        falling = bins - np.searchsorted(rays.columns[1, ::-1], firsts)[:, ::-1]
        order = np.argsort(views)
        starts = np.searchsorted(views[order] >> 32, np.arange(2 * half_turn + 1))
        steps = np.rint(np.array(cover.angles_rad) * half_turn / np.pi)
        self._rows, self._steps, *self._lookups = (
            arrays.table(table, np.int32)
            for table in (rays.rows, steps, [rising, falling], order, starts)
        )

    def __call__(self, operator: Operator, batch: Sequence[Vector]) -> list[Vector]:
        slants = self._slants[operator.is_of_back]
        if operator.makes_sinogram:
            tables = [self._rows, *self._taps, slants, self._counts[0]]
            size = self._counts[0] * self._sizes[0]
            return self._launch("pick", self._pair(operator, batch), size, tables)
        tables = [self._steps, *self._taps, slants, *self._lookups, self._counts[1]]
        size = self._counts[1] * self._sizes[1]
        return self._pair(operator, self._launch("deposit", batch, size, tables))

    def _launch(
        self, name: str, batch: Sequence[Vector], size: int, tables: Sequence[Vector]
    ) -> list[Vector]:
        arrays, made = self._arrays, self._arrays.empty(len(batch) * size).reshape(-1, size)
        given = (arrays.addresses(batch), made, *self._angles, *tables, *self._sizes)
        arrays.launch(_SOURCE, name, (size, len(batch)), *given)
        return [made[index] for index in range(len(batch))]
