"""What a whole command costs in all its processes: processor time, and bytes through storage."""

import resource
import shutil
import subprocess
from typing import NamedTuple

import numpy as np
import psutil
import xarray as xr

from .common import COMMAND, table, verdict
from .ingest import write_exchange
from .real_size import fft_seconds

FEW, MANY = 64, 256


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


def run() -> None:
    for slices in (FEW, MANY):
        write_exchange(f"{slices}.h5", slices)
    # The first run compiles the kernels.
    _, (few, few_solving), (many, many_solving) = map(_fbp, (FEW, FEW, MANY))
    fft, each = fft_seconds(), Cost(*np.subtract(many, few) / (MANY - FEW))
    ffts, solving = (each.user + each.system) / fft, (many_solving - few_solving) / (MANY - FEW)
    moved, whole = (each.read + each.written) / 1e6, many.user + many.system
    rows = [
        ["FFTs for each further slice", f"{ffts:.1f}", f"14: {verdict(ffts <= 14)}"],
        ["Of those, in the operating system", f"{each.system / fft:.1f}", ""],
        ["Of those, in the solve, by the clock", f"{solving / fft:.1f}", ""],
        [f"FFTs a slice for all {MANY}, from start to exit", f"{whole / MANY / fft:.1f}", ""],
        [
            "MB read and written for each further slice",
            f"{each.read / 1e6:.1f} + {each.written / 1e6:.1f} = {moved:.1f}",
            f"45: {verdict(moved <= 45)}",
        ],
    ]
    title = f"`submit raw.h5 --method fbp` at real size; an FFT took {1e3 * fft:.1f} ms"
    table(title, ["", "Measured", "Target"], rows)
