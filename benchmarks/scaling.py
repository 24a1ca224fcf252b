"""More slices, more workers, and the scheduler's share of the work."""

import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import psutil
import xarray as xr

import slicerecon

from .common import measure, run_timed, table, verdict

FIXED = ("--method", "ba-gmres", "--stop", "none", "--overwrite", "-o", "result.zarr")


def repeated_scan(place: str, size: int, views: int, slices: int) -> None:
    scan = slicerecon.simulate(slicerecon.phantom(size, 16), views=views, quiet=True)
    tiled = scan[["sinogram", "center"]].compute().isel(slice=np.arange(slices) % 16)
    plain = xr.Dataset(
        {name: (array.dims, array.values) for name, array in tiled.items()},
        {"angle": scan["angle"]},
    )
    plain.drop_encoding().to_zarr(
        place, consolidated=False, encoding={"sinogram": {"chunks": (1, views, size)}}
    )


def growth():
    repeated_scan("few.zarr", 192, 180, 64)
    repeated_scan("many.zarr", 192, 180, 640)
    job = (*FIXED, "--max-iter", 40, "--workers")
    few, many, alone = (
        measure("submit", *arguments)
        for arguments in [("few.zarr", *job, 2), ("many.zarr", *job, 2), ("many.zarr", *job, 1)]
    )
    longer, larger = many.seconds / few.seconds, many.total / few.total
    faster = alone.seconds / many.seconds
    yield "Ten times the slices: time", f"{longer:.1f} times", f"11: {verdict(longer <= 11)}"
    yield "Ten times the slices: memory", f"{larger:.2f} times", f"1.25: {verdict(larger <= 1.25)}"
    yield (
        "Two workers against one",
        f"{faster:.2f} times as fast ({many.seconds:.0f} s, {alone.seconds:.0f} s)",
        f"1.7: {verdict(faster >= 1.7)}",
    )


def scheduler_share(slices: int = 10_000):
    repeated_scan("tiny.zarr", 16, 8, slices)
    local = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    local += ["--scheduler-file", "scheduler.json"]
    roles = [["scheduler", "--port", "0"], *[["worker", "--nthreads", "1", "--no-nanny"]] * 2]
    started = [
        psutil.Popen([sys.executable, "-m", "dask", *role, *local], stderr=subprocess.DEVNULL)
        for role in roles
    ]
    try:
        time.sleep(8)
        address = json.loads(Path("scheduler.json").read_text())["address"]
        before = np.array([sum(process.cpu_times()[:2]) for process in started])
        seconds = run_timed("submit", "tiny.zarr", *FIXED, "--max-iter", 2, "--scheduler", address)
        scheduler, *workers = (
            np.array([sum(process.cpu_times()[:2]) for process in started]) - before
        )
    finally:
        for process in started:
            process.kill()
            process.wait()
    yield f"{slices:,} slices of 16 pixels", f"{seconds:.0f} s", ""
    yield (
        "The scheduler's share of the cluster's CPU time",
        f"{scheduler / (scheduler + sum(workers)):.1%}",
        "",
    )
    yield (
        "The scheduler's CPU time for a task of 16 slices",
        f"{16e3 * scheduler / slices:.1f} ms",
        "",
    )


def run() -> None:
    table("Scaling", ["", "Measured", "Target"], [*growth(), *scheduler_share()])
