"""Total variation (Rudin, Osher and Fatemi, 1992), by Chambolle's ascent on the dual."""

import numpy as np

from ..._projectors.arrays import Arrays
from ..._projectors.cuda_arrays import CudaArrays
from ..._projectors.pair import Routine, Vector
from .bounds import Bounds
from .cuda import CudaAscent
from .penalty import Penalty
from .tv_kernel import ascend


class TotalVariation(Penalty):
    """The penalty lambda times the sum of the gradient's lengths.

    With a `threshold` it is Huber's prior: a length t below it counts as t^2 / (2 threshold).
    The dual field is kept from call to call, so a few steps each time are enough.
    """

    # Even, since the GPU swaps two dual fields. More make each proximal map dearer and truer.
    STEPS = 6
    # Below 1/4, at which the ascent stops being stable.
    RATE = 0.24

    def __init__(self, arrays: Arrays, shape: tuple[int, ...], bounds: Bounds) -> None:
        super().__init__(arrays, shape, bounds)
        self._width = shape[-1]
        self.threshold = 0.0
        # A gradient g has the length sqrt(g^T metric g).
        self.metric = np.eye(2)
        size = shape[0] * shape[1] if len(shape) == 2 else shape[0]
        self._dual = arrays.xp.zeros((2, size), dtype=arrays.dtype)

    def prox(self, v: Vector, lam: float, rho: float) -> Routine[Vector]:
        arrays, reach = self._arrays, lam / rho
        decay = reach / (reach + self.RATE * self.threshold) if reach > 0 else 0.0
        lowest, highest, inside = self._bounds
        limits = (lowest, highest, inside is not None)
        forms = (
            np.array([self.metric, np.linalg.inv(self.metric)]).reshape(2, 4)[:, [0, 1, 3]].ravel()
        )
        constants = np.array(
            [self.RATE, decay, reach, max(reach, 1e-30), *limits, *forms], arrays.dtype
        )
        if isinstance(arrays, CudaArrays):
            ascent = CudaAscent(arrays, v.size, self._width, self.STEPS)
            # With no support, the kernel reads nothing at the address that stands in for it.
            return (yield ascent, (v, self._dual, v if inside is None else inside, constants))
        down, right, image = (array.reshape(-1, self._width) for array in (*self._dual, v))
        rows = (np.ones(self._width, v.dtype) if inside is None else inside).reshape(
            -1, self._width
        )
        return ascend(image, down, right, rows, self.STEPS, constants).reshape(-1)
