"""`TotalVariation`'s steps on a GPU, for a batch at a time."""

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
