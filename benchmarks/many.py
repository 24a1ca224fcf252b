"""Twelve small scans in one command, against one scan of as many slices and against a loop."""

import resource
import shutil

import h5py
import numpy as np

from .common import parallel_beam, run_timed, table, verdict
from .real_size import sandstone, sinogram

SCANS = 12
# Slices, bins and views of each.
SIZES = ((32, 256, 240), (64, 512, 400))


def write_scan(name: str, lines: np.ndarray, slices: int, seed: int) -> None:
    """As a beamline's Data Exchange file, of a core whose pores are the same at every height."""
    random, (views, bins) = np.random.default_rng(seed), lines.shape
    means = 3000 * np.exp(-lines, dtype="f")[:, None]
    noise = random.standard_normal((views, slices, bins), "f")
    arrays = {
        "data": (100.5 + means + np.sqrt(means) * noise).astype("u2"),
        "data_white": 100 + random.poisson(3000, (10, slices, bins)).astype("u2"),
        "data_dark": np.full((2, slices, bins), 100, "u2"),
        "theta": np.arange(views) * 180 / views,
    }
    with h5py.File(name, "w") as file:
        file.create_group("exchange").update(arrays)


def timed(*inputs: str) -> np.ndarray:
    """Seconds on the clock, and those of the processor in the client and its ended workers."""
    shutil.rmtree("out", ignore_errors=True)
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    seconds = run_timed("submit", *inputs, "-o", "out")
    return np.array([seconds, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before])


def compared(slices: int, bins: int, views: int) -> list[str]:
    lines = sinogram(sandstone(0, bins), parallel_beam(bins, views))
    names = [f"scan_{number}.h5" for number in range(SCANS)]
    for seed, name in enumerate(names):
        write_scan(name, lines, slices, seed)
    write_scan("tall.h5", lines, SCANS * slices, SCANS)
    # The first run may compile the kernels.
    timed(names[0])
    loop, many, tall = SCANS * timed(names[0]), timed(*names), timed("tall.h5")
    ratio = many / tall
    return [
        f"{slices} x {bins} x {views}",
        *(f"{seconds[0]:.1f} s" for seconds in (tall, many, loop)),
        f"{ratio[0]:.2f} ({ratio[1]:.2f})",
        f"1.2: {verdict(ratio[0] <= 1.2)}",
    ]


def run() -> None:
    header = ["Slices x bins x views", "One tall scan", f"{SCANS} scans", f"{SCANS} times one"]
    header += ["Many over tall (in processor time)", "Target"]
    table("Many scans in one command", header, (compared(*size) for size in SIZES))
