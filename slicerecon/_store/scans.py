"""The scan store."""

import numpy as np

from .._scans.axes import SCAN, arranged, scan_axes
from .._scans.readers import zarr_store
from .._scans.readers.containers import FORMAT
from .._scans.scan import Listener, Record, Scan
from .._scans.stack import Stack, reading
from .._settings import ReadingSettings
from .._version import __version__
from . import arrays
from .places import write_attributes


def write_scan(place: str, scan: Scan, centers: np.ndarray, listener: Listener) -> None:
    count = len(scan.rows)
    write_attributes(place, {"slicerecon_format": FORMAT, "unfinished": 1})
    sizes = {"slice": count, "angle": len(scan.angles_rad), "detector": scan.bins}
    sinograms = arrays.create(place, "sinogram", sizes, np.float32, 1, long_name="line integral")
    truths = None
    if scan.truth_shape:
        sizes = dict(zip(("slice", "y", "x"), (count, *scan.truth_shape), strict=True))
        truths = arrays.create(place, "truth", sizes, np.float32, 1)
    noise, beams = np.full(count, np.nan), []
    for row, record in enumerate(scan.records()):
        sinograms[row], noise[row] = record.sinogram, record.noise_norm
        beams += [] if record.open_beam is None else [record.open_beam]
        if truths is not None:
            truths[row] = record.truth
        listener.progress("Simulating" if scan.truth_shape else "Importing", row + 1, count)
    arrays.store(place, "slice", "slice", scan.labels)
    arrays.store(place, "angle", "angle", scan.angles_rad, units="rad")
    arrays.store(place, "center", "slice", centers)
    if not np.isnan(noise).all():
        arrays.store(place, "noise_norm", "slice", noise)
    if beams:
        sizes = {"slice": count, "detector": scan.bins}
        arrays.create(place, "open_beam", sizes, np.float32, 16)[:] = np.array(beams)
    versions = {"slicerecon_format": FORMAT, "slicerecon_version": __version__}
    write_attributes(place, versions | scan.facts)


class ScanReader:
    """Single slices of a scan store, whoever wrote it."""

    def __init__(self, place: str) -> None:
        with reading(place):
            source = zarr_store.read(place, ReadingSettings())
        self._sinograms = arranged(source.data, scan_axes(source, None, None)[0], SCAN)
        self._truths, self._noise = source.truth, source.noise_norm
        self._beams = source.open_beam

    def sinogram(self, row: int) -> np.ndarray:
        return _plane(self._sinograms, row)

    def record(self, row: int) -> Record:
        truth = _plane(self._truths, row) if self._truths else None
        noise = np.nan if self._noise is None else self._noise[row % len(self._noise)]
        beam = _plane(self._beams, row) if self._beams else None
        return Record(self.sinogram(row), float(noise), truth, beam)


def _plane(stack: Stack, row: int) -> np.ndarray:
    return np.ascontiguousarray(stack.read(0, slice(row, row + 1))[0], np.float32)
