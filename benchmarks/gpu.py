"""Whole commands on a GPU, from start to exit. The targets are for an H100 with 16 cores.

The inputs and results take 25 GB. Put `benchmarks/out` in memory to leave the disk out.
"""

import shutil

import numpy as np
import xarray as xr

from slicerecon._projectors.gpus import count_gpus

from . import real_size
from .common import measure, table, verdict
from .ingest import write_exchange

# Each with its slices, and the most seconds that it should take.
JOBS = {
    "--device cuda": (1024, 9.5),
    "--device cuda --method fbp --filter hann": (1024, 8.5),
    "--device cuda --rings": (512, 8.5),
    "--device cpu": (1024, 28),
}


def run() -> None:
    gpus, why = count_gpus()
    if not gpus:
        print(f"\nSkipped gpu: {why}")
        return
    for slices in {slices for slices, _ in JOBS.values()}:
        write_exchange(f"{slices}.h5", slices)
    truth, rows = real_size.image(real_size.sandstone(0)), []
    for flags, (slices, most) in JOBS.items():
        command = ("submit", f"{slices}.h5", *flags.split())
        # This compiles the kernels.
        measure(*command, "-o", "few.zarr", "--overwrite", "--slices", "0:4")
        usage = measure(*command, "-o", "r.zarr")
        image = xr.open_zarr("r.zarr", consolidated=False)["reconstruction"][slices // 2].values
        error = np.linalg.norm(image - truth) / np.linalg.norm(truth)
        seconds = f"{usage.seconds:.1f}, {most}: {verdict(usage.seconds <= most)}"
        memory = f"{usage.worker / 1e9:.1f}, 4: {verdict(usage.worker <= 4e9)}"
        rows.append([f"`{flags}`", slices, seconds, memory, f"{error:.3f}"])
        shutil.rmtree("r.zarr")
    table("At real size", ["", "Slices", "Seconds", "The largest worker's GB", "Error"], rows)
