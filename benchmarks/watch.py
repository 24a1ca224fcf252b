"""`submit --watch` through a shift: how soon each scan is done, and whether memory grows."""

import os
import shutil
import subprocess
import time

import numpy as np
import psutil

from slicerecon._store import folders

from .common import COMMAND, parallel_beam, table, verdict
from .many import SIZES, write_scan
from .real_size import sandstone, sinogram

# Up to the first number, scans come one at a time. The rest come as fast as they can.
FEW, MANY = 20, 200


def wait_for(numbers: range) -> None:
    for number in numbers:
        while "ended" not in (note := folders.read_note(f"out/{number:03}.recon.zarr")):
            assert "error" not in note, note
            time.sleep(0.05)


def memory(job: psutil.Process) -> np.ndarray:
    """Of the client and of each worker, as the least of a few seconds in which they are idle."""
    workers = [child for child in job.children() if "spawn_main" in " ".join(child.cmdline())]
    looks = [time.sleep(0.5) or [p.memory_info().rss for p in (job, *workers)] for _ in range(10)]
    return np.min(looks, axis=0)


def run() -> None:
    slices, bins, views = SIZES[0]
    write_scan("one.h5", sinogram(sandstone(0, bins), parallel_beam(bins, views)), slices, 0)
    os.mkdir("raw")
    command = [*COMMAND, "submit", "raw/*.h5", "-o", "out", "--watch"]
    job, delays = psutil.Popen(command, stderr=subprocess.DEVNULL), []
    try:
        for number in range(FEW):
            shutil.copy("one.h5", f"raw/{number:03}.h5")
            written = time.monotonic()
            wait_for(range(number, number + 1))
            delays.append(time.monotonic() - written)
        early = memory(job)
        for number in range(FEW, MANY):
            shutil.copy("one.h5", f"raw/{number:03}.h5")
        wait_for(range(FEW, MANY))
        late = memory(job)
    finally:
        job.terminate()
        job.wait()
    # The first scan waits for the workers to start.
    worst, rows = max(delays[1:]), []
    seconds = f"{np.median(delays[1:]):.1f} s in the median, and {worst:.1f} s at worst"
    rows.append(["From the last write to the result", seconds, f"5 s: {verdict(worst <= 5)}"])
    for place, (before, after) in enumerate(zip(early, late, strict=True)):
        who = f"Worker {place}" if place else "The client"
        sizes = f"{before / 1e6:.0f} MB after {FEW} scans, and {after / 1e6:.0f} after {MANY}"
        rows.append([who, sizes, f"10% more: {verdict(after <= 1.1 * before)}"])
    table(f"Watching for scans of {slices} x {bins} x {views}", ["", "Measured", "Target"], rows)
