"""Filtered back projection as a solve, with the diagnostics of any other."""

import math

import numpy as np

from .._projectors.arrays import Arrays
from .._projectors.pair import Operator, Steps
from .._settings import SolverSettings
from .course import TOO_FEW_VIEWS
from .fbp import WINDOWS, fbp
from .problem import Problem, Solution, Status
from .slices import Slice
from .solver import check_data
from .wiener import Wiener


def direct(problem: Problem, settings: SolverSettings, arrays: Arrays) -> Steps[Solution]:
    data, geometry = problem.data, problem.geometry
    assert geometry is not None
    check_data(data)
    noise_norm = math.nan if problem.noise_norm is None else problem.noise_norm
    if not data.any():
        blank = np.zeros(problem.shape, np.float32)
        return Solution(blank, Status.EMPTY, residual_norm=0.0, noise_norm=noise_norm)
    doubt, sinogram = "", arrays.to_device(data)
    if settings.filter == "auto":
        slice_ = Slice(problem, sinogram, settings.noise_level, arrays)
        wiener = Wiener(geometry, slice_.noise, settings.tau)
        window, noise_norm = wiener.window(wiener.direct_gains()), slice_.scale * slice_.noise.norm
        doubt = "" if slice_.noise.is_sure else TOO_FEW_VIEWS
    else:
        window = WINDOWS[settings.filter]
    image = fbp(sinogram, geometry, problem.margin, window, problem.is_fourier, arrays)
    misfit = yield from arrays.add(
        (yield Operator.FORWARD, image.reshape(-1)), (-1, sinogram.reshape(-1))
    )
    return Solution(
        arrays.to_host(image),
        Status.DIRECT,
        residual_norm=(yield from arrays.norm(misfit)),
        noise_norm=noise_norm,
        _doubt=doubt,
    )
