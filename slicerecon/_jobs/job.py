"""What a worker needs to know of a job. It is small, and holds no image."""

from dataclasses import dataclass

from .._geometry import Geometry
from .._version import __version__
from .plans import Plan


@dataclass(frozen=True)
class Output:
    place: str
    plan: Plan
    keeps_truth: bool


@dataclass(frozen=True)
class Job:
    # The store that holds the lease: the result, or a comparison's folder.
    place: str
    token: str
    scan: str
    # Where the result's slices are in that scan, and in the input that plans count by.
    scan_rows: range
    input_rows: range
    # Its grid is the one solved on, and its centre is replaced by each slice's own.
    geometry: Geometry
    shape: tuple[int, int]
    has_truth: bool
    device: str
    projector: str
    memory_limit: int | None
    validates: bool
    # With no client to do it, tasks show that the job is alive.
    unattended: bool = False
    version: str = __version__


@dataclass(frozen=True)
class Task:
    """One block of slices, for outputs that share their Krylov spaces."""

    outputs: tuple[Output, ...]
    rows: range
    # After a worker has died on this block: one slice at a time, each blamed in advance.
    careful: bool = False
