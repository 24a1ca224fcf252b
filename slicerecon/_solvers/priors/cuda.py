"""The priors' work on a GPU, for a batch at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..._projectors.cuda_arrays import CudaArrays
from ..._projectors.pair import Vector

_SOURCE = Path(__file__).with_name("kernels.cu")


@dataclass(frozen=True)
class CudaAscent:
    """Runs `ascend` on a batch of (v, dual field, support, constants). `steps` is even."""

    arrays: CudaArrays
    size: int
    width: int
    steps: int

    def __call__(self, batch: Sequence[tuple[Vector, Vector, Vector, np.ndarray]]) -> list[Vector]:
        arrays, (values, duals, supports, constants) = self.arrays, zip(*batch, strict=True)
        spares, images = ([arrays.empty(n * self.size) for _ in batch] for n in (2, 1))
        v, dual, spare, image = map(arrays.addresses, (values, duals, spares, images))
        grid = (self.size, len(batch))
        common = (
            arrays.addresses(supports),
            arrays.to_device(np.array(constants)),
            self.size,
            self.width,
        )
        for _ in range(self.steps):
            arrays.launch(_SOURCE, "ascend", grid, v, dual, spare, *common)
            dual, spare = spare, dual
        arrays.launch(_SOURCE, "primal", grid, v, dual, image, *common)
        return images


@dataclass(frozen=True)
class CudaCosineFilter:
    """Multiplies the cosine transforms of a batch of (image, factors).

    CuPy's own DCT would take ten times the launches.
    """

    arrays: CudaArrays
    shape: tuple[int, ...]

    def __call__(self, batch: Sequence[tuple[Vector, Vector]]) -> list[Vector]:
        arrays, xp, shape, count = self.arrays, self.arrays.xp, self.shape, len(batch)
        images, factors = map(arrays.addresses, zip(*batch, strict=True))
        stack, grid = xp.empty((count, *shape), dtype=arrays.dtype), (math.prod(shape), count)
        arrays.launch(_SOURCE, "shuffle", grid, images, stack, *shape, 0)
        spectra = xp.ascontiguousarray(arrays.fft.rfft2(stack))
        scaled = xp.empty(spectra.shape, dtype=np.complex64)
        given = (spectra, scaled, factors, *shape)
        arrays.launch(_SOURCE, "scale_cosines", (spectra.size // count, count), *given)
        del stack, spectra, given
        stack = arrays.fft.irfft2(scaled, s=shape, norm="forward", overwrite_x=True)
        results = [arrays.empty(grid[0]) for _ in batch]
        given = (arrays.addresses(results), xp.ascontiguousarray(stack), *shape)
        arrays.launch(_SOURCE, "shuffle", grid, *given, 1)
        return results
