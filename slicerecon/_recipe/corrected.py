"""Parts of a scan beyond the sample's single rows, corrected in the client as they will be."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._corrections import stripes
from .._corrections.chain import Steps, Strip, correct, in_order, rows_for
from .._corrections.fields import Fields
from .._corrections.pixels import fill
from .._corrections.step import FrameStep
from .._errors import SliceReconError
from .contrast import quick_contrast
from .frames import Frames, mean_fields
from .recipe import Measurement
from .sample import Gather, Sample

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

    def rows_for(self, steps: Steps, slices: range) -> range:
        """Return the detector rows that these steps need to make these slices."""
        height, _, bins = self.frames.data.shape
        return rows_for(steps, slices, (height, bins))

    def sinograms(self, steps: Steps, runs: Sequence[range]) -> Iterator[np.ndarray]:
        """Yield the corrected sinogram of each slice of each run. All are read at once."""
        needed, views = [self.rows_for(steps, run) for run in runs], list(self.measurement.views)
        sample = Sample.of(self.frames, sorted(set().union(*needed)), self.gather)
        for run, rows in zip(runs, needed, strict=True):
            first = sample.rows.index(rows.start)
            part = sample.of_rows(slice(first, first + len(rows)))
            values = part.data if len(views) == part.data.shape[1] else part.data[:, views]
            strip = Strip(values, rows, self.frames.data.shape[0], part.fields(self.measurement))
            yield from correct(steps, strip, run, Counter())

    def corrected_rows(self, more: Steps, rows: list[int], middle: float) -> Sinograms:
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

    def frame(self, view: int, steps: Steps = ()) -> np.ndarray:
        """Return a view's line integrals as (row, bin), up to a constant, after `steps`."""
        number = self.measurement.views[view]
        frame = self.frames.data.read(1, slice(number, number + 1))[:, 0].astype(np.float32)
        if self.measurement.signal != "attenuation":
            flats, dark = self._fields
            dark = np.zeros(1, np.float32) if dark is None else dark
            with np.errstate(all="ignore"):
                frame = -np.log((frame - dark) / (1 if flats is None else flats[:, 0] - dark))
        fill(frame)
        rows = range(len(frame))
        for step in steps:
            assert isinstance(step, FrameStep)
            frame = step.of_view(view).apply(frame, rows, rows, frame.shape)
        return frame

    @cached_property
    def _fields(self) -> Fields:
        return mean_fields(self.frames.flats, self.frames.darks, self.measurement).steady()
