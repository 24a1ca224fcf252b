"""A preview's two vertical cuts, by filtered back projection of only their lines of pixels."""

import math
import time
from dataclasses import replace

import numpy as np

from .._geometry import Geometry, coarser, in_wider_bins
from .._io import stack as stacks
from .._preprocess.chain import rows_for
from .._solvers.fbp import WINDOWS, fbp_at
from .._solvers.truncation import is_truncated, margin_for
from .reconstruction import Reconstruction

# Fewer slices make no picture.
FEWEST_SLICES = 3
# A page shows a cut no finer than this.
_MOST_ROWS, _MOST_BINS = 256, 512
# For correcting and back projecting: a third of what the preview allows its solves.
_SECONDS = 4.0


class QuickCuts:
    """The lines of the two vertical cuts, collected from the corrected sinograms of `rows`."""

    def __init__(self, job: Reconstruction) -> None:
        self._job, self._deadline = job, math.inf
        self.rows = _coarse_to_fine(_affordable_rows(job))
        # In the job's pixels. A larger image would only be padded.
        height, width = map(min, job.shape, job.geometry.shape)
        self.shape = (height, width)
        # Along x and along y, for each place among the job's slices. NaN where a slice fails.
        self.lines: dict[int, list[np.ndarray]] = {}

    @property
    def is_out_of_time(self) -> bool:
        return len(self.lines) >= FEWEST_SLICES and time.monotonic() > self._deadline

    def add(self, row: int, sinogram: np.ndarray) -> None:
        """Reconstruct a row's two lines, if it is one of `rows`."""
        if row in self.rows:
            place = row - self._job.recipe.first
            center = self._job.recipe.centers[place]
            geometry = replace(self._job.geometry, center=center, shape=self.shape)
            across, down = middle_lines(sinogram, geometry)
            self.lines[place] = [across[::-1] if self._job.region.is_mirrored else across, down]
            self._deadline = min(self._deadline, time.monotonic() + _SECONDS)


def middle_lines(sinogram: np.ndarray, geometry: Geometry) -> list[np.ndarray]:
    """Reconstruct the image's row and column through the axis, per unit of length."""
    factor = math.ceil(geometry.bins / _MOST_BINS)
    height, width = (coarse := coarser(geometry, factor)).shape
    if not np.isfinite(sinogram).all():
        return [np.full(size, np.nan, np.float32) for size in (width, height)]
    binned = in_wider_bins(sinogram, factor)
    margin = margin_for(coarse) * is_truncated(binned, coarse)
    x = np.concatenate([np.arange(width) - (width - 1) / 2, np.zeros(height)])
    y = np.concatenate([np.zeros(width), (height - 1) / 2 - np.arange(height)])
    values = fbp_at(x, y, binned, coarse, margin, WINDOWS["hann"])
    return np.split(values / coarse.pixel_size, [width])


def _affordable_rows(job: Reconstruction) -> range:
    """Spread as many slices as fit in two slabs, with the rows that their corrections need."""
    data, rows = job.input.found.frames.data, job.recipe.rows
    height, _, bins = data.shape
    room = 2 * stacks.SLAB_BYTES // (data.nbytes // height)
    for most in range(min(_MOST_ROWS, len(rows), room), FEWEST_SLICES - 1, -1):
        step = math.ceil(len(rows) / most)
        spread = rows[(len(rows) - 1) % step // 2 :: step]
        needed = (
            rows_for(job.recipe.measurement.steps, range(row, row + 1), (height, bins))
            for row in spread
        )
        if len(spread) >= FEWEST_SLICES and len(set().union(*needed)) <= room:
            return spread
    return range(0)


def _coarse_to_fine(rows: range) -> list[int]:
    """Sort rows in bit-reversed order, so that they span the height wherever time runs out."""
    return sorted(rows, key=lambda row: f"{rows.index(row):032b}"[::-1])
