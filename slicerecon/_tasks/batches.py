"""The solving of a set of slices: grouped by geometry, in batches that fit in memory."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._errors import SliceReconError
from .._geometry import Geometry, bins_per_pixel
from .._projectors.backends import Backend
from .._projectors.pair import Operator
from .._settings import FBP, SolverSettings
from .._solvers.direct import direct
from .._solvers.problem import Problem, Solution
from .._solvers.solver import TooDeepError, solve_slice
from .._solvers.steps import Steps, run_together
from .._store.scans import Record
from . import validation
from .grids import fit_to, is_truncated, margin_for, smooth_start, widened
from .memory import Needs, Stage, plan_stages

_WIDE = "solved on a larger grid, since something absorbs at the detector's edge"


class Order(NamedTuple):
    record: Record
    center: float
    # Settings that share one solve.
    choices: tuple[SolverSettings, ...]


class Outcome(NamedTuple):
    row: int
    # Per pixel, on the grid solved on.
    solutions: Sequence[Solution] | Exception
    seconds: float
    remark: str = ""
    validation_errors: Sequence[float] = ()


@dataclass(frozen=True)
class Solver:
    backend: Backend
    geometry: Geometry
    # Of the images that are wanted in the end.
    shape: tuple[int, int]
    room: float
    widest: int
    tick: Callable[[], None]
    validates: bool = False

    def solve(self, orders: Mapping[int, Order]) -> Iterator[Outcome]:
        groups = defaultdict(list)
        for row, (record, center, choices) in orders.items():
            geometry = replace(self.geometry, center=center)
            wide = record.truth is None and is_truncated(record.sinogram, geometry)
            groups[geometry, wide, choices].append(row)
        for (geometry, wide, choices), rows in groups.items():
            records = {row: orders[row].record for row in rows}
            geometry = widened(geometry, self.shape) if wide else geometry
            solve = self._validate if self.validates else self._solve_alike
            yield from solve(records, geometry, wide, choices)

    def _validate(
        self,
        records: dict[int, Record],
        geometry: Geometry,
        wide: bool,
        choices: Sequence[SolverSettings],
    ) -> Iterator[Outcome]:
        out, arrays = validation.left_out(geometry), self.backend.arrays
        rest = {row: validation.record_of_views(record, ~out) for row, record in records.items()}
        pair = self.backend.pair(validation.with_views(geometry, out))
        for outcome in self._solve_alike(
            rest, validation.with_views(geometry, ~out), wide, choices
        ):
            if not isinstance(outcome.solutions, Exception):
                images = [arrays.to_device(found.image.reshape(-1)) for found in outcome.solutions]
                measured = records[outcome.row].sinogram[out]
                errors = [
                    validation.prediction_error(arrays.to_host(predicted), measured)
                    for predicted in pair(Operator.FORWARD, images)
                ]
                outcome = outcome._replace(validation_errors=errors)
            yield outcome

    def _solve_alike(
        self,
        records: dict[int, Record],
        geometry: Geometry,
        wide: bool,
        choices: Sequence[SolverSettings],
    ) -> Iterator[Outcome]:
        has_truth = any(record.truth is not None for record in records.values())
        needs = Needs(geometry, choices, has_truth, self.backend.is_fourier)
        try:
            stages = plan_stages(needs, self.room, min(self.widest, len(records)))
        except SliceReconError as error:
            yield from (Outcome(row, error, 0.0) for row in records)
            return
        arrays, fourier = self.backend.arrays, self.backend.is_fourier

        def steps(record: Record, stage: Stage) -> Steps[list[Solution]]:
            if choices[0].method == FBP:
                problem, margin = _problem(record, geometry), margin_for(geometry) * wide
                return [(yield from direct(problem, choices[0], arrays, margin, fourier))]
            start = smooth_start(record.sinogram, geometry, fourier) if wide else None
            problem, restart = _problem(record, geometry, start), stage is stages[-1]
            return (yield from solve_slice(problem, choices, arrays, stage.depth, restart))

        pair, spent = self.backend.pair(geometry), dict.fromkeys(records, 0.0)
        for stage in stages:
            waiting = [(row, steps(records[row], stage)) for row in spent]
            for solve in run_together(pair, waiting, stage.width, self.tick):
                spent[solve.key] += solve.seconds
                if isinstance(solve.error, TooDeepError):
                    continue
                remarks = [_WIDE] * (wide and choices[0].method != FBP)
                taken = max(solution.iterations for solution in solve.result) if solve.result else 0
                if needs.steps > stage.depth < taken:
                    remarks.append(f"restarted every {stage.depth} steps to fit in memory")
                outcome = solve.error or solve.result
                yield Outcome(solve.key, outcome, spent.pop(solve.key), "; ".join(remarks))


def _problem(record: Record, geometry: Geometry, start: np.ndarray | None = None) -> Problem:
    truth = record.truth
    if truth is not None:
        truth = fit_to(truth, geometry.shape)
        truth = truth if geometry.pixel_size == 1 else truth * np.float32(geometry.pixel_size)
    return Problem(
        record.sinogram,
        geometry.shape,
        geometry.angles_rad,
        record.noise_norm if 0 <= record.noise_norm < np.inf else None,
        truth,
        start,
        bins_per_pixel(geometry),
        geometry,
        record.open_beam,
    )
