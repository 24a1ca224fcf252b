"""Peak memory of all of a command's processes, on large slices."""

import numpy as np

import slicerecon

from . import ellipses
from .common import measure, parallel_beam, table, verdict


def large_slices():
    clean = ellipses.sinogram(ellipses.blobs(1000, 0), parallel_beam(2048, 1800))
    noise = np.random.default_rng(0).standard_normal((4, *clean.shape), "f")
    np.save("wide.npy", clean + 0.1 * clean.mean() * noise)
    options = ("--angles", "0:180", "--method", "ba-gmres", "--stop", "dp", "--back", "filtered")
    usage = measure("submit", "wide.npy", *options, "--workers", 1, "--memory-limit", "8GB")
    steps = int(slicerecon.open_result("wide.recon.zarr")["iterations"].max())
    yield (
        f"Four slices of 2048 pixels and 1800 views, {steps} steps",
        f"{usage.total / 1e9:.1f} GB, {usage.seconds:.0f} s",
        f"8 GB: {verdict(usage.total < 8e9)}",
    )


def run() -> None:
    table("Memory", ["", "Measured", "Target"], [*large_slices()])
