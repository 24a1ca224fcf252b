"""The defaults against the best step and lambda, and all choices against a tuned FBP.

Set HALF=settle for the cases on which constants may be tuned.
"""

import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from itertools import chain, product

import numpy as np
import pandas as pd

from slicerecon import Solution
from slicerecon._projectors.arrays import Arrays
from slicerecon._projectors.joseph.cpu import CpuPair
from slicerecon._settings import METHODS
from slicerecon._solvers.batching import run_together
from slicerecon._solvers.fbp import fbp
from slicerecon._solvers.krylov.space import KrylovSpace
from slicerecon._solvers.rules.search import search_grid

from . import pores
from .cases import VIEWS, Case, cases
from .common import median_and_worst, solve_all, table, verdict
from .detectors import best_fbp_error, blurred_cases, metal_cases

HALF = os.environ.get("HALF", "report")
NONNEGATIVE = {"method": "ba-gmres", "nonnegative": True}
CHOICES = {
    "The defaults": {},
    "`--method ba-gmres`": {"method": "ba-gmres"},
    "`--method fbp --filter auto`": {"method": "fbp", "filter": "auto"},
    "`--nonnegative`": NONNEGATIVE,
    "`--prior huber --nonnegative`": NONNEGATIVE | {"prior": "huber"},
    "`--prior tv --nonnegative`": NONNEGATIVE | {"prior": "tv"},
}
TEXTURED = ("mri", "ct")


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


def solved(case: Case, **options) -> Solution:
    return solve_all([case.sinogram], case.geometry, open_beam=case.open_beam, **options)[0]


def over_the_least(method: str, views: int) -> list[tuple[float, int]]:
    """For each case: the default's error over the least with the pixel-driven B, and steps."""
    chosen = cases(HALF, views)
    waiting = enumerate(least_error(case, method) for case in chosen)
    ended = run_together(CpuPair(chosen[0].geometry), waiting, 16)
    least = {solve.key: solve.result for solve in ended}
    found = [solved(case, method=method) for case in chosen]
    return [
        (case.error(solution.image) / least[index], solution.iterations)
        for index, (case, solution) in enumerate(zip(chosen, found, strict=True))
    ]


def over_fbp(views: int) -> list[dict]:
    rows = []
    for noise, make in (("white", cases), ("blurred", blurred_cases), ("metal", metal_cases)):
        for case in make(HALF, views):
            bar = best_fbp_error(case)
            for name, options in CHOICES.items():
                image = solved(case, **options).image
                ratio = case.error(image) / bar
                row = {"choice": name, "noise": noise, "kind": case.kind, "ratio": ratio}
                rows.append(row | {"case": str(case), "kept": case.kept(image)})
            plain = case.kept(fbp(case.sinogram, case.geometry)) if case.inclusions else []
            rows.append({"choice": "FBP", "noise": "", "kept": plain})
    return rows


def report_over_fbp(rows: pd.DataFrame) -> None:
    textured = rows["kind"].isin(TEXTURED)
    groups = {
        f"{objects}, {noise}": rows[chosen & (rows["noise"] == noise)]
        for objects, chosen in (("Textured", textured), ("Flat", ~textured))
        for noise in ("white", "blurred", "metal")
    }
    cells = [
        [
            name,
            *(
                median_and_worst(group["ratio"][group["choice"] == name])
                for group in groups.values()
            ),
        ]
        for name in CHOICES
    ]
    table("Error over that of the best-blurred FBP: median (worst)", ["", *groups], cells)
    kept = {
        name: np.array([k for k in group if k]) for name, group in rows.groupby("choice")["kept"]
    }
    cells = [
        [
            name,
            *(f"{np.median(v):.2f} ({v.min():.2f})" for v in (kept[name][:, :2], kept[name][:, 2])),
        ]
        for name in (*CHOICES, "FBP")
    ]
    table(
        "Share of their values that inclusions keep: median (least)",
        ["", "Pins", "Less dense"],
        cells,
    )
    plain, targets = rows[rows["noise"].isin(["white", "blurred"])], []
    for noise, group in plain[plain["choice"] == "The defaults"].groupby("noise"):
        met = verdict(group["ratio"].median() <= 1.05 and group["ratio"].max() <= 1.15)
        targets.append(
            [f"The defaults, {noise}", median_and_worst(group["ratio"]), f"1.05 (1.15): {met}"]
        )
    foams = plain[(plain["kind"] == "foam") & plain["choice"].str.contains("prior")]
    for name, group in foams.groupby("choice"):
        beyond = "; ".join(group["case"][group["ratio"] > 0.8])
        targets.append(
            [f"{name} on foams", median_and_worst(group["ratio"]), f"(0.8): {verdict(not beyond)}"]
        )
        targets += [["Beyond it", beyond, ""]] * bool(beyond)
    table("Targets", ["", "Measured", "Target"], targets)


def report_pores() -> None:
    """What a threshold at half the solid's value finds, which the mean error does not see."""
    rows = []
    for name, options in {**CHOICES, "Hann FBP": {"method": "fbp", "filter": "hann"}}.items():
        lone, dense = ([pores.found(k, seed, **options) for seed in range(4)] for k in (12, 300))
        share, false, _ = np.mean(lone, axis=0)
        rows.append([name, f"{share:.0%}", f"{false:.3%}", f"{np.mean(dense, axis=0)[2]:.2f}"])
    header = ["", "Lone pores found", "False voids", "Porosity over the true"]
    table("Pores of three pixels", header, rows)


def run() -> None:
    report_pores()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        report_over_fbp(pd.DataFrame(chain.from_iterable(pool.map(over_fbp, VIEWS))))
        results = {key: pool.submit(over_the_least, *key) for key in product(METHODS, VIEWS)}
    rows = []
    for method in METHODS:
        ratios, steps = np.concatenate([results[method, views].result() for views in VIEWS]).T
        figures = f"{np.median(ratios):.3f}", f"{ratios.max():.3f}", f"{np.median(steps):g}"
        rows.append([method, *figures, verdict(np.median(ratios) <= 1.05)])
    header = ["Method", "Median", "Worst", "Median steps", "Target 1.05"]
    table("Error of auto over the least possible", header, rows)
