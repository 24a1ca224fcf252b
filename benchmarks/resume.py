"""Running a finished job of many small slices again, which checks every value that it stored."""

from pathlib import Path

import numpy as np

import slicerecon

from .command import cost_of
from .common import run_timed, table
from .scaling import repeated_scan

SLICES = 20_000


def run() -> None:
    repeated_scan("scan.zarr", 16, 8, SLICES)
    np.save("volume.npy", np.tile(slicerecon.phantom(16, 16), (SLICES // 16, 1, 1)))
    inputs = {"A scan store": ("scan.zarr",), "A volume to simulate": ("volume.npy", "--views", 8)}
    rows = []
    for index, (name, given) in enumerate(inputs.items()):
        command = ("submit", *given, "-o", f"{index}.zarr", "--method", "fbp", "--workers", 1)
        first, again = cost_of(*command), cost_of(*command)
        chunk = Path(f"{index}.zarr/reconstruction/c/{SLICES // 3}/0/0")
        sound = chunk.read_bytes()
        chunk.write_bytes(sound[:20] + bytes([sound[20] ^ 1]) + sound[21:])
        run_timed(*command)
        seconds = (f"{cost.user + cost.system:.1f}" for cost in (first, again))
        rows.append([name, *seconds, "yes" if chunk.read_bytes() == sound else "**no**"])
    header = ["Input", "The job", "The same command again", "A flipped bit is mended"]
    table(f"Seconds of a processor for {SLICES:,} slices of 16 pixels", header, rows)
