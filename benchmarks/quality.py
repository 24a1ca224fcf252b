"""`auto` against the least error that any step and lambda give, and `--back filtered`.

Set HALF=settle for the cases on which constants may be tuned.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from slicerecon._krylov.parameters import search_grid
from slicerecon._krylov.space import KrylovSpace
from slicerecon._krylov.steps import run_together
from slicerecon._projectors.arrays import Arrays
from slicerecon._projectors.cpu import CpuPair
from slicerecon._settings import METHODS

from .cases import VIEWS, Case, cases
from .common import solve_all, table, verdict

HALF = os.environ.get("HALF", "report")


def least_error(case: Case, method: str):
    """Over steps up to 150, until as many again as the best so far have brought no gain."""
    space = KrylovSpace(Arrays(), method, case.sinogram.ravel(), case.truth.ravel())
    yield from space.start()
    errors = []
    while len(errors) < 150 and (yield from space.extend()):
        grid = search_grid(space.projected.spectrum)
        errors.append(
            space.error_norm(space.projected.solve(np.geomspace(grid[0], grid[-1], 600))).min()
        )
        if len(errors) >= 30 and min(errors) > 0.998 * min(errors[: len(errors) // 2]):
            break
    return min(errors) / np.linalg.norm(case.truth)


def measure(method: str, views: int) -> list[list[float]]:
    """For each case: its noise, the least error, and auto's error and steps with each B."""
    own = cases(HALF, views)
    geometry, waiting = own[0].geometry, enumerate(least_error(case, method) for case in own)
    least = {solve.key: solve.result for solve in run_together(CpuPair(geometry), waiting, 16)}
    rows = [[case.noise, least[index]] for index, case in enumerate(own)]
    for back in ("pixel", "filtered"):
        found = solve_all([case.sinogram for case in own], geometry, method=method, back=back)
        for row, case, solution in zip(rows, own, found, strict=True):
            row += [case.error(solution.image), solution.iterations]
    return rows


def run() -> None:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        results = {key: pool.submit(measure, *key) for key in product(METHODS, VIEWS)}
    automatic, filtered = [], []
    for method in METHODS:
        rows = np.concatenate([results[method, views].result() for views in VIEWS])
        noise, least, error, steps, filtered_error, filtered_steps = rows.T
        median, worst = np.median(error / least), np.max(error / least)
        met = verdict(median <= 1.08 and worst <= 1.2)
        automatic.append([method, f"{median:.3f}", f"{worst:.3f}", f"{np.median(steps):g}", met])
        for name, chosen in (("up to 3%", noise <= 0.03), ("8% and 20%", noise > 0.03)):
            ratios = (filtered_steps / steps)[chosen], (filtered_error / error)[chosen]
            cells = [f"{np.median(own):.2f} ({own.max():.2f})" for own in ratios]
            met = verdict(np.median(ratios[0]) <= 1 / 3 and np.median(ratios[1]) <= 1.05)
            filtered.append(
                [method, name, *cells, met * ((method, name) == ("ba-gkb", "up to 3%"))]
            )
    header = ["Method", "Median", "Worst", "Median steps", "Target 1.08, 1.2"]
    table("Error of auto over the least possible", header, automatic)
    header = ["Method", "Noise", "Steps", "Error", "Target 1/3, 1.05"]
    table("filtered over pixel: median (worst)", header, filtered)
