"""A few of a job's slices, read and corrected in the client as the workers will store them."""

import math
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._corrections.chain import Strip, correct, rows_for
from .._recipe.corrected import CorrectedScan
from .._recipe.frames import Frames
from .._recipe.recipe import Recipe
from .._recipe.sample import Gather, Sample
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


def detector_rows(frames: Frames, recipe: Recipe, row: int) -> range:
    """Return the detector's rows that go into a slice."""
    height, _, bins = frames.data.shape
    return rows_for(recipe.measurement.steps, range(row, row + 1), (height, bins))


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
    measurement, height = recipe.measurement, frames.data.shape[0]
    needed = {row: detector_rows(frames, recipe, row) for row in rows}
    sample = Sample.of(frames, sorted(set().union(*needed.values())), gather)
    all_fields = sample.fields(measurement)
    for row in rows:
        began, first = time.perf_counter(), sample.rows.index(needed[row].start)
        part, span = slice(first, first + len(needed[row])), range(row, row + 1)
        raw, tall, own_raw = sample.data[part], measurement.binning[0], None
        if recipe.to_simulate:
            (record,) = simulated(raw, span, recipe.to_simulate, Counter())
        else:
            fields = all_fields.of_rows(part)
            strip = Strip(raw[:, list(measurement.views)], needed[row], height, fields)
            (sinogram,) = correct(measurement.steps, strip, span, Counter())
            own = slice(row * tall - needed[row].start, None)
            (beam,) = measurement.open_beams(fields.of_rows(own), 1, recipe.geometry.bins)
            if frames.open_beam:
                beam = frames.open_beam.read(0, slice(row, row + 1))[0]
            record = Record(sinogram, value_of(frames.noise_norm, row), None, beam)
            # A view would keep all the rows in memory.
            own_raw = raw[own.start].copy()
        seconds = (time.perf_counter() - began) / min(len(needed[row]) / tall, 4)
        yield ReadSlice(row, own_raw, record._replace(truth=None), seconds)
