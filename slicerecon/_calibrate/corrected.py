"""Parts of a scan beyond the sample's single rows, corrected in the client as they will be."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._errors import SliceReconError
from .._preprocess import stripes
from .._preprocess.chain import Corrections, correct_frames, in_order, rows_for
from .._preprocess.correction import Strip
from .._preprocess.fields import Fields, transmission
from .._preprocess.pixels import filled_frames
from .._projectors.arrays import HOST
from .contrast import quick_contrast
from .frames import Frames
from .reader import RowReader
from .recipe import Measurement
from .sampling import Gather, reader_of_runs

# Of the input's values, the most that are read into the client at once.
MOST_BYTES = 2**29
# By the detector's row.
Sinograms = dict[int, np.ndarray]


def with_an_object(candidates: Sinograms) -> Sinograms:
    """Keep the sinograms that show an object."""
    return {row: s for row, s in candidates.items() if quick_contrast(s)}


def without_strong_stripes(sinograms: Sinograms) -> Sinograms:
    """Remove stripes if they are strong, since they would pull the centre their way."""
    if stripes.stripe_strength(sinograms.values()) <= stripes.STRONG:
        return sinograms
    return {row: stripes.remove_stripes(sinogram) for row, sinogram in sinograms.items()}


@dataclass(frozen=True)
class CorrectedScan:
    """A scan whose rows and frames the client reads and corrects on demand."""

    frames: Frames
    measurement: Measurement
    gather: Gather | None

    @property
    def most_rows(self) -> int:
        """How many rows of every view the client may read at once."""
        return max(MOST_BYTES * self.frames.data.shape[0] // self.frames.data.nbytes, 1)

    def rows_for(self, steps: Corrections, slices: range) -> range:
        """Return the detector rows that these steps need to make these slices."""
        height, _, bins = self.frames.data.shape
        return rows_for(steps, slices, (height, bins))

    def sinograms(self, steps: Corrections, runs: Sequence[range]) -> Iterator[np.ndarray]:
        """Yield the corrected sinogram of each slice of each run. All are read at once."""
        measurement = replace(self.measurement, steps=tuple(steps))
        reader = reader_of_runs(self.frames, measurement, runs, self.gather)
        for run in runs:
            yield from reader.sinograms(run)

    def corrected_rows(self, more: Corrections, rows: list[int], middle: float) -> Sinograms:
        """Correct these rows with `more` steps too, and keep those that show an object.

        Where they need too many other rows, those farthest from the `middle` are left out.
        """
        steps, kept, needed = in_order([*self.measurement.steps, *more]), list[int](), set[int]()
        for row in sorted(rows, key=lambda row: abs(row - middle)):
            needed |= set(self.rows_for(steps, range(row, row + 1)))
            if not kept or len(needed) <= self.most_rows:
                kept = sorted([*kept, row])
        # Workers will report rows that cannot be read.
        with contextlib.suppress(SliceReconError):
            found = self.sinograms(steps, [range(row, row + 1) for row in kept]) if kept else ()
            return with_an_object(dict(zip(kept, found, strict=True)))
        return {}

    def frame(self, view: int, steps: Corrections = ()) -> np.ndarray:
        """Return a view's line integrals as (row, bin), up to a constant, after `steps`."""
        number = self.measurement.views[view]
        block = self.frames.data.read(1, slice(number, number + 1)).astype(np.float32)
        if self.measurement.signal != "attenuation":
            with np.errstate(all="ignore"):
                block = -np.log(transmission(block, self._fields))
        return moved(steps, filled_frames(block)[:, 0], view)

    @cached_property
    def _fields(self) -> Fields:
        rows = range(self.frames.data.shape[0])
        return RowReader(self.frames, self.measurement).fields(rows).steady()


def moved(steps: Corrections, frame: np.ndarray, view: int) -> np.ndarray:
    """Apply steps on frames to the whole frame of one of the kept views."""
    rows = range(len(frame))
    strip = Strip(HOST, rows, len(rows), Counter(), first_view=view)
    return np.asarray(correct_frames(steps, frame[:, None], strip, rows)[:, 0])
