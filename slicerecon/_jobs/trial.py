"""A job tried on three slices, in this process, for a preview. Nothing is stored."""

import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._clusters.cluster import Cluster
from .._clusters.local import choose_device
from .._corrections.chain import Strip, finish_sinogram, open_beams, slices_of
from .._errors import describe
from .._listener import Listener
from .._projectors.backends import open_backend
from .._projectors.jit import clock_without_compiling
from .._recipe.measurement import Measurement, Sample
from .._recipe.sample import Gather
from .._settings import FBP, ClusterSettings, SolverSettings
from .._solvers.fbp import WINDOWS, fbp
from .._solvers.problem import Status
from .._store.scans import Record, value_of
from .._tasks.batches import Order, Solver
from .._tasks.grids import fit_to, is_truncated, margin_for
from .._tasks.simulate import simulated
from .._text import counted
from .intake import Intake, gatherer, take_in
from .request import Request
from .work import Work

# The very first and last slices seldom hold anything.
_HEIGHTS = {"Middle": 0.5, "Top": 0.1, "Bottom": 0.9}
# For all solves. What does not fit is shown by FBP.
_SECONDS = 12.0
_SHIFTS = (-8, -4, -2, -1, 0, 1, 2, 4, 8)
Clock = Callable[[], float]


class Shown(NamedTuple):
    title: str
    row: int
    # As the file has it; None where the scan is simulated.
    raw: np.ndarray | None
    record: Record


class Solved(NamedTuple):
    # Per unit of length, or None if the slice fails.
    image: np.ndarray | None
    how: str
    # Of the job's own method; infinite where that was given up.
    seconds: float


@dataclass(frozen=True)
class Trial:
    work: Work
    intake: Intake
    projection: np.ndarray | None
    flat: np.ndarray | None
    # The middle slice comes first.
    slices: list[tuple[Shown, Solved]]
    # The middle slice by FBP, for each centre in the file's own bins.
    sweep: dict[float, np.ndarray]
    seconds_to_correct: float
    patience: float = _SECONDS


class _OutOfTime(BaseException):
    """Passes through a solve, which takes any other exception for its slice's failure."""


def try_job(request: Request, listener: Listener) -> Trial:
    with Cluster(ClusterSettings(workers=request.cluster.workers), None, listener) as cluster:
        intake = take_in(request, None, cluster, listener)
        shown, seconds = _read(intake, gatherer(intake.origin, intake.found.frames.data, cluster))
    work = Work.of(request, intake.recipe, choose_device("cpu"))
    sweep = _sweep(shown[0], work, intake)
    with clock_without_compiling() as clock:
        slices = _solve_all(shown, work, clock)
    projection, flat = (
        stack.read(1, slice(views[0], views[0] + 1))[:, 0] if stack and views else None
        for stack, views in (
            (intake.found.frames.data, intake.recipe.views),
            (intake.found.frames.flats, next(iter(intake.recipe.flats), ())),
        )
    )
    return Trial(work, intake, projection, flat, slices, sweep, seconds)


def _read(intake: Intake, gather: Gather) -> tuple[list[Shown], float]:
    """And the seconds that correcting takes for each slice."""
    recipe, frames = intake.recipe, intake.found.frames
    corrections, (height, _, bins) = recipe.corrections, frames.data.shape
    titles: dict[int, str] = {}
    for title, share in _HEIGHTS.items():
        titles.setdefault(recipe.rows[int(share * len(recipe.rows))], title)
    spans = {row: range(row, row + 1) for row in titles}
    needed = {
        r: corrections.rows_for(s, height, bins) if corrections else s for r, s in spans.items()
    }
    sample = Sample.of(frames, sorted(set().union(*needed.values())), gather)
    shown, seconds = [], math.inf
    for row, title in titles.items():
        began, first = time.perf_counter(), sample.rows.index(needed[row].start)
        part = slice(first, first + len(needed[row]))
        raw, noise = sample.data[part], value_of(frames.noise_norm, row)
        if recipe.simulation:
            (record,) = simulated(raw, spans[row], recipe.simulation, Counter())
            shown.append(Shown(title, row, None, record._replace(truth=None)))
        elif corrections is None:
            beam = frames.open_beam.read(0, slice(row, row + 1))[0] if frames.open_beam else None
            shown.append(Shown(title, row, raw[0], Record(raw[0].astype("f"), noise, None, beam)))
        else:
            measurement = Measurement(recipe.views, recipe.darks, recipe.flats, corrections)
            fields = measurement.fields(sample.of_rows(part))
            strip = Strip(raw[:, list(recipe.views)], needed[row], height, fields)
            (lines,) = slices_of(strip, spans[row], corrections, Counter())
            binned = slice(row * corrections.binning[0] - needed[row].start, None)
            (beam,) = open_beams(fields.of_rows(binned), 1, recipe.bins, corrections)
            known = beam if corrections.signal == "counts" else None
            record = Record(finish_sinogram(lines, corrections), noise, None, known)
            shown.append(Shown(title, row, raw[binned.start], record))
        # In the job, neighbouring slices share their rows.
        sharing = len(needed[row]) / (corrections.binning[0] if corrections else 1)
        seconds = min(seconds, (time.perf_counter() - began) / min(sharing, 4))
    return shown, seconds


def _sweep(shown: Shown, work: Work, intake: Intake) -> dict[float, np.ndarray]:
    sinogram, recipe, binning = shown.record.sinogram, work.recipe, work.request.reading.bin
    if recipe.simulation or not np.isfinite(sinogram).all():
        return {}
    center, images = recipe.centers[shown.row - recipe.first], {}
    is_fourier = work.request.cluster.projector == "fourier"
    for tried in (center + shift / 2 for shift in _SHIFTS):
        if 0 <= tried <= recipe.bins - 1:
            geometry = replace(work.geometry, center=tried)
            margin = margin_for(geometry) * is_truncated(sinogram, geometry)
            in_the_file = intake.found.frames.first_bin + tried * binning + (binning - 1) / 2
            images[in_the_file] = fbp(sinogram, geometry, margin, WINDOWS["hann"], is_fourier)
    return images


def _solve_all(shown: list[Shown], work: Work, clock: Clock) -> list[tuple[Shown, Solved]]:
    # The first solve makes tables that the others share, which the forecast must not count.
    _solve(shown[0], work, SolverSettings(method=FBP), clock)
    deadline, slices = clock() + _SECONDS, list[tuple[Shown, Solved]]()
    for slice_ in shown:
        solved = None
        if not slices or clock() + slices[0][1].seconds < deadline:
            solved = _solve(slice_, work, work.plans[0].of(slice_.row), clock, deadline)
        if solved is None:
            quick = _solve(slice_, work, SolverSettings(method=FBP, filter="auto"), clock)
            assert quick is not None
            solved = Solved(quick.image, f"{quick.how}, to save time", math.inf)
        slices.append((slice_, solved))
    return slices


def _solve(
    shown: Shown, work: Work, settings: SolverSettings, clock: Clock, deadline: float = math.inf
) -> Solved | None:
    """None if it does not end by the deadline."""

    def tick() -> None:
        if clock() > deadline:
            raise _OutOfTime

    backend = open_backend("cpu", work.request.cluster.projector)
    solver = Solver(backend, work.geometry, work.shape, work.room, 1, tick)
    order = Order(shown.record, work.recipe.centers[shown.row - work.recipe.first], (settings,))
    began = clock()
    try:
        (outcome,) = solver.solve({shown.row: order})
    except _OutOfTime:
        return None
    if isinstance(outcome.solutions, Exception):
        return Solved(None, f"fails: {describe(outcome.solutions)}", 0.0)
    (solution,) = outcome.solutions
    how = settings.method.upper()
    if solution.status is not Status.DIRECT:
        how += f", {counted(solution.iterations, 'step')}"
    how = "; ".join(filter(None, [how, outcome.remark, solution._doubt]))
    image = fit_to(solution.image, work.shape) / work.geometry.pixel_size
    return Solved(image, how, clock() - began)
