"""Filtered back projection as a solve, with the diagnostics of any other."""

import math

import numpy as np

from .._projectors.arrays import Arrays
from .._projectors.pair import Operator
from .._settings import SolverSettings
from .course import TOO_FEW_VIEWS, Slice
from .fbp import WINDOWS, fbp
from .problem import Problem, Solution, Status
from .solver import check_data
from .steps import Steps
from .wiener import Wiener


def direct(
    problem: Problem, settings: SolverSettings, arrays: Arrays, margin: int, fourier: bool
) -> Steps[Solution]:
    """`margin` is how far beyond the detector, in bins, the object's shadow may reach."""
    data, geometry = problem.data, problem.geometry
    assert geometry is not None
    check_data(data)
    noise_norm = math.nan if problem.noise_norm is None else problem.noise_norm
    if not data.any():
        blank = np.zeros(problem.shape, np.float32)
        return Solution(blank, Status.EMPTY, residual_norm=0.0, noise_norm=noise_norm)
    doubt = ""
    if settings.filter == "auto":
        slice_ = Slice(problem, settings.noise_level, Arrays())
        wiener = Wiener(geometry, slice_.noise, settings.tau)
        window, noise_norm = wiener.window(wiener.direct_gains()), slice_.scale * slice_.noise.norm
        doubt = "" if slice_.noise.is_sure else TOO_FEW_VIEWS
    else:
        window = WINDOWS[settings.filter]
    image = fbp(data, geometry, margin, window, fourier)
    misfit = yield Operator.FORWARD, arrays.to_device(image.reshape(-1))
    misfit -= arrays.to_device(data.reshape(-1))
    return Solution(
        image, Status.DIRECT, residual_norm=arrays.norm(misfit), noise_norm=noise_norm, _doubt=doubt
    )
