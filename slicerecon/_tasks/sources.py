"""Where a task's slices come from: a raw input or a scan store, with a user's own correction."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial

import numpy as np

from .._calibrate.reader import crc32
from .._calibrate.recipe import Recipe
from .._errors import SliceReconError
from .._functions import UserFunction
from .._geometry import Geometry
from .._io.stamps import Stamp
from .._preprocess.correction import Repairs
from .._projectors.arrays import HOST, Arrays
from .._projectors.pair import Vector
from .._solvers.coupling import HALO, AxialFilter, spectrum
from .._solvers.noise import measure_noise
from .._solvers.own_parts import checked_array
from .._store.scans import Record, ScanReader, in_blocks, read_recipe
from .cone_stages import ConeStages
from .input_rows import InputRows, checksum_of
from .job import Job, RawInput

# A slice, or why it cannot be had.
Found = Record | Exception
# Makes the slices that have been fetched, and counts what it fills in.
Pending = Callable[[Repairs], Iterable[Found]]


class ScanSource:
    """The sinograms of a scan store. One that cannot be read fails alone."""

    def __init__(self, place: str, stamp: Stamp, arrays: Arrays) -> None:
        self._stamp, self._arrays = stamp, arrays
        with stamp.unchanged():
            self._scan = ScanReader.open(place)
        # How many slices are best fetched at once.
        self.block = max(arrays.piece // math.prod(self._scan.sinograms.shape[1:]), 1)

    def fetch(self, rows: range) -> Pending:
        """Read some rows onto the device."""
        found = list(map(self._read, rows))
        self._stamp.check()
        places = [k for k, record in enumerate(found) if isinstance(record, Record)]
        records = [record for record in found if isinstance(record, Record)]
        if records:
            block = self._arrays.upload(HOST.stack([record.sinogram for record in records]))
            for k, (place, record) in enumerate(zip(places, records, strict=True)):
                found[place] = record._replace(sinogram=block[k])
        return lambda _: found

    def _read(self, row: int) -> Found:
        try:
            record = self._scan.record(row)
        except Exception as error:
            return error
        return record._replace(checksum=crc32(record.sinogram.astype("<f4", copy=False)))


class RawSource:
    """The rows of a raw input, which are corrected as they are needed."""

    def __init__(self, job: Job, raw: RawInput, arrays: Arrays) -> None:
        def opened() -> tuple[InputRows, Recipe]:
            recipe = read_recipe(job.place)
            assert recipe is not None
            return InputRows(raw.input_ref.open(), recipe, raw.plan, job.scan, arrays), recipe

        self._stamp, block = raw.stamp, raw.plan.block
        with raw.stamp.unchanged():
            self._input, recipe = raw.input_ref.kept((job.place, job.token, arrays), opened)
        self._first = recipe.first
        self._cone = recipe.cone and ConeStages(job.scan, recipe, block, arrays, makes_fans=False)
        # A device that takes more at once gets several of the plan's blocks.
        self.block = block * max(arrays.piece // (block * self._input.values_a_slice), 1)

    def fetch(self, rows: range) -> Pending:
        """Read the detector's rows for some slices onto the device."""
        slices = range(self._first + rows.start, self._first + rows.stop)
        with self._stamp.unchanged():
            pending = self._input.fetch(slices)
        return self._cone.fetch_slices(slices, pending) if self._cone else pending


def fetch_all(
    source: ScanSource | RawSource, job: Job, rows: Sequence[int]
) -> Iterator[tuple[range, Pending]]:
    """Fetch these slices of a result and their halo, in rising spans of the scan's rows."""
    whole, own = job.rows_read(range(rows[0], rows[-1] + 1)), job.scan_rows[rows[0] : rows[-1] + 1]
    for span in (range(whole.start, own.start), own, range(own.stop, whole.stop)):
        for block in in_blocks(span, source.block):
            pending = source.fetch(block)
            # A slice that only lends its values to these is counted with its own.
            yield block, pending if span is own else partial(_uncounted, pending)


def _uncounted(pending: Pending, _: Repairs) -> Iterable[Found]:
    return pending(Counter())


class Neighbourhood:
    """The slices around the latest that was asked for, which are taken in rising order."""

    def __init__(self, arrays: Arrays, rising: Iterable[tuple[int, Found]], halo: int) -> None:
        self._arrays, self._coming, self._halo = arrays, iter(rising), halo
        self._near: dict[int, Found] = {}
        self._spectra: dict[int, Vector | None] = {}

    def take(self, row: int, coupling: AxialFilter | None = None) -> Found:
        """Return a slice, with its sinogram filtered along the axis if there is a `coupling`.

        A slice that is blank or not finite is not, and then ends as it would alone.
        """
        self._near = {r: found for r, found in self._near.items() if r >= row - self._halo}
        while max(self._near, default=-1) < row + self._halo and (pair := next(self._coming, None)):
            self._near[pair[0]] = pair[1]
        own = self._near[row] if self._halo else self._near.pop(row)
        if coupling is None or isinstance(own, Exception):
            return own
        rows = range(row - HALO, row + HALO + 1)
        self._spectra = {
            r: self._spectra[r] if r in self._spectra else self._spectrum(r) for r in rows
        }
        if self._spectra[row] is None:
            return own
        return own._replace(coupled=coupling.apply(self._arrays, list(self._spectra.values())))

    def checksum(self, row: int) -> int:
        """Return the checksum of all that went into the slice that was taken last."""
        near = (self._near.get(r) for r in range(row - self._halo, row + self._halo + 1))
        return checksum_of([found.checksum for found in near if isinstance(found, Record)])

    def _spectrum(self, row: int) -> Vector | None:
        # A slice that fails says why. Its neighbours do without it.
        found = self._near.get(row)
        return spectrum(self._arrays, found.sinogram) if isinstance(found, Record) else None


def corrected(
    record: Record, correction: UserFunction | None, geometry: Geometry, arrays: Arrays = HOST
) -> Record:
    """Apply a user's correction on the host. A known noise norm changes as its estimate does."""
    if correction is None:
        return record
    before, noise_norm = arrays.to_host(record.sinogram), record.noise_norm
    # The function may write into its argument.
    after = checked_array(correction, correction(before.copy()), before.shape)
    after = np.array(after, np.float32, order="C")
    if np.isfinite(noise_norm) and np.isfinite(before).all():
        old, new = (measure_noise(values, geometry.angles_rad).norm for values in (before, after))
        noise_norm *= new / old if old else 1
    return record._replace(sinogram=arrays.to_device(after), noise_norm=noise_norm, fdk=None)


def all_corrected(
    job: Job, arrays: Arrays, fetched: Iterable[tuple[range, Pending]], repairs: Repairs
) -> Iterator[tuple[int, Found]]:
    """Yield each row of the scan that was fetched, with all its corrections."""
    for rows, pending in fetched:
        for row, found in zip(rows, pending(repairs), strict=True):
            try:
                if isinstance(found, Record):
                    found = corrected(found, job.correction, job.geometry, arrays)
            except SliceReconError as error:
                found = error
            yield row, found
