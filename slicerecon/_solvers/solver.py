"""The solve of one slice, from its data to its solutions."""

from collections.abc import Sequence

import numpy as np

from .._errors import SliceReconError
from .._geometry import half_turn
from .._projectors.arrays import Arrays
from .._projectors.filters import back_filter, symmetry_breaker
from .._projectors.pair import Steps
from .._settings import SolverSettings, is_automatic, is_split
from .adapters import filtered, matched, through
from .course import Course
from .krylov.hybrid import hybrid
from .krylov.shaped import shaped
from .priors.splitting import split
from .problem import Problem, Solution, Status
from .slices import Slice
from .weights import ray_weights, weighs

# The small problem costs the cube of this at each step, so a longer solve restarts.
DEEPEST = 500
# The filter's ramp ends at this share of the band in which signal outweighs noise. AB-GKB
# applies the filter twice in a row, and needs a milder one.
_CUTOFFS = {"ab-gkb": 0.07, "ba-gkb": 0.18, "ab-gmres": 0.18, "ba-gmres": 0.18}


class TooDeepError(Exception):
    """A solve needs more steps than it was given room for, and may not restart."""


def check_data(data: np.ndarray) -> None:
    if broken := data.size - np.count_nonzero(np.isfinite(data)):
        raise SliceReconError(f"{broken} of the sinogram's {data.size} values are NaN or infinite")


def solve_slice(
    problem: Problem,
    choices: Sequence[SolverSettings],
    arrays: Arrays,
    depth: int = DEEPEST,
    restart: bool = True,
) -> Steps[list[Solution]]:
    """A solution for each of `choices`, which differ only in their `param` and `stop`."""
    check_data(problem.data)
    if not problem.data.any():
        image = np.zeros(problem.shape, arrays.dtype)
        error = 1.0 if problem.truth is not None and problem.truth.any() else np.nan
        return [Solution(image, Status.EMPTY, 0, 0.0, 0.0, 0.0, error)] * len(choices)

    weighted = [settings for settings in choices if weighs(settings)]
    sinogram = arrays.to_device(problem.data)
    weights = ray_weights(arrays, sinogram, problem.open_beam, weighted[0]) if weighted else None
    plain = [settings for settings in choices if weights is None or settings not in weighted]
    solutions: dict[SolverSettings, Solution] = {}
    for group, used in ((plain, None), (weighted if weights else [], weights)):
        if group:
            slice_ = Slice(problem, sinogram, group[0].noise_level, arrays, used)
            found = yield from _solve_alike(slice_, group, depth, restart)
            solutions |= zip(group, found, strict=True)
    return [solutions[settings] for settings in choices]


def follows_spectrum(settings: SolverSettings, is_a_scan: bool = True) -> bool:
    """Whether the rules go by the spectra of signal and noise, and not by the residual."""
    backs = ("filtered", "auto") if is_a_scan else ("filtered",)
    return settings.back in backs and is_automatic(settings)


def _solve_alike(
    slice_: Slice, choices: Sequence[SolverSettings], depth: int, restart: bool
) -> Steps[list[Solution]]:
    problem = slice_.problem
    courses = [Course(slice_, settings) for settings in choices]
    is_a_scan, is_an_image = problem.angles_rad is not None, len(problem.shape) == 2
    spectral = [c for c in courses if is_an_image and follows_spectrum(c.settings, is_a_scan)]
    if is_split(choices[0]):
        steps = split(slice_, courses, spectral)
        yield from through(matched, steps) if choices[0].back == "matched" else steps
    else:
        for course in spectral:
            yield from shaped(slice_, course, depth, restart)
        if others := [course for course in courses if course not in spectral]:
            yield from slice_.weighted(_by_residual(slice_, others, depth, restart))
    if any(course.status is None for course in courses):
        raise TooDeepError
    solutions = []
    for course in courses:
        solutions.append((yield from slice_.weighted(course.solution())))
    return solutions


def _by_residual(
    slice_: Slice, courses: Sequence[Course], depth: int, restart: bool
) -> Steps[None]:
    common, problem, arrays = courses[0].settings, slice_.problem, slice_.arrays
    views, bins = problem.data.shape
    steps = hybrid(slice_, courses, slice_.start, depth, restart)
    if common.method.endswith("gkb") and problem.angles_rad:
        steps = through(filtered(symmetry_breaker(arrays, problem.angles_rad, bins)), steps)
    if common.back == "matched":
        steps = through(matched, steps)
    elif common.back == "filtered":
        angles = problem.angles_rad or half_turn(views)
        cutoff = _CUTOFFS[common.method] * slice_.noise.bandwidth
        steps = through(filtered(back_filter(arrays, angles, bins, cutoff)), steps)
    yield from steps
