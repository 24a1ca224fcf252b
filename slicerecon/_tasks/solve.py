"""A worker's task: read a block of slices, correct, solve and write them. It is safe to repeat."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from itertools import islice

from .._errors import JobError
from .._geometry import Geometry
from .._preprocess.correction import Repairs
from .._projectors.backends import Backend
from .._store.scans import Record
from .batches import NO_MEMORY, Outcome, SliceInput, Solver
from .equipment import GPU_WIDTH, WorkerCapacity, equip, gpu_room, refuse_if_crowded, refusing
from .job import Job, Task
from .memory import NoRoomError, is_out_of_memory
from .sources import Neighbourhood, Pending, RawSource, ScanSource, all_corrected, fetch_all
from .turns import Tick, in_turn, on_device, reporting_cpu_time
from .writing import BlockWriter, Solved

_DIED = "the worker died while solving this slice, perhaps for lack of memory"


def solve_block(job: Job, task: Task, *_: object) -> Repairs | None:
    """Solve and store a task's pending slices, and return the counts of any repairs.

    Further arguments are stages to wait for.
    """
    with reporting_cpu_time():
        backend, capacity = equip(job)
        if job.raw:
            with refusing():
                job.raw.input_ref.open()
        with job.attempt(task.name) as attempt:
            return BlockSolver(attempt, task, backend, capacity).run() or None


class BlockSolver:
    """One attempt at a task."""

    def __init__(self, job: Job, task: Task, backend: Backend, capacity: WorkerCapacity) -> None:
        self._job, self._task, self._backend, self._capacity = job, task, backend, capacity
        with job.writing():
            self._writer = BlockWriter(job, task, capacity.name, backend)
        self._source: ScanSource | RawSource
        if job.raw:
            self._source = RawSource(job, job.raw, backend.arrays)
        else:
            self._source = ScanSource(job.scan, task.stamp, backend.arrays)
        self._repairs: Repairs = Counter()

    def run(self) -> Repairs:
        writer, pending = self._writer, self._writer.pending_rows()
        if self._task.careful:
            for row in pending:
                writer.fail(row, JobError(_DIED))
                writer.save()
                self._within_memory([row])
        elif pending:
            self._within_memory(pending)
        writer.save()
        return +self._repairs

    def _within_memory(self, rows: Sequence[int]) -> None:
        """Solve these slices. If memory runs out before the solver has them, halve them."""
        left = list(rows)
        try:
            for solved, mark in self._solved(rows):
                self._writer.write(solved, mark)
                left = sorted(set(left) - {one.outcome.row for one in solved})
            return
        except Exception as error:
            if not is_out_of_memory(error):
                raise
        on_device(self._backend, self._backend.arrays.release)
        if len(left) == 1:
            self._refuse_if_crowded(NoRoomError(NO_MEMORY))
            self._writer.fail(left[0], NoRoomError(NO_MEMORY))
            return
        for half in filter(None, (left[: len(left) // 2], left[len(left) // 2 :])):
            self._within_memory(half)

    def _solved(self, rows: Sequence[int]) -> Iterator[tuple[list[Solved], object]]:
        fetched: Iterable[tuple[range, Pending]] = fetch_all(self._source, self._job, rows)
        if self._backend.on_gpu:
            # Reading then overlaps the turns of other tasks.
            fetched = list(fetched)
        return in_turn(self._backend, partial(self._solve, rows, fetched), self._writer.tick)

    def _solve(
        self, rows: Sequence[int], fetched: Iterable[tuple[range, Pending]], tick: Tick
    ) -> Iterator[Solved]:
        """Correct and solve what was fetched, in the device's turn."""
        job, backend, arrays = self._job, self._backend, self._backend.arrays
        near = Neighbourhood(arrays, all_corrected(job, arrays, fetched, self._repairs), job.halo)
        # On the CPU, the Fourier pair takes a slice at a time.
        size, coming = 1 if backend.is_fourier and not backend.on_gpu else len(rows), iter(rows)
        while batch := list(islice(coming, size)):
            records: dict[int, Record] = {}
            choices = {row: self._writer.choices(row) for row in batch}
            for row in batch:
                found = near.take(job.scan_rows[row], choices[row][0].coupling)
                if isinstance(found, Exception):
                    yield Solved(Outcome(row, found, 0.0))
                elif job.raw and job.halo:
                    records[row] = found._replace(checksum=near.checksum(job.scan_rows[row]))
                else:
                    records[row] = found
            if records:
                geometries = [self._geometry(row) for row in records]
                given = (list(records.values()), geometries, [choices[row] for row in records])
                inputs = dict(zip(records, SliceInput.all(arrays, *given), strict=True))
                for outcome in self._solver(tick).solve(inputs):
                    if isinstance(outcome.solutions, NoRoomError):
                        self._refuse_if_crowded(outcome.solutions)
                    yield Solved.of(outcome, inputs[outcome.row])
            tick()

    def _geometry(self, row: int) -> Geometry:
        return _with_center(self._job.geometry, self._task.centers[row - self._task.rows.start])

    def _solver(self, tick: Tick) -> Solver:
        job, backend, capacity = self._job, self._backend, self._capacity
        room, widest = capacity.room - job.reading_bytes, capacity.widest
        if backend.on_gpu:
            room, widest = gpu_room(job, backend), GPU_WIDTH
        return Solver(backend, job.shape, room, widest, tick, job.validates, job.region)

    def _refuse_if_crowded(self, error: NoRoomError) -> None:
        if self._backend.on_gpu:
            refuse_if_crowded(self._backend, self._capacity.name, error)


@lru_cache(maxsize=8)
def _with_center(geometry: Geometry, center: float) -> Geometry:
    return replace(geometry, center=center)
