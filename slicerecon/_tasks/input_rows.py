"""An input's slices as records: read and corrected, by way of whatever scratch its plan has."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._calibrate.frames import Frames
from .._calibrate.reader import RowReader, crc32, kept_views
from .._calibrate.recipe import Measurement, Recipe
from .._io.stack import Region, Stack
from .._preprocess.chain import shape_after, split
from .._projectors.arrays import HOST, Arrays
from .._store.pieces import read_piece
from .._store.scans import IngestPlan, Pending, Record, scratch, value_of
from .simulate import slices_along
from .stages import rows_read

FLOAT = np.dtype("<f4")


class InputRows:
    """The reader of one input for one job. `scan` is where the plan's scratch files are."""

    def __init__(
        self, frames: Frames, recipe: Recipe, plan: IngestPlan, scan: str, arrays: Arrays = HOST
    ) -> None:
        self._frames, self._plan, self._scan = frames, plan, scan
        measurement = recipe.measurement
        # The input's own values, and the detector's rows that the recipe needs.
        self.data = kept_views(frames, measurement)
        self.rows = rows_read(frames, recipe, recipe.corrected_rows)
        if recipe.cone and recipe.to_simulate:
            self.rows = slices_along(recipe, self.data, recipe.corrected_rows)
        self._arrays = arrays
        self.values_a_slice = measurement.binning[0] * math.prod(self.data.shape[1:])
        self._reader = self._of_the_input = self.reader(measurement)
        if plan.row_edges:
            _, on_frames, after = split(measurement.steps)
            height, bins = shape_after(on_frames, (self.data.shape[0], self.data.shape[2]))
            shape = (height, self.data.shape[1], bins)
            data = self._in_scratch("views", 1, shape, FLOAT, recipe.corrected_rows.start)
            self._reader = RowReader(Frames(data), Measurement(steps=tuple(after)), arrays)

    def reader(self, measurement: Measurement) -> RowReader:
        """Return a reader of the input's values, which takes them from its parts if it has any."""
        frames = replace(self._frames, data=self.by_rows)
        return RowReader(frames, replace(measurement, views=()), self._arrays)

    @property
    def by_rows(self) -> Stack:
        if not self._plan.edges:
            return self.data
        data, rows = self.data, self.rows
        parts = self._in_scratch("part", self._plan.axis, data.shape, data.dtype, rows.start)

        def fetch(region: Region) -> np.ndarray:
            # Filling in dead rows may take a few more than the plan foresaw.
            is_kept = rows.start <= region[0].start and region[0].stop <= rows.stop
            return (parts if is_kept else data).fetch(region)

        return replace(parts, fetch=fetch)

    def corrected_views(self, views: range) -> np.ndarray:
        """Gather some views of all rows from what the `rows` stages left, as (row, view, bin)."""
        bins = self.data.shape[2]
        pieces = (
            read_piece(scratch(self._scan, "rows", span), views, (len(span), bins), FLOAT)
            for span in self._plan.passes["rows"]
        )
        return np.concatenate([piece.swapaxes(0, 1) for piece in pieces])

    def fetch(self, slices: range, look: Callable[[np.ndarray], object] = id) -> Pending:
        """Read some slices onto the device. `look` sees the values as they are stored."""
        frames, part = self._frames, slice(slices.start, slices.stop)
        fetched = self._reader.fetch(slices, look)
        truths = frames.truth.read(0, part) if frames.truth else [None] * len(slices)
        known = [
            partial(
                Record,
                noise_norm=value_of(frames.noise_norm, row),
                truth=truth,
                open_beam=beam,
                checksum=self.checksum(row, fetched.checksums, fetched.strip.rows[0]),
            )
            for row, truth, beam in zip(
                slices,
                truths,
                self._of_the_input.open_beams(slices),
                strict=True,
            )
        ]
        return lambda repairs: (
            record(sinogram)
            for record, sinogram in zip(known, self._reader.correct(fetched, repairs), strict=True)
        )

    def checksum(self, row: int, of_rows: list[int], first: int) -> int:
        """Return a slice's checksum, from those of the detector's rows from `first` on."""
        rows = self._reader.rows_for(range(row, row + 1))
        return checksum_of(of_rows[rows.start - first : rows.stop - first])

    def checksums(self, slices: range) -> list[int]:
        """Read the rows of some slices for their checksums alone."""
        rows = self._reader.rows_for(slices)
        values = self._reader.data.read(0, slice(rows.start, rows.stop))
        of_rows: list[int] = []
        HOST.upload(values, lambda plane: of_rows.append(crc32(plane)))
        return [self.checksum(row, of_rows, rows.start) for row in slices]

    def _in_scratch(
        self, kind: str, axis: int, shape: tuple[int, ...], dtype: np.dtype, first: int
    ) -> Stack:
        """Return the array whose parts of `axis` are in pieces, each with the rows from `first`."""
        # A reference to this reader would make a cycle, which keeps the input's files open.
        spans, scan = self._plan.passes[kind], self._scan

        def fetch(region: Region) -> np.ndarray:
            rows = range(region[0].start - first, region[0].stop - first)
            block = np.empty((len(rows), *shape[1:]), dtype)
            for span in spans:
                target = block[(slice(None),) * axis + (slice(span.start, span.stop),)]
                piece = scratch(scan, kind, span)
                target[...] = read_piece(piece, rows, target.shape[1:], dtype)
            return block

        return Stack(self.data.name, shape, dtype, (1, *shape[1:]), fetch, seeks=True)


def checksum_of(checksums: list[int]) -> int:
    """Return one checksum for several."""
    return crc32(np.array(checksums, "<u4"))
