"""Writing a block's images and diagnostics, as they come from the device."""

import time
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np

from .._common.text import printable
from .._errors import describe
from .._projectors.backends import Backend
from .._solvers.algorithm import Algorithm
from .._solvers.problem import Status
from .._store.results import Block, diagnostics_of
from .batches import Outcome, SliceInput
from .job import Job, Task
from .memory import WRITERS
from .scores import scores

# How often a task saves its finished slices, and so how soon it sees that its job has stopped.
_CHECK_SECONDS = 0.5
_BELOW_ZERO = "much of the data is below zero, so --nonnegative may erase faint parts"
# Those of a GPU's worker. They start only when they are needed.
_WRITERS = ThreadPoolExecutor(WRITERS, "slicerecon-writer")


class Solved(NamedTuple):
    """A slice's outcome, with all of its input that is written too."""

    outcome: Outcome
    checksum: int = 0
    truth: np.ndarray | None = None
    mean_view: np.ndarray = np.empty(0)

    @classmethod
    def of(cls, outcome: Outcome, entry: SliceInput) -> Self:
        return cls(outcome, entry.record.checksum, entry.record.truth, entry.summary.mean_view)


class BlockWriter:
    """The only writer of a task's slices, in each of its outputs."""

    def __init__(self, job: Job, task: Task, worker: str, backend: Backend) -> None:
        self._job, self._worker, self._backend = job, worker, backend
        self._outputs = task.outputs
        self._blocks = [
            Block(o.place, task.rows, job.has_truth, job.validates) for o in task.outputs
        ]
        for block in self._blocks:
            block.load()
        # For each slice, the places of the outputs that lack it.
        self._wanted = {
            row: [k for k, block in enumerate(self._blocks) if block.status(row) is Status.PENDING]
            for row in task.rows
        }
        self._due = time.monotonic() + _CHECK_SECONDS

    def pending_rows(self) -> list[int]:
        return [row for row, outputs in self._wanted.items() if outputs]

    def choices(self, row: int) -> tuple[Algorithm, ...]:
        """Return the algorithms by which a slice is still to be solved."""
        number = self._job.input_rows[row]
        return tuple(self._outputs[k].algorithm_of(number) for k in self._wanted[row])

    def fail(self, row: int, error: Exception, seconds: float = 0.0) -> None:
        failure = {"status": Status.FAILED, "message": printable(describe(error))}
        for k in self._wanted[row]:
            self._blocks[k].set(row, self._common(row, seconds) | failure)

    def write(self, solved: list[Solved], mark: object) -> None:
        """Write some slices' images now. Their diagnostics, with the status, follow at `save`."""
        entries, planes = [], []
        for one in solved:
            row, solutions, seconds, *_ = one.outcome
            if isinstance(solutions, Exception):
                self.fail(row, solutions, seconds)
            else:
                entries += [(one, choice) for choice in range(len(solutions))]
                planes += [solution.image for solution in solutions]
        coming = iter(entries)
        for images in self._backend.arrays.download(planes, mark) if planes else ():
            errands = [partial(self._write_image, *next(coming), image) for image in images]
            if self._backend.on_gpu:
                # All must end before their buffer goes to another block, even if one fails.
                wait(futures := [_WRITERS.submit(errand) for errand in errands])
                errands = [future.result for future in futures]  # type: ignore[misc]
            for errand in errands:
                block, row, figures = errand()
                block.set(row, figures)

    def _write_image(
        self, solved: Solved, choice: int, image: np.ndarray
    ) -> tuple[Block, int, dict[str, Any]]:
        """Write a slice's image by one algorithm, and return the diagnostics that go with it."""
        outcome, row = solved.outcome, solved.outcome.row
        place, solution = self._wanted[row][choice], outcome.result()[choice]
        block, truth = self._blocks[place], solved.truth
        truth = None if truth is None else self._job.region.cut(truth)
        with self._job.writing():
            block.images.write(row, image[None])
            if truth is not None and self._outputs[place].keeps_truth:
                block.truths.write(row, truth[None])
        remarks = [outcome.remark, *solution._remarks]
        if self.choices(row)[choice].nonnegative and _lies_below_zero(solved.mean_view):
            remarks.append(_BELOW_ZERO)
        figures = self._common(row, outcome.seconds) | diagnostics_of(solution)
        figures |= {"input_checksum": solved.checksum, "message": "; ".join(filter(None, remarks))}
        if outcome.validation_errors:
            figures["validation_error"] = outcome.validation_errors[choice]
        return block, row, figures | ({} if truth is None else scores(image, truth))

    def _common(self, row: int, seconds: float) -> dict[str, Any]:
        return {"worker": self._worker, "seconds": seconds / len(self._wanted[row])}

    def tick(self) -> None:
        """Save progress when that is due, and stop a job that has lost its lease."""
        if (start := time.monotonic()) >= self._due:
            self.save()
            # On a slow store, this still takes no more than a twentieth of the time.
            self._due = start + max(_CHECK_SECONDS, 20 * (time.monotonic() - start))

    def save(self) -> None:
        with self._job.writing():
            for block in self._blocks:
                block.save()


def _lies_below_zero(profile: np.ndarray) -> bool:
    """Whether the mean view is below zero in a fifth of the bins, by more than noise explains.

    The margin is three times the profile's noise, plus a tenth of its peak so that the offset
    matters beside the object.
    """
    noise = np.median(np.abs(np.diff(profile))) if len(profile) > 1 else 0
    return bool(np.percentile(profile, 20) < -3 * noise - 0.1 * max(profile.max(), 0))
