"""Plug-and-play (Venkatakrishnan, Bouman and Wohlberg, 2013): a denoiser as the proximal map."""

import numpy as np

from ..._functions import UserFunction
from ..._projectors.pair import Routine, Vector
from ..own_parts import checked_array
from ..slices import Slice
from .bounds import Bounds
from .penalty import Penalty


class Denoiser(Penalty):
    """A user's denoiser as a prior. Its lambda is the deviation of the noise to remove."""

    def __init__(self, slice_: Slice, bounds: Bounds, denoise: UserFunction) -> None:
        super().__init__(slice_.arrays, slice_.problem.shape, bounds)
        self._slice, self._denoise = slice_, denoise

    def prox(self, v: Vector, lam: float, rho: float) -> Routine[Vector]:
        if lam > 0:
            unit, image = self._slice.image_unit, self._slice.as_result(v)
            denoised = checked_array(self._denoise, self._denoise(image, unit * lam), self._shape)
            v = self._arrays.to_device(np.divide(denoised, unit).reshape(-1))
        return (yield from self._bounded(v))
