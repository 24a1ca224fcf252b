"""Filtered back projection as a solve, with the diagnostics of any other."""

import math

from .._geometry import fit_to
from .._projectors.arrays import Arrays
from .._projectors.cone.fdk import windowed
from .._projectors.pair import Operator, Routine, Vector
from .algorithm import Algorithm
from .fbp import WINDOWS, filter_and_back_project
from .monitor import TOO_FEW_VIEWS, as_returned
from .problem import Problem, Solution, Status
from .slices import Slice
from .solver import summarised
from .truncation import margin_for


def solve_by_fbp(problem: Problem, algorithm: Algorithm, arrays: Arrays) -> Routine[Solution]:
    """Reconstructs one slice by filtered back projection, and measures its residual."""
    problem = summarised(problem, [algorithm], arrays)
    sinogram, geometry, is_sure, scale = problem.data, problem.geometry, True, 1.0
    assert geometry is not None and problem.summary is not None
    noise_norm = math.nan if problem.noise_norm is None else problem.noise_norm
    if not problem.summary.peak:
        blank = arrays.xp.zeros(problem.shape, dtype=arrays.dtype)
        return Solution(blank, Status.EMPTY, residual_norm=0.0, noise_norm=noise_norm)
    if algorithm.filter == "auto":
        slice_ = Slice(problem, algorithm, arrays)
        yield from slice_.measure()
        scale, is_sure = slice_.scale, slice_.noise.is_sure
        noise_norm = scale * slice_.noise.norm
        image = yield from slice_.wiener_image(slice_.sinogram)
        image = yield from slice_.on_full_grid(image)
    elif problem.fdk is not None:
        image = windowed(arrays, arrays.to_device(problem.fdk), WINDOWS[algorithm.filter])
        image = arrays.to_device(fit_to(image, problem.shape, arrays.xp))
        return (yield from _without_a_residual(arrays, image, problem, noise_norm))
    else:
        margin, window = margin_for(geometry) * problem.is_widened, WINDOWS[algorithm.filter]
        given = (sinogram, geometry, margin, window, problem.is_fourier, arrays)
        if problem.part and problem.is_fourier and _is_small(problem.part, problem.shape):
            rows, columns = problem.part
            image = arrays.xp.zeros(problem.shape, dtype=arrays.dtype)
            part = yield from filter_and_back_project(*given, problem.part)
            image[rows.start : rows.stop, columns.start : columns.stop] = part
            return (yield from _without_a_residual(arrays, image, problem, noise_norm))
        image = yield from filter_and_back_project(*given)
    if problem.uncoupled is not None:
        sinogram = arrays.to_device(problem.uncoupled)
    image = image.reshape(-1)
    misfit = yield from arrays.mix((scale, (yield Operator.FORWARD, image)), (-1, sinogram.ravel()))
    residual_norm, size = yield from arrays.norms(misfit, image)
    return Solution(
        (yield from as_returned(arrays, image, size, scale, problem)),
        Status.DIRECT,
        residual_norm=residual_norm,
        noise_norm=noise_norm,
        _remarks=() if is_sure else (TOO_FEW_VIEWS,),
    )


def _without_a_residual(
    arrays: Arrays, image: Vector, problem: Problem, noise_norm: float
) -> Routine[Solution]:
    """Return an image that cannot be projected onto its data: a region, or a slice of a cone."""
    size = yield from arrays.norm(image.reshape(-1))
    image = yield from as_returned(arrays, image.reshape(-1), size, 1.0, problem)
    return Solution(image, Status.DIRECT, noise_norm=noise_norm)


def _is_small(part: tuple[range, range], shape: tuple[int, ...]) -> bool:
    """Whether the time saved is worth the residual, which only a whole image has."""
    return 0 < len(part[0]) * len(part[1]) <= math.prod(shape) / 2
