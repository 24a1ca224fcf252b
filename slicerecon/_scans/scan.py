"""A scan, ready to be stored or solved: line integrals by slice, and their geometry."""

import hashlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._errors import SliceReconError
from .._geometry import FanGeometry, Geometry, ParallelGeometry
from .stack import Stack

MOST_BINS = 32_768
MOST_VIEWS = 100_000


class Record(NamedTuple):
    sinogram: np.ndarray
    noise_norm: float = np.nan
    truth: np.ndarray | None = None
    # The counts in each bin with no object in the beam, where they are known.
    open_beam: np.ndarray | None = None


class Listener:
    """Hears what is decided and how far the work is. This one says nothing."""

    def note(self, line: str) -> None:
        pass

    def progress(self, stage: str, done: float, total: float) -> None:
        pass


@dataclass(frozen=True)
class Surroundings:
    listener: Listener = field(default_factory=Listener)
    # A folder for scratch files, where the system's may be small or in memory.
    scratch: Path | None = None


@dataclass
class Scan:
    # The input's slices; then those wanted, and the numbers that they go by.
    count: int
    rows: range
    labels: np.ndarray
    angles_rad: np.ndarray
    bins: int
    # pixel_size, geometry, source_origin, source_detector, length_unit, voxel_size, simulation.
    facts: dict[str, Any]
    records: Callable[[], Iterator[Record]]
    # The centre of each slice wanted. Finding it may take reading the data.
    centers: Callable[[], np.ndarray]
    fingerprint: Callable[[], str]
    truth_shape: tuple[int, int] | None = None
    # A Zarr store from which workers can read these very sinograms, if there is one.
    store: str | None = None

    def __post_init__(self) -> None:
        if self.bins > MOST_BINS or len(self.angles_rad) > MOST_VIEWS:
            raise SliceReconError(
                f"the scan has {len(self.angles_rad):,} views of {self.bins:,} bins; the limits "
                f"are {MOST_VIEWS:,} and {MOST_BINS:,}"
            )


def geometry_of(angles_rad: Iterable[float], bins: int, facts: dict[str, Any]) -> Geometry:
    """With the axis at the detector's middle, and an image of `bins` x `bins`."""
    common: dict[str, Any] = {"angles_rad": list(angles_rad), "bins": bins}
    common["bin_size"] = facts.get("pixel_size") or 1.0
    if facts.get("geometry") != "fan":
        return ParallelGeometry(**common)
    return FanGeometry(
        **common, source_origin=facts["source_origin"], source_detector=facts["source_detector"]
    )


def digest(*parts: Stack | np.ndarray | None) -> str:
    """A hash of arrays' shapes and values."""
    total = hashlib.sha256()
    for part in parts:
        total.update(repr(None if part is None else part.shape).encode())
        if isinstance(part, Stack):
            axis = part.storage_axis
            for slab in part.slabs(axis):
                for plane in np.moveaxis(slab, axis, 0):
                    total.update(np.ascontiguousarray(plane).tobytes())
        elif part is not None:
            total.update(np.ascontiguousarray(part, float).tobytes())
    return total.hexdigest()[:32]
