"""The priors beside svmbir, and on a measured scan cut to a quarter of its views."""

import time
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import svmbir

import slicerecon
from slicerecon import ParallelGeometry
from slicerecon._solvers.fbp import fbp

from .cases import KINDS, VIEWS, Case, cases
from .common import DATA, OUT, median_and_worst, run_timed, solve_all, table, verdict
from .peers import iterate
from .quality import HALF, TEXTURED

TV = {"prior": "tv", "nonnegative": True}
HUBER = {"prior": "huber", "nonnegative": True}
CHOICES = {
    "`--prior huber --nonnegative`": HUBER,
    "The same, with `--method ba-gmres`": HUBER | {"method": "ba-gmres"},
    "`--prior tv --nonnegative`": TV,
    "The defaults": {},
    "`--method fbp --filter auto`": {"method": "fbp", "filter": "auto"},
}


def by_svmbir(case: Case, **options) -> np.ndarray:
    angles = -np.array(case.geometry.angles_rad) - np.pi / 2
    return svmbir.recon(
        case.sinogram[:, None], angles, num_threads=1, verbose=0, svmbir_lib_path="cache", **options
    )[0]


def least_error_of_svmbir(case: Case, at_default: float) -> float:
    """With the truth in hand, change its `sharpness` by whole steps while the error falls."""
    least = at_default
    for step in (-1, 1):
        sharpness = step
        while (error := case.error(by_svmbir(case, sharpness=sharpness))) < least:
            least, sharpness = error, sharpness + step
        if least < at_default:
            break
    return least


def against_svmbir() -> None:
    rows, seconds = [], dict.fromkeys(("svmbir", *CHOICES), 0.0)
    for views in VIEWS:
        chosen, errors = cases(HALF, views), {}
        # Its system matrices are made and cached off the clock, as our kernels are.
        by_svmbir(chosen[0], max_iterations=1)
        given = [case.sinogram for case in chosen], chosen[0].geometry
        for name in seconds:
            start = time.process_time()
            if name == "svmbir":
                images = [by_svmbir(case) for case in chosen]
            else:
                images = [solution.image for solution in solve_all(*given, **CHOICES[name])]
            seconds[name] += time.process_time() - start
            errors[name] = list(map(Case.error, chosen, images))
        errors["tuned"] = list(map(least_error_of_svmbir, chosen, errors["svmbir"]))
        rows.append(pd.DataFrame(errors, index=[case.kind for case in chosen]))
    found = pd.concat(rows)
    each = seconds["svmbir"] / len(found)
    titles = {
        "svmbir": f"Over svmbir's defaults, which take {each:.1f} s a slice",
        "tuned": "Over svmbir at its best sharpness",
    }
    for rival, title in titles.items():
        cells = [
            [
                name,
                *(median_and_worst((found[name] / found[rival])[kind]) for kind in KINDS),
                f"{seconds[name] / seconds['svmbir']:.2f}",
            ]
            for name in CHOICES
        ]
        table(title, ["", *KINDS, "Time, over its defaults'"], cells)
    huber = next(iter(CHOICES))
    ratio = (found[huber] / found["svmbir"])[list(TEXTURED)].median()
    print("Target of 0.92 on texture, in a quarter of the time:", end=" ")
    print(verdict(ratio <= 0.92 and seconds[huber] <= 0.25 * seconds["svmbir"]))


def against_the_best_weight() -> None:
    taus, rows = (0.35, 0.5, 0.7, 1, 1.4, 2), []
    for views in VIEWS:
        chosen = cases(HALF, views)
        given = [case.sinogram for case in chosen], chosen[0].geometry
        found = [solve_all(*given, method="ba-gmres", tau=tau, **HUBER) for tau in taus]
        for case, *solutions in zip(chosen, *found, strict=True):
            errors = [case.error(solution.image) for solution in solutions]
            rows.append((case.kind, errors[taus.index(1)] / min(errors)))
    ratios = pd.DataFrame(rows, columns=["kind", "ratio"]).groupby("kind")["ratio"]
    cells = [
        [kind, median_and_worst(group), verdict(group.max() <= 1.08)] for kind, group in ratios
    ]
    table("Huber over that with its best --tau", ["", "Median (worst)", "Target 1.08"], cells)


def sparse_tooth() -> None:
    run_timed("import", DATA / "tooth.h5", "-o", "tooth.zarr")
    scan = slicerecon.open_scan("tooth.zarr").isel(slice=0)
    sinogram, angles = scan["sinogram"].values, scan["angle"].values
    whole = ParallelGeometry(
        angles_rad=angles, bins=sinogram.shape[1], center=float(scan["center"])
    )
    geometry, sparse = replace(whole, angles_rad=angles[::4]), sinogram[::4].copy()
    references = [solve_all([sinogram], whole)[0].image, fbp(sinogram, whole)]
    images = {
        "`--prior huber --nonnegative`": [solve_all([sparse], geometry, **HUBER)[0].image],
        "`--prior tv --nonnegative`": [solve_all([sparse], geometry, **TV)[0].image],
        "Tikhonov (the defaults)": [solve_all([sparse], geometry)[0].image],
        "`--method fbp --filter auto`": [
            solve_all([sparse], geometry, method="fbp", filter="auto")[0].image
        ],
        "FBP": [fbp(sparse, geometry)],
        "ASTRA's SIRT, at its best step up to 200": [
            image for image, _ in iterate("SIRT", sparse, geometry, 20, 10)
        ],
    }
    rows = [
        [
            name,
            *(
                f"{min(np.linalg.norm(i - full) for i in tries) / np.linalg.norm(full):.3f}"
                for full in references
            ),
        ]
        for name, tries in images.items()
    ]
    table(
        "tooth.h5 from every fourth view: distance to the full-view image",
        ["", "by the defaults", "by FBP"],
        rows,
    )


def picture() -> None:
    """For the docs, from a generated object only."""
    case = next(case for case in cases(HALF, 90) if case.kind == "foam" and case.noise >= 0.03)
    panels = {"truth": case.truth, "FBP": fbp(case.sinogram, case.geometry)}
    for name, options in (("defaults", {}), ("--prior tv --nonnegative", TV)):
        panels[name] = solve_all([case.sinogram], case.geometry, **options)[0].image
    figure, axes = plt.subplots(1, 4, figsize=(11, 3.3), layout="constrained")
    for ax, (name, image) in zip(axes, panels.items(), strict=True):
        ax.imshow(image, cmap="gray", vmin=0, vmax=1.3)
        ax.set_title(name if name == "truth" else f"{name}: {case.error(image):.3f}", fontsize=11)
        ax.set_axis_off()
    figure.suptitle(f"{case}, with each image's relative error", fontsize=11)
    figure.savefig(OUT / "choices.png", dpi=90)


def run() -> None:
    picture()
    against_svmbir()
    against_the_best_weight()
    sparse_tooth()
