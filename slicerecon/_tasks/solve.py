"""A worker's task: read a block of slices, solve them, write them. It is safe to repeat."""

import math
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from typing import Any

import imagecodecs
import numpy as np

from .._errors import JobError, describe
from .._projectors.backends import Backend
from .._solvers.problem import Status
from .._store.results import Block, diagnostics_of
from .._store.scans import ScanReader
from .._text import printable
from .batches import Order, Outcome, Solver
from .correcting import corrected, corrected_sinogram
from .equipment import (
    GPU_WIDTH,
    WorkerCapacity,
    equip,
    gpu_lock,
    gpu_of,
    gpu_room,
    refuse_if_crowded,
    reporting_cpu_time,
)
from .job import Job, Task
from .memory import NoRoomError
from .neighbours import Neighbours
from .scores import scores

# How often a task saves its finished slices, and so how soon it sees that its job has stopped.
_CHECK_SECONDS = 0.5
_DIED = "the worker died while solving this slice, perhaps for lack of memory"
_OVERFLOW = "the image's values are beyond float32; check --pixel-size and the data's scale"
_BELOW_ZERO = "much of the data is below zero, so --nonnegative may erase faint parts"


def checksum(sinogram: np.ndarray) -> int:
    """Return a sinogram's CRC-32, as zlib's but by libdeflate, which is three times as fast."""
    values: Any = np.ascontiguousarray(sinogram, "<f4").data
    return int(imagecodecs.deflate_crc32(values))


def solve_block(job: Job, task: Task, *_: None) -> None:
    """Solve and store a task's pending slices. Further arguments are stages to wait for."""
    with reporting_cpu_time():
        backend, capacity = equip(job)
        with job.attempt(task.name) as attempt:
            _solve_block(attempt, task, backend, capacity)


def _solve_block(job: Job, task: Task, backend: Backend, capacity: WorkerCapacity) -> None:
    is_batched_on_gpu = backend.on_gpu and not task.careful
    pin = gpu_of(backend).pinned if is_batched_on_gpu else np.asarray
    with job.writing():
        writer = _BlockWriter(job, task, capacity.name, pin)
    if is_batched_on_gpu:
        _solve_on_gpu(job, writer, backend)
    else:
        limits = (capacity.room, capacity.widest)
        solver = Solver(backend, job.shape, *limits, writer.tick, job.validates, job.region)
        pending, singly = writer.pending_rows(), task.careful or backend.is_fourier
        with gpu_lock(backend):
            for rows in [[row] for row in pending] if singly else [pending]:
                _solve_in_turn(writer, solver, rows, task.careful)
    writer.save()


def _solve_in_turn(writer: "_BlockWriter", solver: Solver, rows: list[int], careful: bool) -> None:
    orders = writer.read(rows)
    if careful and orders:
        writer.write(Outcome(rows[0], JobError(_DIED), 0.0))
        writer.save()
    for outcome in solver.solve(orders):
        writer.write(outcome)
        writer.tick()


def _solve_on_gpu(job: Job, writer: "_BlockWriter", backend: Backend) -> None:
    """Solve a block, holding the GPU only for that, while another thread writes the slices."""
    orders = writer.read(writer.pending_rows())
    gpu_of(backend).reserve_downloads(len(orders), math.prod(job.geometry.shape))
    with ThreadPoolExecutor(1) as thread:
        errands: list[Future[None]] = []

        def hand_over(errand: Callable[..., None], *arguments: Outcome) -> None:
            while errands and errands[0].done():
                errands.pop(0).result()
            errands.append(thread.submit(errand, *arguments))

        def tick() -> None:
            if writer.is_due and all(errand.done() for errand in errands):
                hand_over(writer.tick)

        with gpu_lock(backend):
            limits = (gpu_room(job, backend), GPU_WIDTH)
            solver = Solver(backend, job.shape, *limits, tick, job.validates, job.region)
            for outcome in solver.solve(orders):
                if isinstance(outcome.solutions, NoRoomError):
                    refuse_if_crowded(backend, outcome.solutions)
                hand_over(writer.write, outcome)
                hand_over(writer.tick)
        for errand in errands:
            errand.result()


class _BlockWriter:
    """Reads the sinograms of a task's slices, and writes their images and diagnostics."""

    def __init__(
        self, job: Job, task: Task, worker: str, pin: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        """`pin` moves the data that is solved for into memory from which a GPU reads quickly."""
        self._job, self._worker, self._pin = job, worker, pin
        self._blocks = {
            output: Block(output.place, task.rows, job.has_truth, job.validates)
            for output in task.outputs
        }
        for block in self._blocks.values():
            block.load()
        self._wanted = {
            row: [
                output
                for output, block in self._blocks.items()
                if block.status(row) is Status.PENDING
            ]
            for row in task.rows
        }
        self._stamp = task.stamp
        with task.stamp.unchanged():
            self._scan = ScanReader.open(job.scan)
        self._neighbours = Neighbours(
            lambda row: corrected_sinogram(self._scan.sinogram(row), job.correction),
            job.readable_rows,
        )
        self._checksums: dict[int, int] = {}
        self._centers = dict(zip(task.rows, task.centers, strict=True))
        self._orders: dict[int, Order] = {}
        self._due = time.monotonic() + _CHECK_SECONDS

    def pending_rows(self) -> list[int]:
        return [row for row, outputs in self._wanted.items() if outputs]

    def read(self, rows: list[int]) -> dict[int, Order]:
        """Read and correct these slices. One that cannot be read is marked failed, and left out."""
        self._orders = {}
        for row in rows:
            choices = tuple(
                output.algorithm_of(self._job.input_rows[row]) for output in self._wanted[row]
            )
            try:
                record = self._scan.record(self._job.scan_rows[row])
                self._checksums[row] = checksum(record.sinogram)
                record = corrected(record, self._job.correction, self._job.geometry)
                coupling, scan_row = choices[0].coupling, self._job.scan_rows[row]
                coupled = self._neighbours.coupled(scan_row, coupling) if coupling else None
            except Exception as error:
                self.write(Outcome(row, error, 0.0))
            else:
                if coupled is None:
                    record = record._replace(sinogram=self._pin(record.sinogram))
                else:
                    record = record._replace(coupled=self._pin(coupled))
                geometry = replace(self._job.geometry, center=self._centers[row])
                self._orders[row] = Order.of(record, geometry, choices)
        self._stamp.check()
        return self._orders

    def write(self, outcome: Outcome) -> None:
        """Write a slice's images now. Its diagnostics, with its status, follow at `save`."""
        row, outputs = outcome.row, self._wanted[outcome.row]
        common = {"worker": self._worker, "seconds": outcome.seconds / len(outputs)}
        outcome = _without_overflow(outcome, self._job.geometry.pixel_size)
        if isinstance(outcome.solutions, Exception):
            failure = {"status": Status.FAILED, "message": printable(describe(outcome.solutions))}
            for output in outputs:
                self._blocks[output].set(row, common | failure)
            return
        record, choices = self._orders[row].record, self._orders[row].choices
        truth = None if record.truth is None else self._job.region.cut(record.truth)
        common["input_checksum"] = self._checksums[row]
        for index, (output, solution) in enumerate(zip(outputs, outcome.solutions, strict=True)):
            block, image = self._blocks[output], self._job.region.cut(solution.image)
            if (pixel_size := self._job.geometry.pixel_size) != 1:
                image = image / np.float32(pixel_size)
            with self._job.writing():
                block.images.write(row, image[None])
                if truth is not None and output.keeps_truth:
                    block.truths.write(row, truth[None])
            remarks = [outcome.remark, *solution._remarks]
            if choices[index].nonnegative and _lies_below_zero(record.sinogram):
                remarks.append(_BELOW_ZERO)
            figures = (
                common | diagnostics_of(solution) | {"message": "; ".join(filter(None, remarks))}
            )
            if outcome.validation_errors:
                figures["validation_error"] = outcome.validation_errors[index]
            block.set(row, figures | ({} if truth is None else scores(image, truth)))

    @property
    def is_due(self) -> bool:
        return time.monotonic() >= self._due

    def tick(self) -> None:
        """Save progress when that is due, and stop a job that has lost its lease."""
        if self.is_due:
            start = time.monotonic()
            self.save()
            # On a slow store, this still takes no more than a twentieth of the time.
            self._due = start + max(_CHECK_SECONDS, 20 * (time.monotonic() - start))

    def save(self) -> None:
        with self._job.writing():
            for block in self._blocks.values():
                block.save()


def _without_overflow(outcome: Outcome, pixel_size: float) -> Outcome:
    """Turn an outcome into a failure if float32 cannot hold its images per unit of length."""
    solutions = () if isinstance(outcome.solutions, Exception) else outcome.solutions
    most = float(np.finfo(np.float32).max) * pixel_size
    if all(max(float(s.image.max()), -float(s.image.min())) < most for s in solutions):
        return outcome
    return outcome._replace(solutions=JobError(_OVERFLOW))


def _lies_below_zero(sinogram: np.ndarray) -> bool:
    """Whether the mean of a fifth of the bins is below zero by more than noise explains.

    The margin is three times the profile's noise, plus a tenth of its peak so that the offset
    matters beside the object.
    """
    profile = sinogram.mean(axis=0, dtype=float)
    noise = np.median(np.abs(np.diff(profile))) if len(profile) > 1 else 0
    return bool(np.percentile(profile, 20) < -3 * noise - 0.1 * max(profile.max(), 0))
