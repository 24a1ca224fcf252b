"""The solve of one slice, from its data to its solutions."""

from collections.abc import Sequence

import numpy as np

from .._errors import SliceReconError
from .._projectors.arrays import Arrays
from .._projectors.filters import back_filter, symmetry_breaker
from .._settings import SolverSettings, is_split
from .adapters import filtered, matched, through
from .course import Course, Slice
from .hybrid import hybrid
from .problem import Problem, Solution, Status
from .splitting import split
from .steps import Steps

# The small problem costs the cube of this at each step, so a longer solve restarts.
DEEPEST = 500
# The filter's ramp ends at this share of the band in which signal outweighs noise. AB-GKB
# applies the filter twice in a row, and needs a milder one.
_CUTOFFS = {"ab-gkb": 0.07, "ba-gkb": 0.18, "ab-gmres": 0.18, "ba-gmres": 0.18}


class TooDeepError(Exception):
    """A solve needs more steps than it was given room for, and may not restart."""


def check_data(data: np.ndarray) -> None:
    if broken := np.count_nonzero(~np.isfinite(data)):
        raise SliceReconError(f"{broken} of the sinogram's {data.size} values are NaN or infinite")


def solve_slice(
    problem: Problem,
    choices: Sequence[SolverSettings],
    arrays: Arrays,
    depth: int = DEEPEST,
    restart: bool = True,
) -> Steps[list[Solution]]:
    """A solution for each of `choices`, which differ only in their `param` and `stop`."""
    common = choices[0]
    check_data(problem.data)
    if not problem.data.any():
        image = np.zeros(problem.shape, arrays.dtype)
        error = 1.0 if problem.truth is not None and problem.truth.any() else np.nan
        return [Solution(image, Status.EMPTY, 0, 0.0, 0.0, 0.0, error)] * len(choices)

    own = Slice(problem, common.noise_level, arrays)
    courses = [Course(own, settings) for settings in choices]
    steps = split(own, courses) if is_split(common) else hybrid(own, courses, depth, restart)
    if common.method.endswith("gkb") and problem.angles_rad and not is_split(common):
        steps = through(filtered(symmetry_breaker(arrays, problem.angles_rad)), steps)
    if common.back == "matched":
        steps = through(matched, steps)
    elif common.back == "filtered" and not is_split(common):
        views, bins = problem.data.shape
        angles = problem.angles_rad or (np.arange(views) * np.pi / views).tolist()
        cutoff = _CUTOFFS[common.method] * own.noise.bandwidth
        steps = through(filtered(back_filter(arrays, angles, bins, cutoff)), steps)
    yield from steps
    if any(course.status is None for course in courses):
        raise TooDeepError
    solutions = []
    for course in courses:
        solutions.append((yield from course.solution()))
    return solutions
