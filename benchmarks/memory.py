"""Peak memory of all of a command's processes, on large inputs. Needs 20 GB of disk."""

import h5py
import numpy as np

import slicerecon

from . import ellipses
from .common import parallel_beam, run_measured, table, verdict


def large_import():
    views, rows, bins = 1000, 1024, 2048
    lines = ellipses.sinogram(ellipses.blobs(900, 0), parallel_beam(bins, views)) / 600
    grain = np.random.default_rng(0).normal(0, 100, (rows + views, bins)).astype("f")
    with h5py.File("large.h5", "w") as file:
        data = file.create_dataset(
            "exchange/data", (views, rows, bins), "u2", chunks=(1, rows, bins)
        )
        for view, line in enumerate(lines):
            data[view] = (100 + 30_000 * np.exp(-line) + grain[view : view + rows]).astype("u2")
        file["exchange/data_white"] = np.full((1, rows, bins), 30_100, "u2")
        file["exchange/data_dark"] = np.full((1, rows, bins), 100, "u2")
        file["exchange/theta"] = np.arange(views) * 180 / views
    seconds, peak, _ = run_measured("import", "large.h5", "-o", "large.zarr")
    error = np.abs(slicerecon.open_scan("large.zarr")["sinogram"][-1].values - lines).mean()
    assert error < 0.02, error
    yield (
        "Importing 4.2 GB, stored a projection at a time",
        f"{peak / 1e9:.2f} GB, {seconds:.0f} s",
        f"1 GB: {verdict(peak < 1e9)}",
    )


def large_slices():
    clean = ellipses.sinogram(ellipses.blobs(1000, 0), parallel_beam(2048, 1800))
    noise = np.random.default_rng(0).standard_normal((4, *clean.shape), "f")
    np.save("wide.npy", clean + 0.1 * clean.mean() * noise)
    options = ("--angles", "0:180", "--method", "ba-gmres", "--stop", "dp", "--back", "filtered")
    seconds, peak, _ = run_measured(
        "submit", "wide.npy", *options, "--workers", 1, "--memory-limit", "8GB"
    )
    steps = int(slicerecon.open_result("wide.recon.zarr")["iterations"].max())
    yield (
        f"Four slices of 2048 pixels and 1800 views, {steps} steps",
        f"{peak / 1e9:.1f} GB, {seconds:.0f} s",
        f"8 GB: {verdict(peak < 8e9)}",
    )


def run() -> None:
    table("Memory", ["", "Measured", "Target"], [*large_import(), *large_slices()])
