"""The Fourier pair on a GPU: cuFFT, and the kernels of kernels.cu."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..cuda_arrays import CudaArrays
from ..pair import Operator, Vector
from .fan import FanPlan
from .plan import FourierPlan
from .spreading import SOURCE, Points, in_cycles, spreading, tile_grid, window_table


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
    """The Fourier pair for a parallel beam on a GPU."""

    def __init__(
        self, arrays: CudaArrays, plan: FourierPlan, gains: np.ndarray, weights: np.ndarray
    ) -> None:
        self._arrays, self._plan, self._views = arrays, plan, len(plan.steps)
        self._steps = arrays.table(in_cycles(plan), np.uint32)
        self._points = Points.of(plan)
        self._blurs = [arrays.to_device(blurs) for blurs in plan.blurs]
        self._gains_on_host = gains * plan.shadow / plan.period
        # Each term is added with its conjugate, which would count the first and last twice.
        self._gains_on_host[[0, -1]] /= 2
        self._gains = arrays.to_device(self._gains_on_host)
        self._window = window_table(arrays, plan.shape, plan.grid)
        factors = (plan.row_factors, plan.column_factors, weights, np.ones(plan.bins))
        rows, columns, views, bins = map(arrays.to_device, factors)
        middle = (size // 2 for size in plan.shape)
        self._image = _Padding(rows, columns, *plan.shape, *plan.grid, *middle)
        self._sinogram = _Padding(views, bins, self._views, plan.bins, self._views, plan.period)

    def __call__(self, operator: Operator, batch: Sequence[Vector]) -> list[Vector]:
        blurs = self._blurs[operator.is_of_back]
        if operator.makes_sinogram:
            return self._project(batch, blurs)
        return self._transpose(batch, blurs, self._gains)

    def filtered_back(self, batch: Sequence[Vector], gains: Sequence[np.ndarray]) -> list[Vector]:
        """Applies B to sinograms whose views' spectra are multiplied by each one's `gains`."""
        on_device = self._arrays.to_device(np.array(gains) * self._gains_on_host)
        return self._transpose(batch, self._blurs[1], on_device)

    def _project(self, images: Sequence[Vector], blurs: Vector) -> list[Vector]:
        arrays, plan, count = self._arrays, self._plan, len(images)
        spectra = arrays.xp.ascontiguousarray(arrays.fft.rfft2(self._pad(images, self._image)))
        views = self._complex(count, self._views, plan.period // 2 + 1)
        tables = (self._steps, blurs, self._gains, self._window)
        sizes = (*plan.grid, self._views, plan.period, plan.terms)
        grid = (views.size // count, count)
        arrays.launch(SOURCE, "gather", grid, spectra, views, *tables, *sizes)
        del spectra
        padded = arrays.fft.irfft(views, n=plan.period, norm="forward", overwrite_x=True)
        return self._crop(padded, self._sinogram)

    def _transpose(self, sinograms: Sequence[Vector], blurs: Vector, gains: Vector) -> list[Vector]:
        arrays, plan, count = self._arrays, self._plan, len(sinograms)
        matrix, lanes = spreading(arrays, self._points), count + count % 2
        views = arrays.xp.ascontiguousarray(arrays.fft.rfft(self._pad(sinograms, self._sinogram)))
        values = self._complex(self._views * plan.terms, lanes)
        tables = (self._steps, blurs, gains, plan.terms if gains.ndim == 2 else 0)
        sizes = (self._views, plan.period, plan.terms, count, lanes)
        grid = tile_grid(len(values), lanes)
        arrays.launch(SOURCE, "to_lanes", grid, views, values, *tables, *sizes)
        del views
        values = matrix.times(values)
        spectra = self._complex(count, plan.grid[0], plan.grid[1] // 2 + 1)
        grid = tile_grid(matrix.cells, count)
        arrays.launch(SOURCE, "from_lanes", grid, values, spectra, matrix.cells, count, lanes)
        del values
        padded = arrays.fft.irfft2(spectra, s=plan.grid, norm="forward", overwrite_x=True)
        return self._crop(padded, self._image)

    def _pad(self, batch: Sequence[Vector], padding: _Padding) -> Vector:
        arrays, size = self._arrays, padding.height * padding.width
        padded = arrays.xp.empty((len(batch), padding.height, padding.width), dtype=arrays.dtype)
        arrays.launch(SOURCE, "pad", (size, len(batch)), arrays.addresses(batch), padded, *padding)
        return padded

    def _crop(self, padded: Vector, padding: _Padding) -> list[Vector]:
        arrays, size, count = self._arrays, padding.rows * padding.columns, len(padded)
        padded, slices = arrays.xp.ascontiguousarray(padded), arrays.xp.empty((count, size), "f")
        arrays.launch(SOURCE, "crop", (size, count), padded, slices, *padding)
        return [slices[index] for index in range(count)]

    def _complex(self, *shape: int) -> Vector:
        return self._arrays.xp.empty(shape, dtype=np.complex64)


class CudaFanPair:
    """The Fourier pair for a fan beam on a GPU."""

    def __init__(self, arrays: CudaArrays, fan_plan: FanPlan) -> None:
        self._arrays, rays, plan = arrays, fan_plan.rays, fan_plan.plan
        self._pair = CudaParallelPair(arrays, plan, fan_plan.gains, np.ones(len(plan.steps)))
        half_turn, bins = (len(rays.rows) - 3) // 2, len(rays.tilts)
        self._counts, self._sizes = (len(rays.views), len(plan.steps)), (bins, plan.bins, half_turn)
        views, tilts = (np.rint(a * 2**32).astype(np.int64) for a in (rays.views, rays.tilts))
        views %= 2 * half_turn << 32
        self._angles = arrays.table(views, np.int64), arrays.table(tilts, np.int64)
        self._taps = arrays.table(rays.columns, np.int32), arrays.to_device(rays.weights)
        self._slants = [arrays.to_device(slants) for slants in fan_plan.slants]
        # The columns rise with the bins on one side, and fall on the other.
        firsts = np.arange(plan.bins)[:, None] + [-3, 1]
        rising = np.searchsorted(rays.columns[0], firsts)
        falling = bins - np.searchsorted(rays.columns[1, ::-1], firsts)[:, ::-1]
        order = np.argsort(views)
        starts = np.searchsorted(views[order] >> 32, np.arange(2 * half_turn + 1))
        steps = np.rint(np.array(fan_plan.angles_rad) * half_turn / np.pi)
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
        arrays.launch(SOURCE, name, (size, len(batch)), *given)
        return [made[index] for index in range(len(batch))]
