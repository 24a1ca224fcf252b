"""The solving of a set of slices: grouped by geometry, in batches that fit in memory."""

import math
import traceback
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._common.text import counted
from .._errors import SliceReconError
from .._geometry import Geometry, fit_to
from .._projectors.arrays import HOST, Arrays
from .._projectors.backends import Backend
from .._projectors.pair import Operator, Routine
from .._settings import FBP
from .._solvers import validation
from .._solvers.algorithm import Algorithm
from .._solvers.batching import Solve, run_together
from .._solvers.fbp import Part
from .._solvers.fbp_method import solve_by_fbp
from .._solvers.problem import Problem, Solution
from .._solvers.solver import BasisFullError, solve_slice
from .._solvers.summary import Summary, summarise
from .._store.scans import Record
from .grids import Region, widened
from .memory import MemoryNeeds, NoRoomError, is_out_of_memory, plan_batches

_WIDE = (
    "solved on a larger grid, since something absorbs at the detector's edge; --truncation none "
    "keeps the grid"
)
NO_MEMORY = (
    "memory ran out even for this slice alone; free some, or use --bin or a lower --max-iter"
)


class SliceInput(NamedTuple):
    """One slice to solve: its data, its geometry and the algorithms to apply."""

    record: Record
    # With the slice's own centre.
    geometry: Geometry
    # The algorithms that share one solve.
    choices: tuple[Algorithm, ...]
    # Whether the slice is solved on a larger grid, since it is truncated.
    is_widened: bool
    # Of the data that is solved for.
    summary: Summary

    @classmethod
    def all(
        cls,
        arrays: Arrays,
        records: Sequence[Record],
        geometries: Sequence[Geometry],
        choices: Sequence[tuple[Algorithm, ...]],
    ) -> list["SliceInput"]:
        """Makes the inputs of some slices, from one look at them all on their device."""
        given = [
            record.sinogram if record.coupled is None else record.coupled for record in records
        ]
        block = arrays.stack([arrays.to_device(data) for data in given])
        needs_depths = any(one.needs_depths for own in choices for one in own)
        beams = [record.open_beam for record in records] if needs_depths else None
        found = zip(
            records, geometries, choices, summarise(arrays, block, geometries, beams), strict=True
        )
        return [
            cls(record, geometry, own, own[0].truncation == "widened" and seen.is_truncated, seen)
            for record, geometry, own, seen in found
        ]

    @classmethod
    def of(cls, record: Record, geometry: Geometry, choices: tuple[Algorithm, ...]) -> "SliceInput":
        """Makes the input of one slice on the host."""
        return cls.all(HOST, [record], [geometry], [choices])[0]

    def problem(
        self, geometry: Geometry, is_fourier: bool = False, part: Part | None = None
    ) -> Problem:
        """Returns the solver's problem, with the truth on the grid of `geometry`."""
        record, coupling = self.record, self.choices[0].coupling
        truth, coupled = record.truth, record.coupled if coupling else None
        if truth is not None:
            truth = fit_to(truth, geometry.shape)
            truth = truth if geometry.pixel_size == 1 else truth * np.float32(geometry.pixel_size)
        return Problem(
            record.sinogram if coupled is None else coupled,
            geometry.shape,
            geometry,
            noise_norm=record.noise_norm if 0 <= record.noise_norm < np.inf else None,
            truth=truth,
            open_beam=record.open_beam,
            is_widened=self.is_widened,
            is_fourier=is_fourier,
            uncoupled=None if coupled is None else record.sinogram,
            part=part,
            summary=self.summary,
            unit=geometry.pixel_size,
            fdk=None if coupling else record.fdk,
        )


class Outcome(NamedTuple):
    """One slice's solutions, or the error that it failed with."""

    row: int
    # Their images are those to store: of the region, per unit of length, and on the device.
    solutions: Sequence[Solution] | Exception
    seconds: float
    remark: str = ""
    validation_errors: Sequence[float] = ()

    def result(self) -> Sequence[Solution]:
        """Returns the solutions, or raises the error."""
        if isinstance(self.solutions, Exception):
            raise self.solutions
        return self.solutions


@dataclass(frozen=True)
class Solver:
    """Solves slices on one device, in batches that fit in `room` bytes."""

    backend: Backend
    # Of the images that are wanted in the end.
    shape: tuple[int, int]
    room: float
    widest: int
    tick: Callable[[], None]
    validates: bool = False
    # What is stored of those images, if not all.
    region: Region | None = None

    def solve(self, inputs: Mapping[int, SliceInput]) -> Iterator[Outcome]:
        """Yields each slice's outcome as it ends, which need not be in order."""
        groups: dict[Any, dict[int, SliceInput]] = defaultdict(dict)
        for row, entry in inputs.items():
            geometry = widened(entry.geometry, self.shape) if entry.is_widened else entry.geometry
            groups[geometry, entry.choices][row] = entry
        solve = self._validate if self.validates else self._solve_alike
        for (geometry, choices), alike in groups.items():
            yield from map(self._cut, solve(alike, geometry, choices))

    def _cut(self, outcome: Outcome) -> Outcome:
        region = self.region or Region(self.shape, range(self.shape[0]), range(self.shape[1]))
        arrays = self.backend.arrays
        if isinstance(found := outcome.solutions, Exception) or region.is_all_of(found[0].image):
            return outcome
        images = (arrays.to_device(region.cut(solution.image, arrays.xp)) for solution in found)
        return outcome._replace(solutions=[replace(s, image=next(images)) for s in found])

    def _validate(
        self, inputs: Mapping[int, SliceInput], geometry: Geometry, choices: Sequence[Algorithm]
    ) -> Iterator[Outcome]:
        """Solves without the held-out views, and scores how well each image predicts them."""
        out, arrays = validation.left_out(geometry), self.backend.arrays
        kept = validation.with_views(geometry, ~out)
        records = [_record_of_views(arrays, o.record, ~out) for o in inputs.values()]
        again = SliceInput.all(
            arrays, records, [kept] * len(records), [tuple(choices)] * len(records)
        )
        rest = {
            row: new._replace(is_widened=old.is_widened)
            for (row, old), new in zip(inputs.items(), again, strict=True)
        }
        pair = self.backend.pair(validation.with_views(geometry, out))
        for outcome in self._solve_alike(rest, kept, choices):
            if not isinstance(outcome.solutions, Exception):
                images = [
                    found.image.reshape(-1) * geometry.pixel_size for found in outcome.solutions
                ]
                entry = inputs[outcome.row]
                given = (arrays.to_host(entry.record.sinogram)[out], entry.is_widened)
                errors = [
                    validation.prediction_error(arrays.to_host(predicted), *given)
                    for predicted in pair(Operator.FORWARD, images)
                ]
                outcome = outcome._replace(validation_errors=errors)
            yield outcome

    def _solve_alike(
        self, inputs: Mapping[int, SliceInput], geometry: Geometry, choices: Sequence[Algorithm]
    ) -> Iterator[Outcome]:
        """Solves slices that share their geometry and algorithms, and so can share a batch."""
        has_truth = any(entry.record.truth is not None for entry in inputs.values())
        backend, arrays = self.backend, self.backend.arrays
        needs = MemoryNeeds(geometry, choices, has_truth, backend.is_fourier, backend.on_gpu)
        try:
            sizes = plan_batches(needs, self.room, min(self.widest, len(inputs)))
        except SliceReconError as error:
            yield from (Outcome(row, error, 0.0) for row in inputs)
            return

        part = self.region.on_grid(geometry.shape) if self.region and not self.validates else None

        def steps(row: int, depth: int, restart: bool) -> Routine[list[Solution]]:
            problem = inputs[row].problem(geometry, backend.is_fourier, part)
            if choices[0].method == FBP:
                return [(yield from solve_by_fbp(problem, choices[0], arrays))]
            return (yield from solve_slice(problem, choices, arrays, depth, restart))

        spent = dict.fromkeys(inputs, 0.0)
        for size in sizes:
            restart = size is sizes[-1]
            starts = {row: partial(steps, row, size.depth, restart) for row in spent}
            for solve in self._within_memory(geometry, starts, size.width):
                spent[solve.key] += solve.seconds
                if isinstance(solve.error, BasisFullError):
                    continue
                entry = inputs[solve.key]
                remarks = ([_WIDE] if entry.is_widened else []) + _on_coverage(
                    entry.record.coverage
                )
                taken = max(solution.iterations for solution in solve.result) if solve.result else 0
                if needs.steps > size.depth < taken:
                    remarks.append(
                        f"restarted every {counted(size.depth, 'step')} to fit in memory"
                    )
                outcome = solve.error or solve.result
                yield Outcome(solve.key, outcome, spent.pop(solve.key), "; ".join(remarks))

    def _within_memory(
        self, geometry: Geometry, solves: Mapping[int, Callable[[], Routine[Any]]], width: int
    ) -> Iterator[Solve]:
        """Runs the solves. If memory runs out, the rest start over in batches half as wide."""
        starts = dict(solves)
        while starts:
            try:
                waiting = ((row, start()) for row, start in list(starts.items()))
                for solve in run_together(self.backend.pair(geometry), waiting, width, self.tick):
                    if solve.error and is_out_of_memory(solve.error):
                        raise solve.error
                    del starts[solve.key]
                    yield solve
            except Exception as error:
                if not is_out_of_memory(error):
                    raise
                traceback.clear_frames(error.__traceback__)
                if width == 1:
                    row = next(iter(starts))
                    yield Solve(row, starts.pop(row)(), error=NoRoomError(NO_MEMORY))
                width = max(width // 2, 1)
            if starts:
                self.backend.arrays.release()


def _record_of_views(arrays: Arrays, record: Record, chosen: np.ndarray) -> Record:
    views = arrays.table(np.flatnonzero(chosen), np.intp)
    return record._replace(
        sinogram=arrays.to_device(record.sinogram)[views],
        noise_norm=record.noise_norm * math.sqrt(chosen.mean()),
        coupled=None if record.coupled is None else record.coupled[views],
        fdk=None,
    )


def _on_coverage(share: float) -> list[str]:
    """Word a slice's remark on the share that the cone covers. NaN, for no cone, gives none."""
    text = "the cone covers this slice only in part: every view sees the inner {}% of its radius"
    return [text.format(math.floor(100 * share))] if share < 1 else []
