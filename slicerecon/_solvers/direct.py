"""Filtered back projection as a solve, with the diagnostics of any other."""

import math

import numpy as np

from .._projectors.arrays import Arrays
from .._projectors.cone.fdk import windowed
from .._projectors.pair import Operator, Steps
from .algorithm import Algorithm
from .fbp import WINDOWS, fbp
from .monitor import TOO_FEW_VIEWS
from .problem import Problem, Solution, Status
from .slices import Slice
from .solver import check_data
from .truncation import margin_for


def direct(problem: Problem, algorithm: Algorithm, arrays: Arrays) -> Steps[Solution]:
    data, geometry = problem.data, problem.geometry
    assert geometry is not None
    check_data(data)
    noise_norm = math.nan if problem.noise_norm is None else problem.noise_norm
    if not data.any():
        blank = np.zeros(problem.shape, np.float32)
        return Solution(blank, Status.EMPTY, residual_norm=0.0, noise_norm=noise_norm)
    is_sure, sinogram = True, arrays.to_device(data)
    if algorithm.filter == "auto":
        slice_ = Slice(problem, sinogram, algorithm, arrays)
        wiener, is_sure = slice_.wiener, slice_.noise.is_sure
        window, noise_norm = wiener.window(wiener.direct_gains()), slice_.scale * slice_.noise.norm
    else:
        window = WINDOWS[algorithm.filter]
    margin = margin_for(geometry) * problem.is_truncated
    if problem.fdk is not None and algorithm.filter != "auto":
        image = arrays.to_device(windowed(problem.fdk, window))
    else:
        image = fbp(sinogram, geometry, margin, window, problem.is_fourier, arrays)
    if problem.uncoupled is not None:
        sinogram = arrays.to_device(problem.uncoupled)
    misfit = yield from arrays.add(
        (yield Operator.FORWARD, image.reshape(-1)), (-1, sinogram.reshape(-1))
    )
    return Solution(
        arrays.to_host(image),
        Status.DIRECT,
        residual_norm=(yield from arrays.norm(misfit)),
        noise_norm=noise_norm,
        _remarks=() if is_sure else (TOO_FEW_VIEWS,),
    )
