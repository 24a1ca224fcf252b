"""What a worker needs to know of a job. It is small, and holds no image."""

import contextlib
import math
import os
import time
import zlib
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

from .._errors import JobError
from .._functions import UserFunction
from .._geometry import Geometry
from .._io.stamps import Stamp
from .._settings import SolverSettings
from .._solvers.algorithm import Algorithm
from .._store import lease
from .._store.fencing import Fence
from .._store.scans import IngestPlan
from .._version import __version__
from .grids import Region
from .input_ref import InputRef
from .plans import Plan

# When this process last beat for each token.
_BEATEN: dict[str, float] = defaultdict(lambda: -math.inf)


@dataclass(frozen=True)
class Output:
    """One result store of a job, and the algorithm for each of its slices."""

    place: str
    plan: Plan
    keeps_truth: bool
    # What each of the plan's settings was resolved to.
    algorithms: tuple[tuple[SolverSettings, Algorithm], ...]

    def algorithm_of(self, row: int) -> Algorithm:
        return dict(self.algorithms)[self.plan.of(row)]


@dataclass(frozen=True, kw_only=True)
class WriteLock:
    """The right to write to a store, for as long as its lease bears this token."""

    # The result, a comparison's folder, or a scan that is being imported. Empty until one is made.
    place: str
    # None in a store that is still hidden from other jobs.
    token: str | None
    # With no client to do it, tasks show that the job is alive.
    unattended: bool = False
    version: str = __version__
    # The fence of the attempt at a task that holds this lock.
    fence: Fence | None = None

    @contextlib.contextmanager
    def attempt(self, task: str) -> Iterator[Self]:
        """Yields the lock of a new attempt at a task. Earlier attempts can write no more."""
        if self.token is None:
            yield self
            return
        with contextlib.ExitStack() as stack:
            with self.writing():
                fence = stack.enter_context(Fence(self.place, task))
            # The job may have ended, and taken away its fences, just before this one was made.
            with self.writing():
                fence.supersede_others()
            yield replace(self, fence=fence)

    @contextlib.contextmanager
    def writing(self) -> Iterator[None]:
        """Guard some writes. Raises if the job has lost its lease, or the task its fence."""
        if self.token is None:
            yield
            return
        lease.check(self.place, self.token)
        try:
            if self.unattended and time.monotonic() - _BEATEN[self.token] > lease.BEAT_SECONDS:
                _BEATEN[self.token] = time.monotonic()
                lease.beat(self.place, self.token)
            with self.fence.guarding() if self.fence else contextlib.nullcontext():
                yield
        except OSError as error:
            raise JobError(f"cannot write {self.place}: {error.strerror or error}") from None


@dataclass(frozen=True)
class RawInput:
    """An input from which the solving tasks read their own rows."""

    input_ref: InputRef
    stamp: Stamp
    plan: IngestPlan


@dataclass(frozen=True, kw_only=True)
class Job(WriteLock):
    """What all the solving tasks of a job share: its scan, geometry and device."""

    # The store of the sinograms or, with `raw`, the place of the plan's scratch files.
    scan: str
    raw: RawInput | None = None
    # Where the result's slices are in that scan, and in the input that plans count by.
    scan_rows: range
    input_rows: range
    # The scan's rows that may be read, and how many on either side of a slice are.
    readable_rows: range
    halo: int
    # What reading a block takes of a worker's memory, besides what its solves do.
    reading_bytes: int = 0
    # Its grid is the one solved on, and its centre is replaced by each slice's own.
    geometry: Geometry
    region: Region
    has_truth: bool
    device: str
    projector: str
    memory_limit: int | None
    validates: bool
    correction: UserFunction | None = None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the whole image, of which the region is stored."""
        return self.region.whole

    def rows_read(self, rows: range) -> range:
        """Return the scan's rows that these slices of the result read, with their halo."""
        own, readable = self.scan_rows[rows.start : rows.stop], self.readable_rows
        return range(
            max(own.start - self.halo, readable.start), min(own.stop + self.halo, readable.stop)
        )


@dataclass(frozen=True)
class Task:
    """One block of slices, for outputs that share their Krylov spaces."""

    outputs: tuple[Output, ...]
    rows: range
    # Each slice's centre, in the scan's bins.
    centers: tuple[float, ...]
    # After a worker has died on this block: one slice at a time, each blamed in advance.
    careful: bool = False
    # The sizes and times of the sinograms' files, where the scan store is the job's input.
    stamp: Stamp = field(default_factory=Stamp)

    @property
    def name(self) -> str:
        store = os.fsencode(self.outputs[0].place.rpartition("/")[2])
        return f"solve-{self.rows.start}-{zlib.crc32(store):08x}"
