"""Both tables of Alsubhi and Renaut (2026), on stand-in images, with nothing tuned."""

from functools import partial
from unittest import mock

import nibabel
import numpy as np

import slicerecon
from slicerecon._settings import METHODS
from slicerecon._solvers.krylov.projected import Spectrum
from slicerecon._solvers.rules import lcurve as lcurve_rule
from slicerecon._solvers.rules.search import search_grid

from .common import DATA, best_time, parallel_beam, solve_all, table

ORDER = sorted(METHODS, key=lambda name: (name[3:], name[:2]))
PARAMS = ("gcv", "lcurve")


def solved(volume: np.ndarray, views: int, noise: float, stops: list[str]):
    """The grid of runs, and each method's seconds for 150 steps of one slice alone."""
    scan = slicerecon.simulate(volume, views=views, noise=noise, quiet=True)
    grid = slicerecon.compare(scan, param=PARAMS, stop=stops, quiet=True)[
        ["iterations", "rre"]
    ].compute()
    middle, geometry = (
        scan["sinogram"].values[len(volume) // 2],
        parallel_beam(volume.shape[1], views),
    )
    seconds = {
        method: best_time(
            partial(solve_all, [middle], geometry, method=method, param="gcv", stop="none"), 1
        )
        for method in ORDER
    }
    return grid, seconds


def head_slices() -> tuple[str, np.ndarray]:
    if not DATA.is_dir():
        return "the generated phantom", slicerecon.phantom(256, 21)[[4, 10, 17]]
    brain = nibabel.load(DATA / "brain_mni152.nii.gz").get_fdata().T[[50, 85, 120]]
    return "the MNI152 brain template", np.pad(brain, [(0, 0), (11, 12), (29, 30)])


def cornerless_rules(volume: np.ndarray) -> None:
    """Example 2 under the L-curve, by what a rule does where the curve has no corner."""

    def most_curved(spectrum: Spectrum) -> float:
        grid = search_grid(spectrum, 1, 1)
        return float(grid[np.argmax(spectrum.curvature(grid))])

    lcurve = lcurve_rule.lcurve
    rules = {
        "0, as slicerecon does": lcurve,
        "the greatest curvature from `s_k` to `s_1`": lambda s: lcurve(s) or most_curved(s),
        "`s_1`": lambda s: lcurve(s) or float(s.s[0]),
    }
    scan = slicerecon.simulate(volume[:1], views=45, noise=0.08, quiet=True)
    sinogram, truth = scan["sinogram"].values[0], scan["truth"].values[0]
    level = float(scan["noise_norm"][0]) / np.linalg.norm(sinogram)
    options = {"param": "lcurve", "stop": "dp", "noise_level": level}
    rows = []
    for name, rule in rules.items():
        with mock.patch.object(lcurve_rule, "lcurve", rule):
            geometry = parallel_beam(len(truth), 45)
            found = [solve_all([sinogram], geometry, method=m, **options)[0] for m in ORDER]
        errors = [np.linalg.norm(s.image - truth) / np.linalg.norm(truth) for s in found]
        rows.append(
            [name, *(f"{s.iterations}, {e:.2f}" for s, e in zip(found, errors, strict=True))]
        )
    table("Steps and RRE of the first slice", ["With no corner, lambda is", *ORDER], rows)


def run() -> None:
    grid, seconds = solved(slicerecon.phantom(128, 1), 180, 0.06, ["dp", "rns"])

    def cell(**where: str) -> str:
        run = grid.sel(**where).isel(slice=0)
        return f"{int(run['iterations'])}, {float(run['rre']):.2f}"

    rows = [
        [
            m.upper(),
            *(
                f"{cell(method=m, param=p, stop='dp')} ({cell(method=m, param=p, stop='rns')})"
                for p in PARAMS
            ),
            f"{seconds[m]:.2f}",
        ]
        for m in ORDER
    ]
    table("Example 1, on the generated phantom", ["", "GCV", "L-curve", "s"], rows)

    name, volume = head_slices()
    grid, seconds = solved(volume, 45, 0.08, ["dp"])
    rows = []
    for method in ORDER:
        runs = [grid.sel(method=method, param=param, stop="dp") for param in PARAMS]
        figures = [
            (run[key].values, form)
            for run in runs
            for key, form in (("iterations", "d"), ("rre", ".2f"))
        ]
        cells = [" / ".join(format(value, form) for value in values) for values, form in figures]
        rows.append([method.upper(), *cells, f"{seconds[method]:.2f}"])
    header = ["", "GCV steps", "GCV RRE", "L-curve steps", "L-curve RRE", "s"]
    table(f"Example 2, on three slices of {name}", header, rows)
    cornerless_rules(volume)
