"""Whole solves and whole commands."""

import multiprocessing
import os
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from unittest import mock

import numpy as np

import slicerecon
from slicerecon import SolverSettings
from slicerecon._projectors.arrays import Arrays
from slicerecon._projectors.joseph.cpu import CpuPair
from slicerecon._settings import METHODS
from slicerecon._solvers.algorithm import resolve
from slicerecon._solvers.batching import run_together
from slicerecon._solvers.problem import Problem
from slicerecon._solvers.solver import solve_slice

from .common import best_time, parallel_beam, run_timed, solve_all, table, verdict
from .peers import seconds_for


def sinograms(size: int, slices: int, views: int, place: str | None = None) -> np.ndarray:
    scan = slicerecon.simulate(slicerecon.phantom(size, slices), place, views=views, quiet=True)
    return scan["sinogram"].values


class TimedPair(CpuPair):
    seconds = 0.0

    def __call__(self, operator, batch):
        start = time.perf_counter()
        result = super().__call__(operator, batch)
        self.seconds += time.perf_counter() - start
        return result


def whole_submit(data: np.ndarray):
    options = ("--method", "ba-gmres", "--stop", "none", "--max-iter", 20, "--workers", 2)
    ours = run_timed("submit", "large.zarr", *options)
    # Each core gets one slice, and would have 32 to do.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        runs = [pool.submit(seconds_for, "CGLS", s, parallel_beam(512, 360), 20) for s in data[:2]]
        theirs = 32 * np.mean([run.result() for run in runs])
    yield (
        "`submit` against 20 steps of ASTRA's CGLS",
        f"{theirs / ours:.1f} times as fast ({ours:.1f} s, {theirs:.0f} s)",
        f"50: {verdict(theirs >= 50 * ours)}",
    )


def inside_a_solve(data: np.ndarray):
    geometry = parallel_beam(512, 360)
    pair = TimedPair(geometry)
    options = {"method": "ba-gmres", "stop": "none", "max_iter": 20}
    total = best_time(lambda: solve_all(data[:16], geometry, pair, **options), 1)
    share = pair.seconds / total
    yield "Projections' share of a solve", f"{share:.0%}", f"70%: {verdict(share >= 0.7)}"

    # The mates end after one step, and the slice goes on for thirty.
    def batch(mates: int) -> None:
        limits = [30] + [1] * mates
        settings = [SolverSettings(**options | {"max_iter": limit}) for limit in limits]
        problem = Problem(data[32], geometry.shape, geometry)
        solves = [
            (choice, solve_slice(problem, [resolve(choice)], Arrays())) for choice in settings
        ]
        assert not any(solve.error for solve in run_together(pair, solves, 16))

    ratio = best_time(lambda: batch(15), 1) / best_time(lambda: batch(0), 1)
    yield (
        "30 steps beside 15 slices that stop after one, against alone",
        f"{ratio:.2f} times as long",
        "",
    )


def long_solve():
    data, geometry = sinograms(128, 16, 180), parallel_beam(128, 180)
    pair = TimedPair(geometry)
    seconds = best_time(lambda: solve_all(data, geometry, pair, param="gcv", stop="none"), 1) / 16
    yield (
        "150 steps of BA-GKB with GCV",
        f"{seconds:.2f} s a slice, {pair.seconds / 16:.2f} s of it projections",
        f"0.6 s: {verdict(seconds <= 0.6)}",
    )


def start_up():
    seconds = min(run_timed("--help") for _ in range(3))
    yield "`--help`", f"{seconds:.2f} s", f"0.3 s: {verdict(seconds < 0.3)}"
    np.save("small.npy", slicerecon.phantom(64, 8))
    seconds = min(run_timed("submit", "small.npy", "--overwrite") for _ in range(3))
    yield "A small job", f"{seconds:.1f} s", f"3 s: {verdict(seconds < 3)}"
    with mock.patch.dict(os.environ, NUMBA_CACHE_DIR=os.path.abspath("kernels")):
        seconds = run_timed("submit", "small.npy", "--overwrite")
    yield "The same, as the first run", f"{seconds:.1f} s", f"15 s: {verdict(seconds < 15)}"


def grid():
    sinograms(128, 32, 180, "grid.zarr")
    rules = {"param": ["gcv", "lcurve"], "stop": ["dp", "rns"]}
    together = run_timed(
        "compare", "grid.zarr", "-o", "grid", "--param", "gcv,lcurve", "--stop", "dp,rns"
    )
    steps, apart = slicerecon.open_result("grid")["iterations"].sum("slice").compute(), 0.0
    for method in METHODS:
        cells = product(*rules.values())
        param, stop = max(cells, key=lambda c: steps.sel(method=method, param=c[0], stop=c[1]))
        flags = ("--method", method, "--param", param, "--stop", stop)
        apart += run_timed("submit", "grid.zarr", "--overwrite", *flags)
    ratio = together / apart
    yield (
        "A 4 x 2 x 2 comparison, against its four longest runs",
        f"{ratio:.2f} times as long",
        f"1.5: {verdict(ratio <= 1.5)}",
    )


def run() -> None:
    data = sinograms(512, 64, 360, "large.zarr")
    # Compile every width first.
    for count in (1, 8, 16):
        solve_all(data[:count, ::30, ::16], parallel_beam(32, 12), max_iter=1)
    rows = [*whole_submit(data), *inside_a_solve(data), *long_solve(), *start_up(), *grid()]
    table("Solves and commands", ["", "Measured", "Target"], rows)
