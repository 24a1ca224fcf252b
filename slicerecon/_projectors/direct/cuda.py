"""The CuPy back end: device arrays, and the pair that launches kernels.cu."""

import importlib
import math
from collections.abc import Sequence
from importlib.resources import files
from typing import Any

import numpy as np

from ..._geometry import Geometry
from ..arrays import Arrays
from ..pair import Operator, Vector
from .rays import pixel_views, trace_rays

_THREADS = 256
_PARTS = 8192


def kernel_source() -> str:
    return files(__package__).joinpath("kernels.cu").read_text(encoding="utf-8")


class CudaArrays(Arrays):
    """Vectors on the current CUDA device."""

    def __init__(self) -> None:
        super().__init__(np.float32)
        self.xp = importlib.import_module("cupy")
        self.fft = importlib.import_module("cupyx.scipy.fft")
        self._module = self.xp.RawModule(code=kernel_source())

    def launch(self, name: str, threads: int, *arguments: Any) -> None:
        blocks = math.ceil(threads / _THREADS)
        self._module.get_function(name)((blocks,), (_THREADS,), arguments)

    def to_device(self, values: np.ndarray) -> Vector:
        return self.xp.asarray(np.ascontiguousarray(values, self.dtype))

    def to_host(self, vector: Vector) -> np.ndarray:
        return self.xp.asnumpy(vector)

    def dots(self, rows: Vector, vector: Vector) -> np.ndarray:
        count, length = rows.shape
        parts = min(_PARTS, length)
        partial = self.xp.empty((count, parts), dtype=np.float64)
        sizes = (np.int32(count), np.int64(length), np.int32(parts))
        self.launch("partial_dots", count * parts, rows, vector, partial, *sizes)
        return self.to_host(partial.sum(axis=1))

    def accumulate(self, total: Vector, weights: np.ndarray, rows: Vector) -> None:
        count, length = rows.shape
        sizes = (np.int32(count), np.int64(length))
        self.launch("accumulate", length, total, self.to_device(weights), rows, *sizes)


class CudaPair:
    """The operators of `CpuPair`, on a GPU."""

    def __init__(self, geometry: Geometry, arrays: CudaArrays) -> None:
        self._geometry, self._arrays = geometry, arrays
        rays = trace_rays(geometry)
        table = np.stack([rays.middle, rays.slope, rays.length, rays.flat], axis=-1)
        trig, self._fan = pixel_views(geometry)
        self._tables = (arrays.to_device(table), arrays.to_device(trig))

    def __call__(self, operator: Operator, batch: Sequence[Vector]) -> list[Vector]:
        geometry, xp = self._geometry, self._arrays.xp
        sizes = (math.prod(geometry.shape), geometry.views * geometry.bins)
        given, made = sizes if operator.makes_sinogram else sizes[::-1]
        source = xp.empty((given, len(batch)), dtype=np.float32)
        for lane, vector in enumerate(batch):
            source[:, lane] = vector
        target = xp.empty((made, len(batch)), dtype=np.float32)
        # CuPy would pass Python's numbers as 64 bits.
        counts = map(np.int32, (*geometry.shape, geometry.views, geometry.bins, len(batch)))
        arguments = (*self._tables, *counts, np.float32(geometry.center), self._fan)
        self._arrays.launch(operator.name.lower(), target.size, source, target, *arguments)
        return [target[:, lane].copy() for lane in range(len(batch))]
