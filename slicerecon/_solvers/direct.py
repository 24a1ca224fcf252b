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
from .solver import is_blank
from .truncation import margin_for


def direct(problem: Problem, algorithm: Algorithm, arrays: Arrays) -> Steps[Solution]:
    """Reconstructs one slice by filtered back projection, and measures its residual."""
    data, geometry = problem.data, problem.geometry
    assert geometry is not None
    noise_norm = math.nan if problem.noise_norm is None else problem.noise_norm
    if is_blank(problem):
        blank = np.zeros(problem.shape, np.float32)
        return Solution(blank, Status.EMPTY, residual_norm=0.0, noise_norm=noise_norm)
    is_sure, sinogram = True, arrays.to_device(data)
    if algorithm.filter == "auto":
        slice_ = Slice(problem, sinogram, algorithm, arrays)
        is_sure, noise_norm = slice_.noise.is_sure, slice_.scale * slice_.noise.norm
        image = slice_.wiener_image(slice_.sinogram).reshape(-1)
        image = arrays.xp.ldexp(slice_.on_full_grid(image), slice_.exponent).reshape(problem.shape)
    elif problem.fdk is not None:
        image = arrays.to_device(windowed(problem.fdk, WINDOWS[algorithm.filter]))
    else:
        margin, window = margin_for(geometry) * problem.is_widened, WINDOWS[algorithm.filter]
        if problem.part and problem.is_fourier and _is_small(problem.part, problem.shape):
            (rows, columns), whole = problem.part, np.zeros(problem.shape, np.float32)
            image = fbp(sinogram, geometry, margin, window, True, arrays, problem.part)
            whole[rows.start : rows.stop, columns.start : columns.stop] = arrays.to_host(image)
            return Solution(whole, Status.DIRECT, noise_norm=noise_norm)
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


def _is_small(part: tuple[range, range], shape: tuple[int, ...]) -> bool:
    """Whether the time saved is worth the residual, which only a whole image has."""
    return 0 < len(part[0]) * len(part[1]) <= math.prod(shape) / 2
