"""A few of a job's slices, read and corrected in the client as the workers will store them."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._calibrate.corrected import CorrectedScan
from .._calibrate.frames import Frames
from .._calibrate.recipe import Recipe
from .._calibrate.sampling import Gather, reader_of_runs
from .._store.scans import Record, value_of
from .._tasks.simulate import simulated

# In voxels times views: 3.5 s of a cone's kernels, at the rate that `forecast.py` assumes.
_MOST_UPDATES = 7e9


class ReadSlice(NamedTuple):
    """One slice that the client has read and corrected."""

    row: int
    # As the file has it; None where the scan is simulated.
    raw: np.ndarray | None
    record: Record
    # What correcting a slice takes in a job, where neighbouring slices share their rows.
    seconds: float


def read_cone(
    frames: Frames, recipe: Recipe, rows: Sequence[int], gather: Gather | None
) -> dict[int, dict[str, Any]]:
    """Convert a cone's rows to fans, as fields of their records; empty if that takes too long."""
    conversion, wanted = recipe.conversion(), range(min(rows), max(rows) + 1)
    needed, fan = conversion.rows_for(wanted), conversion.cone.fan
    if len(needed) * math.prod(fan.shape) * fan.views > _MOST_UPDATES:
        return {}
    scan = CorrectedScan(frames, recipe.measurement, gather)
    lines = np.array(list(scan.sinograms(recipe.measurement.steps, [needed])))
    found = zip(
        wanted, *conversion.in_memory(lines, wanted), conversion.cone.coverage(wanted), strict=True
    )
    return {row: {"sinogram": fan, "fdk": fdk, "coverage": share} for row, fan, fdk, share in found}


def read_slices(
    frames: Frames, recipe: Recipe, rows: Sequence[int], gather: Gather | None
) -> Iterator[ReadSlice]:
    """Read some slices all at once, and correct each when it is asked for."""
    runs = [range(row, row + 1) for row in rows]
    reader, tall = (
        reader_of_runs(frames, recipe.measurement, runs, gather),
        recipe.measurement.binning[0],
    )
    for run in runs:
        began, fetched, row = time.perf_counter(), reader.fetch(run), run.start
        strip, own_raw = fetched.strip, None
        if recipe.to_simulate:
            (record,) = simulated(strip.raw, run, recipe.to_simulate, Counter())
        else:
            (sinogram,), (beam,) = reader.correct(fetched, Counter()), reader.open_beams(run)
            record = Record(sinogram, value_of(frames.noise_norm, row), None, beam)
            # A view would keep all the rows in memory.
            own_raw = strip.raw[row * tall - strip.rows[0]].copy()
        seconds = (time.perf_counter() - began) / min(len(strip.rows) / tall, 4)
        yield ReadSlice(row, own_raw, record._replace(truth=None), seconds)
