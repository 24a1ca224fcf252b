"""The few detector rows on which decisions rest. They are the same whichever slices are wanted."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

import numpy as np

from .._corrections.fields import Fields, transmission
from .._formats import stack as stacks
from .._formats.stack import Stack
from .contrast import contrast
from .frames import Frames, mean_fields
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
class Sample:
    """Some detector rows, each array as (row, frame, bin)."""

    rows: list[int]
    data: np.ndarray
    flats: np.ndarray | None
    darks: np.ndarray | None

    @classmethod
    def of(cls, frames: Frames, rows: list[int], gather: Gather | None) -> "Sample":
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

    def of_rows(self, part: slice) -> "Sample":
        flats, darks = (
            None if array is None else array[part] for array in (self.flats, self.darks)
        )
        return Sample(self.rows[part], self.data[part], flats, darks)

    def fields(self, measurement: Measurement) -> Fields:
        """Average the flats and darks that the measurement uses."""
        flats, darks = (None if a is None else Stack.of("", a) for a in (self.flats, self.darks))
        return mean_fields(flats, darks, measurement)

    def transmissions(self, measurement: Measurement) -> np.ndarray:
        """Return every frame's transmission, unrepaired and with one flat for the whole scan."""
        fields, rows = self.fields(measurement).steady(), enumerate(self.data)
        return np.array([transmission(raw, fields.of_rows(row), None) for row, raw in rows])


_KEPT: ContextVar[list[tuple[Frames, Sample]] | None] = ContextVar("kept", default=None)


@contextmanager
def keeping_the_sample() -> Iterator[None]:
    """Cache one input's `sample_rows`, so that all decisions read them only once."""
    token = _KEPT.set([])
    try:
        yield
    finally:
        _KEPT.reset(token)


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
