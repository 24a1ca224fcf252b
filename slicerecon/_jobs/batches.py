"""The solving of a set of slices: grouped by geometry, in batches that fit in memory."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._errors import SliceReconError
from .._geometry import Geometry, bins_per_pixel
from .._krylov.problem import Problem, Solution, Status
from .._krylov.solver import TooDeepError, check_data, solve_slice
from .._krylov.steps import Steps, run_together
from .._projectors.backends import Backend
from .._projectors.fbp import fbp
from .._projectors.pair import Operator
from .._scans.scan import Record
from .._settings import SolverSettings
from .fields import fit_to, is_truncated, smooth_start, widened
from .memory import Needs, Stage, plan_stages

_WIDE = "solved on a larger grid, since something absorbs at the detector's edge"


class Order(NamedTuple):
    record: Record
    center: float
    # Empty for filtered back projection.
    choices: tuple[SolverSettings, ...]


class Outcome(NamedTuple):
    row: int
    # Per pixel, on the grid solved on.
    solutions: Sequence[Solution] | Exception
    seconds: float
    remark: str = ""


@dataclass(frozen=True)
class Solver:
    backend: Backend
    geometry: Geometry
    # Of the images that are wanted in the end.
    shape: tuple[int, int]
    room: float
    widest: int
    tick: Callable[[], None]

    def solve(self, orders: Mapping[int, Order]) -> Iterator[Outcome]:
        groups = defaultdict(list)
        for row, (record, center, choices) in orders.items():
            geometry = replace(self.geometry, center=center)
            wide = record.truth is None and is_truncated(record.sinogram, geometry)
            groups[geometry, wide, choices].append(row)
        for (geometry, wide, choices), rows in groups.items():
            records = {row: orders[row].record for row in rows}
            geometry = widened(geometry, self.shape) if wide else geometry
            if choices:
                yield from self._iterate(records, geometry, wide, choices)
            else:
                yield from self._filter(records, geometry, wide)

    def _iterate(
        self,
        records: dict[int, Record],
        geometry: Geometry,
        wide: bool,
        choices: Sequence[SolverSettings],
    ) -> Iterator[Outcome]:
        needs = Needs(geometry, choices, any(own.truth is not None for own in records.values()))
        try:
            stages = plan_stages(needs, self.room, min(self.widest, len(records)))
        except SliceReconError as error:
            yield from (Outcome(row, error, 0.0) for row in records)
            return

        def steps(record: Record, stage: Stage) -> Steps[list[Solution]]:
            start = smooth_start(record.sinogram, geometry) if wide else None
            problem = _problem(record, geometry, start)
            restart = stage is stages[-1]
            return (
                yield from solve_slice(problem, choices, self.backend.arrays, stage.depth, restart)
            )

        pair, spent = self.backend.pair(geometry), dict.fromkeys(records, 0.0)
        for stage in stages:
            waiting = [(row, steps(records[row], stage)) for row in spent]
            for solve in run_together(pair, waiting, stage.width, self.tick):
                spent[solve.key] += solve.seconds
                if isinstance(solve.error, TooDeepError):
                    continue
                remarks = [_WIDE] * wide
                if solve.result and needs.steps > stage.depth < max(
                    s.iterations for s in solve.result
                ):
                    remarks.append(f"restarted every {stage.depth} steps to fit in memory")
                outcome = solve.error or solve.result
                yield Outcome(solve.key, outcome, spent.pop(solve.key), "; ".join(remarks))

    def _filter(
        self, records: dict[int, Record], geometry: Geometry, wide: bool
    ) -> Iterator[Outcome]:
        def steps(record: Record) -> Steps[list[Solution]]:
            check_data(record.sinogram)
            image = fbp(record.sinogram, geometry, geometry.bins // 3 if wide else 0)
            arrays = self.backend.arrays
            fitted = arrays.to_host((yield Operator.FORWARD, arrays.to_device(image.reshape(-1))))
            residual = float(np.linalg.norm(fitted.astype(float) - record.sinogram.reshape(-1)))
            status = Status.DIRECT if record.sinogram.any() else Status.EMPTY
            return [Solution(image, status, residual_norm=residual, noise_norm=record.noise_norm)]

        waiting = [(row, steps(record)) for row, record in records.items()]
        for solve in run_together(
            self.backend.pair(geometry), waiting, min(self.widest, 8), self.tick
        ):
            yield Outcome(solve.key, solve.error or solve.result, solve.seconds)


def _problem(record: Record, geometry: Geometry, start: np.ndarray | None) -> Problem:
    truth = record.truth
    if truth is not None:
        truth = fit_to(truth, geometry.shape)
        truth = truth if geometry.pixel_size == 1 else truth * np.float32(geometry.pixel_size)
    known = record.noise_norm if 0 <= record.noise_norm < np.inf else None
    width = bins_per_pixel(geometry)
    return Problem(record.sinogram, geometry.shape, geometry.angles_rad, known, truth, start, width)
