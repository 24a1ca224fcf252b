"""A Data Exchange file of real size, stored view by view: `import` and `preview`."""

import os
import shutil

import h5py
import numpy as np

from . import real_size
from .common import Usage, measure, one_core, run_timed, table, verdict
from .real_size import BINS, GEOMETRY, VIEWS, fft_seconds

FEW, MANY = 64, 640


def write_exchange(name: str, rows: int, photons: float = 3000) -> None:
    """Sixteen rows' noise is repeated, which no correction can tell."""
    random = np.random.default_rng(0)
    beam = photons * (1 + 0.1 * random.random((16, BINS)))
    passed = np.exp(-real_size.sinogram(real_size.sandstone(0)))
    stacks = {"data": passed, "data_white": np.ones(20), "data_dark": np.zeros(10)}
    with h5py.File(name, "w") as file:
        file["exchange/theta"] = np.degrees(GEOMETRY.angles_rad)
        for kind, shares in stacks.items():
            shape = (len(shares), rows, BINS)
            array = file.create_dataset(f"exchange/{kind}", shape, "u2", chunks=(1, rows, BINS))
            for view, share in enumerate(shares):
                array[view] = np.tile(100 + random.poisson(beam * share), (rows // 16, 1))


def imported(rows: int, workers: int, *options: str) -> Usage:
    shutil.rmtree("scan.zarr", ignore_errors=True)
    # What the last run left to write would be charged to this one.
    os.sync()
    return measure("import", f"{rows}.h5", "-o", "scan.zarr", "--workers", workers, *options)


def costs():
    for options, most in (((), 6), (("--rings",), 25)):
        with one_core():
            few, many = (imported(rows, 1, *options) for rows in (FEW, MANY))
        cost = (many.seconds - few.seconds) / (MANY - FEW) / fft_seconds()
        name = " ".join(["import", *options])
        yield (
            f"`{name}`, a slice on one core",
            f"{cost:.1f} FFTs",
            f"{most}: {verdict(cost <= most)}",
        )
        short, long = (imported(rows, 2, *options) for rows in (FEW, MANY))
        gain = (many.seconds - few.seconds) / (long.seconds - short.seconds)
        whole = f"{many.seconds / long.seconds:.2f} for all {MANY} slices, in {long.seconds:.0f} s"
        measured = f"{gain:.2f} times as fast a slice; {whole}"
        yield "The same on two workers", measured, f"1.7: {verdict(gain >= 1.7)}"
        sizes = f"at {FEW} and {MANY} slices"
        yield (
            f"The client's CPU time {sizes}",
            f"{few.client_seconds:.1f}, {many.client_seconds:.1f} s",
            "",
        )
        yield f"Its memory {sizes}", f"{few.client / 1e9:.2f}, {many.client / 1e9:.2f} GB", ""
        found = f"{few.worker / 1e9:.2f}, {many.worker / 1e9:.2f} GB"
        yield f"A worker's {sizes}", found, f"1 GB: {verdict(many.worker <= 1e9)}"


def previews():
    for options in ((), ("--prior", "huber", "--nonnegative", "--rings")):
        seconds = run_timed("preview", f"{MANY}.h5", *options)
        name = " ".join(["preview", *options])
        yield f"`{name}`", f"{seconds:.0f} s", f"30 s: {verdict(seconds <= 30)}"


def run() -> None:
    for rows in (FEW, MANY):
        write_exchange(f"{rows}.h5", rows)
    # This compiles the kernels.
    run_timed("preview", f"{FEW}.h5")
    title = f"{VIEWS} views of {BINS} bins; an FFT took {1e3 * fft_seconds():.1f} ms"
    table(title, ["", "Measured", "Target"], [*costs(), *previews()])
