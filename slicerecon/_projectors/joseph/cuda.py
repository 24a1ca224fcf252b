"""The direct pair on a GPU, which launches kernels.cu."""

import math
from collections.abc import Sequence
from functools import cached_property
from pathlib import Path

import numpy as np

from ..._geometry import Geometry, ParallelGeometry, bins_per_pixel
from ..cuda_arrays import CudaArrays
from ..pair import Operator, Vector
from .rays import pixel_views, trace_rays

_SOURCE = Path(__file__).with_name("kernels.cu")
# As in the kernels.
LANES, _BORDER = 8, 3


class CudaPair:
    """Joseph's projector and the pixel-driven back projector on a GPU."""

    def __init__(self, geometry: Geometry, arrays: CudaArrays) -> None:
        self._geometry, self._arrays = geometry, arrays
        self._hats: dict[Operator, tuple[str, Vector] | None] = {}

    def __call__(self, operator: Operator, batch: Sequence[Vector]) -> list[Vector]:
        geometry, arrays, groups = self._geometry, self._arrays, math.ceil(len(batch) / LANES)
        shapes = (geometry.shape, (geometry.views, geometry.bins))
        given, made = shapes if operator.makes_sinogram else shapes[::-1]
        floats = LANES * math.prod(size + 2 * _BORDER for size in given)
        cells, target = (
            arrays.empty(groups * floats),
            arrays.empty(groups * LANES * math.prod(made)),
        )
        packing = (arrays.addresses(batch), cells, len(batch), *given)
        arrays.launch(_SOURCE, "pack", (floats, groups), *packing)
        sizes = (*geometry.shape, geometry.views, geometry.bins, float(geometry.center))
        if operator not in self._hats:
            self._hats[operator] = self._hat_kernel(operator)
        if hats := self._hats[operator]:
            name, arguments = hats[0], [hats[1], *sizes]
        else:
            rays, trig, fan = self._rays
            name, arguments = operator.name.lower(), [rays, trig, *sizes, fan]
        arrays.launch(_SOURCE, name, (math.prod(made), groups), cells, target, *arguments)
        return [target.reshape(groups * LANES, -1)[index] for index in range(len(batch))]

    def _hat_kernel(self, operator: Operator) -> tuple[str, Vector] | None:
        """Returns the faster kernel's name and table, if the beam is parallel and narrow.

        The hat function of the interpolation must meet at most three cells.
        """
        if not isinstance(self._geometry, ParallelGeometry):
            return None
        trig, shadow = pixel_views(self._geometry)[0], bins_per_pixel(self._geometry)
        # From one pixel of a line to the next, in bins.
        steps, ones = np.abs(trig).max(axis=1), np.ones(len(trig))
        height, half_width = {
            Operator.FORWARD: (shadow / steps, ones),
            Operator.FORWARD_T: (shadow / steps, steps),
            Operator.BACK: (shadow * ones, ones),
            Operator.BACK_T: (shadow * ones, 1 / steps),
        }[operator]
        if (taps := max(2, math.ceil(2 * half_width.max() - 1e-6))) > 3:
            return None
        name = f"over_{'lines' if operator.makes_sinogram else 'views'}_{taps}"
        return name, self._arrays.to_device(np.column_stack([trig, height, height / half_width]))

    @cached_property
    def _rays(self) -> tuple[Vector, Vector, np.float32]:
        rays, (trig, fan) = trace_rays(self._geometry), pixel_views(self._geometry)
        table = np.stack([rays.middle, rays.slope, rays.length, rays.flat], axis=-1)
        return self._arrays.to_device(table), self._arrays.to_device(trig), fan
