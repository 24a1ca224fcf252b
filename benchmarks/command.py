"""What a whole command costs in all its processes: processor time, and bytes through storage."""

import resource
import shutil
import subprocess
from typing import NamedTuple

import numpy as np
import psutil
import xarray as xr

from . import real_size
from .common import COMMAND, measure, table, verdict
from .ingest import write_exchange
from .real_size import fft_seconds

FEW, MANY = 64, 256
# A bright scan has signal in the whole band. Sixteen bits hold little more.
DIM, BRIGHT = 3000, 55_000
HUBER = ("--method", "ba-gmres", "--prior", "huber", "--nonnegative")
# Each with the slices that are timed, and the most FFTs that one should cost.
JOBS = {
    "The default, `ba-gkb`": ((), 112, 15),
    "`--method ba-gmres`": (("--method", "ba-gmres"), 112, 35),
    "`--method ba-gmres --prior huber --nonnegative`": (HUBER, 32, 120),
}


class Cost(NamedTuple):
    # Seconds of a processor.
    user: float
    system: float
    # Bytes that were asked for or handed over, whether or not the page cache had them.
    read: float
    written: float


def cost_of(*arguments: object) -> Cost:
    """Linux adds the counts of a process that has ended to its parent's."""

    def so_far() -> np.ndarray:
        times, moved = resource.getrusage(resource.RUSAGE_CHILDREN), psutil.Process().io_counters()
        return np.array([times.ru_utime, times.ru_stime, moved.read_chars, moved.write_chars])

    before = so_far()
    subprocess.run([*COMMAND, *map(str, arguments)], check=True, capture_output=True)
    return Cost(*so_far() - before)


def _fbp(slices: int) -> tuple[Cost, float]:
    """With the seconds of its solves alone."""
    shutil.rmtree("r.zarr", ignore_errors=True)
    options = ("--method", "fbp", "--device", "cpu", "--workers", 1)
    cost = cost_of("submit", f"{slices}.h5", "-o", "r.zarr", *options)
    return cost, float(xr.open_zarr("r.zarr", consolidated=False)["seconds"].sum())


def plain_fbp() -> None:
    # The first run compiles the kernels.
    _, (few, few_solving), (many, many_solving) = map(_fbp, (FEW, FEW, MANY))
    fft, each = fft_seconds(), Cost(*np.subtract(many, few) / (MANY - FEW))
    ffts, solving = (each.user + each.system) / fft, (many_solving - few_solving) / (MANY - FEW)
    moved, whole = (each.read + each.written) / 1e6, many.user + many.system
    rows = [
        ["FFTs for each further slice", f"{ffts:.1f}", f"14: {verdict(ffts <= 14)}"],
        ["Of those, in the operating system", f"{each.system / fft:.1f}", ""],
        ["The solve alone, by the clock", f"{solving / fft:.1f}", ""],
        [f"FFTs a slice for all {MANY}, from start to exit", f"{whole / MANY / fft:.1f}", ""],
        [
            "MB read and written for each further slice",
            f"{each.read / 1e6:.1f} + {each.written / 1e6:.1f} = {moved:.1f}",
            f"45: {verdict(moved <= 45)}",
        ],
    ]
    title = f"`submit raw.h5 --method fbp` at real size; an FFT took {1e3 * fft:.1f} ms"
    table(title, ["", "Measured", "Target"], rows)


def further_slice(name: str, options: tuple[str, ...], count: int) -> float:
    """In FFTs: what `count` slices add to a job of 16, over `count`."""
    totals, unit = [], fft_seconds()
    for slices in (16, 16 + count):
        shutil.rmtree("r.zarr", ignore_errors=True)
        given = ("--slices", f"0:{slices}", "--device", "cpu", "--workers", 1, *options)
        cost = cost_of("submit", name, "-o", "r.zarr", *given)
        totals.append(cost.user + cost.system)
    return (totals[1] - totals[0]) / count / ((unit + fft_seconds()) / 2)


def solvers() -> None:
    rows = []
    for title, (options, count, most) in JOBS.items():
        # This compiles the kernels.
        cost_of("submit", f"{FEW}.h5", "-o", "r.zarr", "--overwrite", "--slices", "0:1", *options)
        dim, bright = (further_slice(name, options, count) for name in (f"{MANY}.h5", "bright.h5"))
        rows.append([title, f"{dim:.0f}", f"{most}: {verdict(dim <= most)}", f"{bright:.0f}"])
    header = ["", f"{DIM:,} photons", "Target", f"{BRIGHT:,} photons"]
    table("FFTs for each further slice, from a raw file to the stored image", header, rows)


def whole_volume() -> None:
    shutil.rmtree("r.zarr", ignore_errors=True)
    usage = measure("submit", f"{MANY}.h5", "-o", "r.zarr")
    images = xr.open_zarr("r.zarr", consolidated=False)["reconstruction"][:: MANY // 8].values
    truth = real_size.image(real_size.sandstone(0))
    error = max(np.linalg.norm(image - truth) for image in images) / np.linalg.norm(truth)
    row = [f"{usage.seconds:.0f} s", f"{usage.worker / 1e9:.2f} GB", f"{error:.4f}"]
    title = f"The default on {MANY} slices and {psutil.cpu_count()} cores"
    table(title, ["From start to exit", "The largest worker", "The worst error"], [row])


def run() -> None:
    for slices in (FEW, MANY):
        write_exchange(f"{slices}.h5", slices, DIM)
    write_exchange("bright.h5", MANY // 2, BRIGHT)
    plain_fbp()
    solvers()
    whole_volume()
