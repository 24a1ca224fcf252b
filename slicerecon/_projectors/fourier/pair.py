"""The Fourier pair of any geometry."""

import math
from dataclasses import replace

import numpy as np

from ..._geometry import FanGeometry, Geometry
from ..arrays import HOST, Arrays
from ..cuda_arrays import CudaArrays
from ..pair import Pair
from .cuda import CudaFanPair, CudaParallelPair
from .fan import FanFourierPair, make_cover, parallel_cover
from .parallel import ParallelFourierPair, spectrum_floats
from .plan import FourierPlan, make_plan

# Below this many pixels across, a full batch is as fast on the direct kernels.
_LEAST_WIDTH = 192


def suits_fourier(geometry: Geometry) -> bool:
    return max(geometry.shape) >= _LEAST_WIDTH


def fourier_pair(
    geometry: Geometry, arrays: Arrays = HOST, blurs: tuple[float, float] = (1, 1), gain: float = 1
) -> Pair:
    """`blurs` multiply the widths over which A and B interpolate, and `gain` all four operators."""

    def blurred(plan: FourierPlan) -> FourierPlan:
        return replace(plan, blurs=(blurs[0] * plan.blurs[0], blurs[1] * plan.blurs[1]))

    if isinstance(geometry, FanGeometry):
        cover = make_cover(geometry)
        cover = cover._replace(plan=blurred(cover.plan), gains=gain * cover.gains)
        return (
            CudaFanPair(arrays, cover) if isinstance(arrays, CudaArrays) else FanFourierPair(cover)
        )
    plan = blurred(make_plan(geometry))
    return parallel_pair(arrays, plan, np.full(plan.terms, float(gain)), np.ones(geometry.views))


def parallel_pair(
    arrays: Arrays, plan: FourierPlan, gains: np.ndarray, weights: np.ndarray
) -> Pair:
    if isinstance(arrays, CudaArrays):
        return CudaParallelPair(arrays, plan, gains, weights)
    return ParallelFourierPair(plan, gains, weights)


def working_floats(geometry: Geometry, on_gpu: bool = False) -> int:
    """The memory of a slice's projection, besides what goes in and comes out."""
    parallel = parallel_cover(geometry)[0] if isinstance(geometry, FanGeometry) else geometry
    dense = parallel.views * parallel.bins * (parallel is not geometry)
    if not on_gpu:
        return spectrum_floats(parallel) + dense
    # A transform holds what goes in, what comes out and cuFFT's work area, which its plan keeps.
    plan = make_plan(parallel)
    return 4 * (math.prod(plan.grid) + parallel.views * plan.period) + dense
