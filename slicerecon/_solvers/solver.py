"""The solve of one slice, from its data to its solutions."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._errors import SliceReconError
from .._projectors.arrays import Arrays
from .._projectors.filters import back_filter, symmetry_breaker
from .._projectors.pair import Routine
from .adapters import filtered, matched, through
from .algorithm import Algorithm
from .krylov.hybrid import hybrid
from .krylov.wiener_steps import follow_wiener
from .monitor import Monitor, Stopwatch
from .own_parts import own_pair_adapter
from .priors.splitting import split
from .problem import Problem, Solution, Status
from .slices import Slice
from .summary import summarise

# The small problem costs the cube of this at each step, so a longer solve restarts.
RESTART_LENGTH = 500
# The filter's ramp ends at this share of the band in which signal outweighs noise. AB-GKB
# applies the filter twice in a row, and needs a milder one.
_CUTOFFS = {"ab-gkb": 0.07, "ba-gkb": 0.18, "ab-gmres": 0.18, "ba-gmres": 0.18}


class BasisFullError(Exception):
    """A solve needs more steps than it was given room for, and may not restart."""


def summarised(problem: Problem, choices: Sequence[Algorithm], arrays: Arrays) -> Problem:
    """Returns the problem on its device, with its summary. Raises unless its data is finite."""
    data, summary = arrays.to_device(problem.data), problem.summary
    if summary is None:
        beams = [problem.open_beam] if any(c.needs_depths for c in choices) else None
        (summary,) = summarise(arrays, data[None], [problem.geometry], beams)
    if not math.isfinite(summary.peak):
        broken = data.size - int(arrays.xp.isfinite(data).sum())
        verb = "is" if broken == 1 else "are"
        raise SliceReconError(
            f"{broken} of the sinogram's {data.size} values {verb} NaN or infinite"
        )
    is_ready = data is problem.data and summary is problem.summary
    return problem if is_ready else replace(problem, data=data, summary=summary)


def solve_slice(
    problem: Problem,
    choices: Sequence[Algorithm],
    arrays: Arrays,
    depth: int = RESTART_LENGTH,
    restart: bool = True,
) -> Routine[list[Solution]]:
    """Solves one slice for each of `choices`, which differ only in `param` and `stop`.

    The Krylov basis holds up to `depth` vectors. Beyond that the solve restarts or, without
    `restart`, raises `BasisFullError`.
    """
    problem = summarised(problem, choices, arrays)
    if problem.summary and not problem.summary.peak:
        image = arrays.xp.zeros(problem.shape, dtype=arrays.dtype)
        error = 1.0 if problem.truth is not None and problem.truth.any() else np.nan
        return [Solution(image, Status.EMPTY, 0, 0.0, 0.0, 0.0, error)] * len(choices)

    # Those that differ in nothing but their rules share a Krylov space.
    groups = defaultdict(list)
    for a in choices:
        groups[a.start, a.back, a.weights, a.metal, a.param == "wiener", a.is_automatic].append(a)
    solutions, watch = dict[Algorithm, Solution](), Stopwatch()
    for group in groups.values():
        steps = _solve_alike(Slice(problem, group[0], arrays), group, watch, depth, restart)
        if group[0].pair and problem.geometry:
            steps = through(own_pair_adapter(group[0].pair, problem.geometry, arrays), steps)
        solutions |= yield from steps
    return [solutions[algorithm] for algorithm in choices]


def _solve_alike(
    slice_: Slice, choices: Sequence[Algorithm], watch: Stopwatch, depth: int, restart: bool
) -> Routine[dict[Algorithm, Solution]]:
    yield from slice_.measure()
    yield from slice_.in_band(slice_.prepare())
    monitors = [Monitor(slice_, algorithm) for algorithm in choices]
    yield from watch.charge(monitors)
    steps = slice_.weighted(_iterate(slice_, monitors, watch, depth, restart))
    yield from slice_.in_band(through(matched, steps) if choices[0].back == "matched" else steps)
    if any(monitor.status is None for monitor in monitors):
        raise BasisFullError
    solutions = {}
    for monitor in monitors:
        solution = yield from monitor.solution()
        yield from watch.charge([monitor])
        solutions[monitor.algorithm] = replace(solution, seconds=monitor.seconds)
    return solutions


def _iterate(
    slice_: Slice, monitors: Sequence[Monitor], watch: Stopwatch, depth: int, restart: bool
) -> Routine[None]:
    """Picks the loop that the algorithm needs, and the filters before its back projector."""
    common, arrays, geometry = monitors[0].algorithm, slice_.arrays, slice_.geometry
    if common.is_split:
        return split(slice_, monitors, watch)
    if common.param == "wiener":
        return follow_wiener(slice_, monitors, watch, depth, restart)
    steps = hybrid(slice_, monitors, watch, slice_.start, depth, restart)
    angles, bins = geometry.angles_rad, geometry.bins
    if common.method.endswith("gkb") and slice_.problem.geometry and not common.pair:
        steps = through(filtered(symmetry_breaker(arrays, angles, bins)), steps)
    if common.back == "filtered":
        cutoff = _CUTOFFS[common.method] * slice_.noise.bandwidth
        steps = through(filtered(back_filter(arrays, angles, bins, cutoff)), steps)
    return steps
