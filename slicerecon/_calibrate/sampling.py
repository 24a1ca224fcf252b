"""The few detector rows on which decisions rest. They are the same whichever slices are wanted."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._io import stack as stacks
from .._io.stack import Region, Stack
from .._preprocess.fields import Fields, transmission
from .._projectors.arrays import HOST
from .contrast import contrast
from .frames import Frames
from .reader import RowReader, mean_fields
from .recipe import Measurement

# The sample has as many rows as fit in these bytes as float64, within these counts. A robust line
# through the rows' centres needs several, and each costs a search for its centre.
_MOST_ROWS, _FEWEST_ROWS, _SAMPLE_BYTES = 16, 5, 2**27
# A search for a short object reads so many rows of so many views: many rows, cheaply.
_SEARCH_ROWS, _SEARCH_VIEWS = 128, 12
# Up to so many slabs are read in the client, which spares starting the workers for them.
_MOST_LOCAL_SLABS = 4

# Reads the given rows out of each of some slabs of the projections, elsewhere than in the client.
Gather = Callable[[Sequence[int], Sequence[slice]], Iterable[np.ndarray]]


@dataclass(frozen=True)
class RawSample:
    """Some detector rows, each array as (row, frame, bin)."""

    rows: list[int]
    data: np.ndarray
    flats: np.ndarray | None
    darks: np.ndarray | None

    @classmethod
    def of(cls, frames: Frames, rows: list[int], gather: Gather | None) -> "RawSample":
        """Read these rows of the projections and fields, unless they are in the cache."""
        kept = _KEPT.get()
        if kept and kept[0][0] is frames and kept[0][1].rows == rows:
            return kept[0][1]
        flats, darks = (
            read_rows(part, rows) if part else None for part in (frames.flats, frames.darks)
        )
        sample = cls(rows, read_rows(frames.data, rows, gather), flats, darks)
        if kept == [] and rows == sample_rows(frames.data):
            kept.append((frames, sample))
        return sample

    def standing_in(self, frames: Frames) -> Frames:
        """Return the input that this is a sample of, with these rows read from memory."""
        places = {row: place for place, row in enumerate(self.rows)}

        def served(stack: Stack, values: np.ndarray) -> Stack:
            def fetch(region: Region) -> np.ndarray:
                rows = range(stack.shape[0])[region[0]]
                if not all(row in places for row in rows):
                    return stack.fetch(region)
                return values[places[rows[0]] : places[rows[-1]] + 1, *region[1:]]

            return replace(stack, fetch=fetch, seeks=True)

        found = {name: getattr(self, name) for name in ("data", "flats", "darks")}
        stacks: dict[str, Any] = {
            n: served(getattr(frames, n), a) for n, a in found.items() if a is not None
        }
        return replace(frames, **stacks)

    def fields(self, measurement: Measurement) -> Fields:
        """Average the flats and darks that the measurement uses."""
        return mean_fields(HOST, self.flats, self.darks, measurement)

    def transmissions(self, measurement: Measurement) -> np.ndarray:
        """Return every frame's transmission, unrepaired and with one flat for the whole scan."""
        counts = self.data.astype(np.float32, order="C")
        return np.asarray(transmission(counts, self.fields(measurement).steady()))


_KEPT: ContextVar[list[tuple[Frames, RawSample]] | None] = ContextVar("kept", default=None)


@contextmanager
def keeping_the_sample() -> Iterator[None]:
    """Cache one input's `sample_rows`, so that all decisions read them only once."""
    token = _KEPT.set([])
    try:
        yield
    finally:
        _KEPT.reset(token)


def reader_of_runs(
    frames: Frames, measurement: Measurement, runs: Sequence[range], gather: Gather | None
) -> RowReader:
    """Read all that some scattered runs of slices need at once, and return a reader of those."""
    needed = map(RowReader(frames, measurement).rows_for, runs)
    sample = RawSample.of(frames, sorted(set().union(*needed)), gather)
    return RowReader(sample.standing_in(frames), measurement, band_rows=1)


def sample_rows(data: Stack) -> list[int]:
    """Choose the evenly spread rows on which decisions rest."""
    count, views, bins = data.shape
    return spread(
        count, int(np.clip(_SAMPLE_BYTES // (8 * views * bins), _FEWEST_ROWS, _MOST_ROWS))
    )


def read_rows(stack: Stack, rows: Sequence[int], gather: Gather | None = None) -> np.ndarray:
    """Read some rows of a stack. Where that decodes all of a large file, `gather` does it."""
    is_large = stack.nbytes > stacks.SLAB_BYTES
    if stack.storage_axis == 0 or (is_large and _is_cheap_by_row(stack, len(rows))):
        return stack.taken(rows).read()
    parts = stack.slab_parts(stack.storage_axis)
    if gather and len(parts) > _MOST_LOCAL_SLABS:
        return np.concatenate(list(gather(rows, parts)), stack.storage_axis)
    return np.concatenate([rows_of_slab(stack, rows, part) for part in parts], stack.storage_axis)


def rows_of_slab(stack: Stack, rows: Sequence[int], part: slice) -> np.ndarray:
    """Read one slab along the stack's storage axis, and keep only these rows."""
    return stack.read(stack.storage_axis, part)[list(rows)]


def rows_with_an_object(data: Stack, most: int) -> list[int]:
    """Search a few views for the rows of an object that is too short for the sample to meet."""
    count, views, _ = data.shape
    rows = spread(count, _SEARCH_ROWS)
    few = read_rows(data.taken(spread(views, _SEARCH_VIEWS), axis=1), rows).astype(float)
    # What changes with the angle is no pattern of the detector's.
    scores = np.array([contrast(sinogram - sinogram.mean(axis=0)) for sinogram in few])
    return sorted(rows[place] for place in np.argsort(-scores)[:most] if scores[place])


def _is_cheap_by_row(stack: Stack, rows: int) -> bool:
    return (stack.seeks and stack.storage_axis == 1) or rows * stack.least_slab(0) <= stack.nbytes


def spread(count: int, most: int) -> list[int]:
    """Choose up to `most` evenly spread indices below `count`."""
    return [int(index) for index in np.unique((np.arange(most) + 0.5) * count // most)]
