"""The one reader of corrected rows. It serves the solve, `import`, calibration and the preview."""

import math
import threading
from collections import Counter
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import imagecodecs
import numpy as np

from .._io import stack as stacks
from .._io.stack import Stack
from .._preprocess.air import Air
from .._preprocess.chain import correct_frames, correct_rows, rows_for, shape_after, split
from .._preprocess.correction import Repairs, Strip
from .._preprocess.fields import Fields
from .._projectors.arrays import HOST, Arrays
from .._projectors.pair import Vector
from .frames import Frames
from .recipe import Measurement

# Averaging the fields takes about so many copies of them.
_FIELD_COPIES = 8


def crc32(values: np.ndarray, start: int = 0) -> int:
    """Return the CRC-32 of an array's bytes, as zlib's but by libdeflate, which is faster."""
    content: Any = np.ascontiguousarray(values).reshape(-1).view(np.uint8).data
    return int(imagecodecs.deflate_crc32(content, start))


def kept_views(frames: Frames, measurement: Measurement) -> Stack:
    """Return the projections that are used."""
    views = measurement.views
    return frames.data.taken(views, 1) if 0 < len(views) < frames.data.shape[1] else frames.data


class Fetched(NamedTuple):
    """The raw rows that some slices need, on the device."""

    slices: range
    strip: Strip
    # Of each of those rows.
    checksums: list[int]


class _Band(NamedTuple):
    """The mean fields of some rows, and their open beam on the host."""

    fields: Fields
    open_beam: np.ndarray | None


class RowReader:
    """Reads an input's rows, and corrects them on a device. Threads may share one.

    `fetch` moves bytes and now and then averages fields, and `correct` only computes, so the two
    can overlap.
    """

    def __init__(
        self, frames: Frames, measurement: Measurement, arrays: Arrays = HOST, band_rows: int = 0
    ) -> None:
        """`band_rows` of the fields are averaged at a time; by default, what suits the device."""
        self.data, self._arrays = kept_views(frames, measurement), arrays
        self._measurement, self._shape = measurement, self.data.shape[::2]
        self._open_beam = frames.open_beam
        flats = frames.flats if measurement.flats else None
        darks = frames.darks if measurement.darks else None
        self._flats, self._darks = (_by_slabs(stack) if stack else None for stack in (flats, darks))
        a_row = sum(math.prod(stack.shape[1:]) for stack in (flats, darks) if stack)
        self._band_rows = a_row and (band_rows or max(arrays.piece // (_FIELD_COPIES * a_row), 1))
        # The fields are averaged a band of rows at a time, which serves several blocks on a GPU.
        self._bands: dict[int, _Band] = {}
        self._averaging = threading.Lock()

    def rows_for(self, slices: range) -> range:
        """Return the detector's rows that go into these slices."""
        return rows_for(self._measurement.steps, slices, (self._shape[0], self._shape[1]))

    def sinograms(self, slices: range, repairs: Repairs | None = None) -> Iterator[Vector]:
        """Read some slices, and yield their corrected sinograms."""
        return self.correct(self.fetch(slices), Counter() if repairs is None else repairs)

    def fetch(self, slices: range, look: Callable[[np.ndarray], object] = id) -> Fetched:
        """Read the raw rows of some slices onto the device. `look` sees them as they are stored."""
        return Fetched(slices, *self._read(self.rows_for(slices), look))

    def correct(self, fetched: Fetched, repairs: Repairs) -> Iterator[Vector]:
        """Yield the sinogram of each slice that was fetched, and count what was filled in."""
        (before, on_frames, after), slices = split(self._measurement.steps), fetched.slices
        strip = fetched.strip._replace(repairs=repairs)
        if not on_frames:
            return correct_rows(before, strip.raw, strip)
        block, strip = self._with_live_ends(strip, slices)
        block = correct_frames(on_frames, block, strip, slices)
        height = shape_after(on_frames, (self._shape[0], self._shape[1]))[0]
        return correct_rows(after, block, Strip(self._arrays, slices, height, repairs))

    def fields(self, rows: range) -> Fields:
        """Return the mean fields of these rows."""
        bands = [band.fields.of_rows(part) for band, part in self._bands_of(rows)]
        if len(bands) < 2:
            return bands[0] if bands else Fields()
        kinds = zip(*bands, strict=True)
        return Fields(*(None if k[0] is None else self._arrays.xp.concatenate(k) for k in kinds))

    def open_beams(self, slices: range) -> list[np.ndarray | None]:
        """Return each slice's counts with no object in the beam, on the host."""
        if self._measurement.signal != "counts" and not self._open_beam:
            return [None] * len(slices)
        (tall, wide), steps = self._measurement.binning, self._measurement.steps
        rows, bins = range(slices.start * tall, slices.stop * tall), self._shape[1] // wide
        counts = np.empty((len(rows), self._shape[1]))
        counts[:] = math.exp(-sum(step.level for step in steps if isinstance(step, Air)))
        if self._open_beam:
            counts = self._open_beam.read(0, slice(rows.start, rows.stop)).astype(float)
        elif self._flats:
            bands = self._bands_of(rows)
            counts = np.concatenate(
                [b.open_beam[part] for b, part in bands if b.open_beam is not None]
            )
        return list(counts[:, : bins * wide].reshape(-1, tall, bins, wide).sum(axis=(1, 3)))

    def _read(
        self, rows: range, look: Callable[[np.ndarray], object] = id
    ) -> tuple[Strip, list[int]]:
        checksums: list[int] = []
        look(values := self.data.read(0, slice(rows.start, rows.stop)))
        raw = self._arrays.upload(values, lambda plane: checksums.append(crc32(plane)))
        return Strip(
            self._arrays, rows, self._shape[0], Counter(), raw, self.fields(rows)
        ), checksums

    def _with_live_ends(self, strip: Strip, slices: range) -> tuple[Vector, Strip]:
        """Correct a strip's rows, with as many more as filling in its dead ones needs."""
        arrays, steps, tall = (
            self._arrays,
            split(self._measurement.steps)[0],
            self._measurement.binning[0],
        )
        first, stop = strip.rows[0], strip.rows[-1] + 1
        block = arrays.xp.empty(strip.raw.shape, dtype=np.float32)
        own = range(slices.start * tall - first, slices.stop * tall - first)
        # A row that only lends its values to these slices is counted with its own.
        for part in (slice(0, own.start), slice(own.start, own.stop), slice(own.stop, None)):
            rows = strip.part(part)
            rows = rows if part.stop == own.stop else rows._replace(repairs=Counter())
            for place, row in enumerate(correct_rows(steps, rows.raw, rows), part.start):
                block[place] = row
        is_live = np.isfinite(arrays.to_host(block[:, 0, 0]))
        above = [] if is_live[0] else self._up_to_a_live_row(range(first - 1, -1, -1))
        below = [] if is_live[-1] else self._up_to_a_live_row(range(stop, strip.height))
        if above or below:
            block = arrays.xp.concatenate([*above[::-1], block, *below])
        return block, Strip(
            arrays, range(first - len(above), stop + len(below)), strip.height, strip.repairs
        )

    def _up_to_a_live_row(self, rows: range) -> list[Vector]:
        """Correct these rows in turn until one is finite. Returns nothing if none is."""
        for count, row in enumerate(rows):
            strip = self._read(range(row, row + 1))[0]
            (found,) = correct_rows(split(self._measurement.steps)[0], strip.raw, strip)
            if math.isfinite(float(found[0, 0])):
                return [found[None] * np.nan] * count + [found[None]]
        return []

    def _bands_of(self, rows: range) -> list[tuple[_Band, slice]]:
        """Return the bands that hold these rows, each with its part of them."""
        if not (size := self._band_rows):
            return []
        wanted = range(rows.start // size, (rows.stop - 1) // size + 1)
        with self._averaging:
            # The neighbours stay, for the blocks that other threads are on.
            kept = {
                k: band for k, band in self._bands.items() if wanted.start - 1 <= k <= wanted.stop
            }
            self._bands = kept | {k: self._average(k) for k in wanted if k not in kept}
            return [
                (self._bands[k], slice(max(rows.start - k * size, 0), rows.stop - k * size))
                for k in wanted
            ]

    def _average(self, band: int) -> _Band:
        rows = range(band * self._band_rows, min((band + 1) * self._band_rows, self._shape[0]))
        flats, darks = (read(rows) if read else None for read in (self._flats, self._darks))
        fields = mean_fields(self._arrays, flats, darks, self._measurement)
        if fields.gains is None:
            return _Band(fields, None)
        return _Band(
            fields, np.nan_to_num(self._arrays.to_host(self._arrays.mean_view(fields.gains)))
        )


def mean_fields(
    arrays: Arrays, flats: np.ndarray | None, darks: np.ndarray | None, chosen: Measurement
) -> Fields:
    """Average the chosen frames of some rows' flats and darks, which are (row, frame, bin)."""
    groups = [] if flats is None else [arrays.upload(flats[:, group]) for group in chosen.flats]
    dark = arrays.upload(darks[:, chosen.darks]) if darks is not None and chosen.darks else None
    return Fields.of(arrays, groups, dark, chosen.dezinger_flats)


def _by_slabs(stack: Stack) -> Callable[[range], np.ndarray]:
    """Make a reader of rows. Where a row costs a whole frame, it keeps the slab around them."""
    if stack.seeks or stack.storage_axis == 0:
        return lambda rows: stack.read(0, slice(rows.start, rows.stop))
    size = max(2 * stacks.SLAB_BYTES * stack.shape[0] // stack.nbytes, 1)
    slab = lru_cache(maxsize=1)(lambda k: stack.read(0, slice(k * size, (k + 1) * size)))
    return lambda rows: np.array([slab(row // size)[row % size] for row in rows])
