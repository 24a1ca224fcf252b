"""The Fourier pair of any geometry."""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ..._geometry import FanGeometry, Geometry
from ..arrays import HOST, Arrays, tables
from ..cuda_arrays import CudaArrays
from ..pair import Pair
from .cuda import CudaFanPair, CudaParallelPair
from .fan import FanFourierPair, dense_parallel_beam, make_fan_plan
from .parallel import ParallelFourierPair, spectrum_floats
from .plan import FourierPlan, make_plan
from .spreading import FLOATS_A_POINT

# Below this many pixels across, a full batch is as fast on the direct kernels.
_LEAST_WIDTH = 192


def suits_fourier(geometry: Geometry) -> bool:
    """Whether the image is so large that the Fourier pair is the faster one."""
    return max(geometry.shape) >= _LEAST_WIDTH


@tables
def fourier_pair(
    geometry: Geometry, arrays: Arrays = HOST, blurs: tuple[float, float] = (1, 1), gain: float = 1
) -> Pair:
    """Returns the Fourier pair of a geometry, on this device.

    `blurs` multiply the widths over which A and B interpolate, and `gain` all four operators.
    """

    def blurred(plan: FourierPlan) -> FourierPlan:
        return replace(plan, blurs=(blurs[0] * plan.blurs[0], blurs[1] * plan.blurs[1]))

    if isinstance(geometry, FanGeometry):
        fan_plan = make_fan_plan(geometry)
        fan_plan = fan_plan._replace(plan=blurred(fan_plan.plan), gains=gain * fan_plan.gains)
        return (
            CudaFanPair(arrays, fan_plan)
            if isinstance(arrays, CudaArrays)
            else FanFourierPair(fan_plan)
        )
    plan = blurred(make_plan(geometry))
    return parallel_pair(arrays, plan, np.full(plan.terms, float(gain)), np.ones(geometry.views))


def parallel_pair(
    arrays: Arrays, plan: FourierPlan, gains: np.ndarray, weights: np.ndarray
) -> CudaParallelPair | ParallelFourierPair:
    """Returns the pair of a plan, with `gains` on the views' spectra and `weights` on views."""
    if isinstance(arrays, CudaArrays):
        return CudaParallelPair(arrays, plan, gains, weights)
    return ParallelFourierPair(plan, gains, weights)


@lru_cache(maxsize=16)
def working_floats(geometry: Geometry, on_gpu: bool = False) -> int:
    """Returns the floats that a projection needs, besides what goes in and comes out."""
    parallel = dense_parallel_beam(geometry)[0] if isinstance(geometry, FanGeometry) else geometry
    dense = parallel.views * parallel.bins * (parallel is not geometry)
    if not on_gpu:
        return spectrum_floats(parallel) + dense
    # A transform holds what goes in, what comes out and cuFFT's work area, which its plan keeps.
    plan = make_plan(parallel)
    return 4 * (math.prod(plan.grid) + parallel.views * plan.period) + dense


@lru_cache(maxsize=16)
def table_floats(geometry: Geometry) -> int:
    """Returns the floats of a GPU's tables: the pair's, and the twice as large ones of FBP."""
    parallel = dense_parallel_beam(geometry)[0] if isinstance(geometry, FanGeometry) else geometry
    return FLOATS_A_POINT * (parallel.views + 2 * geometry.views) * make_plan(parallel).terms
