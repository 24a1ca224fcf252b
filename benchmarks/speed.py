"""Slices of real size, in FFTs on one core: operators, solves and whole commands."""

from dataclasses import replace
from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np
import psutil
import xarray as xr

import slicerecon
from slicerecon._projectors.fourier.pair import fourier_pair
from slicerecon._projectors.pair import Operator
from slicerecon._solvers.fbp import fbp
from slicerecon._solvers.noise import measure_noise
from slicerecon._solvers.wiener import Wiener

from . import real_size
from .common import OUT, best_time, measure, one_core, run_timed, solve_all, table, verdict
from .real_size import GEOMETRY, fft_seconds

NONNEGATIVE = {"method": "ba-gmres", "nonnegative": True}
# Each with the most FFTs that it should cost.
SOLVES = {
    "The default, `ba-gkb`": ({}, 300),
    "`ba-gmres`": ({"method": "ba-gmres"}, 150),
    "`ba-gmres --prior tv --nonnegative`": (NONNEGATIVE | {"prior": "tv"}, 700),
    "`ba-gmres --prior huber --nonnegative`": (NONNEGATIVE | {"prior": "huber"}, 700),
}


@cache
def clean(center: float = GEOMETRY.center) -> np.ndarray:
    return real_size.sinogram(real_size.sandstone(0), replace(GEOMETRY, center=center))


def error(image: np.ndarray) -> float:
    truth = real_size.image(real_size.sandstone(0))
    return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))


def write_scan(place: str, slices: int, tilt: float = 0.0) -> None:
    centers = GEOMETRY.center + tilt * np.arange(slices)
    sinograms = [real_size.measured(clean(center), seed) for seed, center in enumerate(centers)]
    scan = xr.Dataset(
        {"sinogram": (("slice", "angle", "detector"), sinograms), "center": ("slice", centers)},
        {"angle": ("angle", list(GEOMETRY.angles_rad), {"units": "rad"})},
    )
    scan.to_zarr("raw.zarr", mode="w", consolidated=False)
    run_timed("import", "raw.zarr", "-o", place, "--signal", "attenuation")


def in_ffts(action, repeats: int = 3) -> float:
    return best_time(action, repeats) / fft_seconds()


def operators():
    pair, image = fourier_pair(GEOMETRY), real_size.image(real_size.sandstone(0))
    for operator in Operator:
        vector = (image if operator.makes_sinogram else clean()).reshape(-1)
        cost = in_ffts(partial(pair, operator, [vector]), 7)
        yield f"Operator {operator.name}", f"{cost:.1f}", "", "", f"4: {verdict(cost <= 4)}"


def direct_job():
    """What 32 more slices add to a command."""
    write_scan("volume.zarr", 34)
    command = ("submit", "volume.zarr", "--method", "fbp", "--workers", 1, "--overwrite")
    with one_core():
        few, many = (
            min(run_timed(*command, "--slices", span) for _ in range(2)) for span in ("0:2", "0:34")
        )
    cost = (many - few) / 32 / fft_seconds()
    found = error(slicerecon.open_result("volume.recon.zarr")["reconstruction"][0].values)
    name = "`--method fbp`, reading and writing included"
    yield name, f"{cost:.1f}", "", f"{found:.3f}", f"15: {verdict(cost <= 15)}"


def picture(images: dict[str, np.ndarray]) -> None:
    """For the README: a whole slice, and a part of it by each method."""
    figure, (whole, *parts) = plt.subplots(1, 4, figsize=(11, 3.05), layout="constrained")
    grey = {"cmap": "gray", "vmin": -0.0002, "vmax": 0.0022}
    top, left, side = 800, 1100, 240
    whole.imshow(images["the defaults"], **grey)
    whole.add_patch(plt.Rectangle((left, top), side, side, fill=False, color="orange"))
    whole.set_title("2048 x 2048 pixels", fontsize=11)
    for ax, (name, image) in zip(parts, images.items(), strict=True):
        ax.imshow(image[top : top + side, left : left + side], **grey)
        ax.set_title(name, fontsize=11)
    for ax in figure.axes:
        ax.set_axis_off()
    figure.savefig(OUT / "slice.png", dpi=90)


def solves():
    data, pair, found = real_size.measured(clean(), 0), fourier_pair(GEOMETRY), {}
    for name, (options, _) in SOLVES.items():
        solve = partial(solve_all, [data], GEOMETRY, pair, **options)
        found[name] = solve()[0], in_ffts(solve, 2)
    default, *_, huber = (solution.image for solution, _ in found.values())
    direct = fbp(data, GEOMETRY, fourier=True)
    picture({"--method fbp": direct, "the defaults": default, "--prior huber --nonnegative": huber})
    rules = in_ffts(lambda: Wiener(GEOMETRY, measure_noise(data, GEOMETRY.angles_rad)))
    for name, (_, most) in SOLVES.items():
        solution, cost = found[name]
        met = f"{most}: {verdict(cost <= most)}"
        yield name, f"{cost:.0f}", solution.iterations, f"{error(solution.image):.4f}", met
    share = rules / min(cost for _, cost in found.values())
    target = f"25%: {verdict(share <= 0.25)}"
    yield f"The auto rules: {share:.0%} of the quickest solve", f"{rules:.1f}", "", "", target


def peers():
    from algotom.rec import reconstruction

    data = real_size.measured(clean(), 0)
    common = {"angles": np.array(GEOMETRY.angles_rad), "apply_log": False, "ncore": 1}
    for name, method in (
        ("FBP", partial(reconstruction.fbp_reconstruction, gpu=False)),
        ("direct Fourier inversion", reconstruction.dfi_reconstruction),
    ):
        method(data[:, :64], 31.5, **common)
        cost = in_ffts(partial(method, data, GEOMETRY.center, **common), 1)
        yield f"algotom's {name}", f"{cost:.0f}", "", "", ""


def whole_jobs():
    command = ("submit", "volume.zarr", "--method", "ba-gkb", "--overwrite")
    usage = measure(*command, "--slices", "0:32")
    seconds, peak = usage.seconds, max(usage.client, usage.worker)
    yield f"32 slices on {psutil.cpu_count()} cores, from start to exit", f"{seconds:.0f} s", ""
    yield "The largest process", f"{peak / 1e9:.2f} GB", f"1.5 GB: {verdict(peak <= 1.5e9)}"
    write_scan("tilted.zarr", 12, tilt=0.13)
    tilted, upright = (
        min(run_timed("submit", name, "--overwrite", "--slices", "0:12") for _ in range(2))
        for name in ("tilted.zarr", "volume.zarr")
    )
    ratio = tilted / upright
    yield "A centre for each slice", f"{ratio:.2f} times as long", f"1.15: {verdict(ratio <= 1.15)}"


def run() -> None:
    rows = [*operators(), *direct_job(), *solves()]
    with one_core():
        rows += peers()
    title = f"One slice of real size on one core; an FFT took {1e3 * fft_seconds():.1f} ms"
    table(title, ["", "FFTs", "Steps", "Error", "Target"], rows)
    table("Jobs of real size", ["", "Measured", "Target"], list(whole_jobs()))
