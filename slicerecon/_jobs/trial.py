"""A job tried on three slices, in this process, for a preview. Nothing is stored."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from .._calibrate.sampling import Gather
from .._clusters.cluster import Cluster
from .._clusters.local import choose_device
from .._common.listener import Listener
from .._common.text import counted
from .._errors import describe
from .._projectors.arrays import HOST
from .._projectors.backends import open_backend
from .._projectors.jit import clock
from .._settings import FBP, ClusterSettings, SolverSettings
from .._solvers.coupling import HALO
from .._solvers.fbp import WINDOWS, fbp
from .._solvers.problem import Status
from .._solvers.truncation import is_truncated, margin_for
from .._store.scans import Record
from .._tasks.batches import SliceInput, Solver
from .._tasks.sources import Neighbourhood, corrected
from .own_parts import check_own_parts
from .quick_cuts import QuickCuts
from .reading import read_cone, read_slices
from .reconstruction import Reconstruction
from .request import Request
from .scan_input import ScanInput, gatherer, open_input
from .scan_keeping import with_scan_keeping
from .series_input import find_series

# The very first and last slices seldom hold anything.
_HEIGHTS = {"Middle": 0.5, "Top": 0.1, "Bottom": 0.9}
# For all solves. What does not fit is shown by FBP.
_SECONDS = 12.0
_AS_A_FAN = " (its row alone, as a fan, to save time; the job uses the whole cone)"
# The sweep's centres, in half bins from the recipe's: dense near it, and reaching 4 bins.
_SHIFTS = (-8, -4, -2, -1, 0, 1, 2, 4, 8)


class ShownSlice(NamedTuple):
    """A slice that the preview shows, before it is solved."""

    title: str
    row: int
    # As the file has it; None where the scan is simulated.
    raw: np.ndarray | None
    record: Record


class SolvedSlice(NamedTuple):
    """A previewed slice's image, and how it was made."""

    # Per unit of length, or None if the slice fails.
    image: np.ndarray | None
    how: str
    # Of the job's own method; infinite where that was given up.
    seconds: float


@dataclass(frozen=True)
class Trial:
    """All that a preview shows of a job."""

    job: Reconstruction
    projection: np.ndarray | None
    flat: np.ndarray | None
    # The middle slice comes first.
    slices: list[tuple[ShownSlice, SolvedSlice]]
    # The middle slice by FBP, for each centre in the file's own bins.
    sweep: dict[float, np.ndarray]
    seconds_to_correct: float
    cuts: QuickCuts
    patience: float = _SECONDS


class _OutOfTime(BaseException):
    """The end of a preview's time. A solve would take a plain Exception for a failed slice."""


def try_job(request: Request, listener: Listener) -> Trial:
    """Decide a job's recipe, and solve three of its slices in this process."""

    def plan(given: ScanInput) -> Reconstruction:
        given = with_scan_keeping(given, request, None)
        return Reconstruction.of(request, given, choose_device("cpu"))

    with Cluster(ClusterSettings(workers=request.cluster.workers), None, listener) as cluster:
        series = find_series(request, listener)
        opened = partial(series.open_step, series.steps // 2, None) if series else open_input
        given = opened(request, None, cluster, listener, lambda draft: plan(draft).local_plan())
        job, gather = plan(given), gatherer(given.input_ref, given.found.frames.data, cluster)
        with given.stamp.unchanged():
            shown, seconds = _read(job, gather, cuts := QuickCuts(job))
    check_own_parts(job, None)
    for decision in job.decisions:
        listener.note(*decision)
    sweep = _sweep(shown[0], job)
    slices = _solve_all(shown, job)
    projection, flat = (
        stack.read(1, slice(views[0], views[0] + 1))[:, 0] if stack and views else None
        for stack, views in (
            (given.found.frames.data, given.recipe.measurement.views),
            (given.found.frames.flats, next(iter(given.recipe.measurement.flats), ())),
        )
    )
    return Trial(job, projection, flat, slices, sweep, seconds, cuts)


def _read(job: Reconstruction, gather: Gather, cuts: QuickCuts) -> tuple[list[ShownSlice], float]:
    """Read the slices to show. Also returns the seconds that correcting one takes."""
    given, recipe, titles = job.input, job.recipe, dict[int, str]()
    for title, share in _HEIGHTS.items():
        row = recipe.rows[int(share * len(recipe.rows))]
        if title == "Middle" and recipe.cone:
            # In the source's plane, a row is its slice's fan.
            middle = recipe.cone.middle_row
            row = min(recipe.rows, key=lambda row: abs(row - middle))
        titles.setdefault(row, title)
    near = {row + lag for row in titles for lag in range(-HALO, HALO + 1) if recipe.couplings}
    near = near.intersection(given.recipe.rows).difference(titles)
    rows = [*sorted(near), *titles]
    rows += [row for row in cuts.rows if row not in rows]
    shown, least, records = [], math.inf, {}
    fans = read_cone(given.found.frames, given.recipe, rows, gather) if recipe.cone else {}
    for row, raw, record, seconds in read_slices(given.found.frames, recipe, rows, gather):
        if row in fans:
            record = record._replace(**fans[row])
        elif recipe.cone and row in titles and abs(row - recipe.cone.middle_row) > 1:
            titles[row] += _AS_A_FAN
        record = corrected(record, job.request.python.correction, job.geometry)
        if row in titles:
            shown.append(ShownSlice(titles[row], row, raw, record))
        least = min(least, seconds)
        if row in near or row in titles:
            records[row] = record
        cuts.add(row, record.sinogram)
        if len(shown) == len(titles) and cuts.is_out_of_time:
            break
    for place, row in enumerate(one.row for one in list(shown)):
        coupling = job.algorithm(job.plans[0].of(row)).coupling
        found = Neighbourhood(HOST, sorted(records.items()), HALO).take(row, coupling)
        assert isinstance(found, Record)
        shown[place] = shown[place]._replace(record=found)
    return shown, least


def _sweep(shown: ShownSlice, job: Reconstruction) -> dict[float, np.ndarray]:
    """Reconstruct a slice by FBP at each of a range of centres."""
    sinogram, recipe, binning = shown.record.sinogram, job.recipe, job.request.reading.bin
    if recipe.to_simulate or not np.isfinite(sinogram).all():
        return {}
    center, images = recipe.centers[shown.row - recipe.first], {}
    is_fourier = job.request.cluster.projector == "fourier"
    for tried in (center + shift / 2 for shift in _SHIFTS):
        if 0 <= tried <= recipe.geometry.bins - 1:
            geometry = replace(job.geometry, center=tried)
            margin = margin_for(geometry) * is_truncated(sinogram, geometry)
            in_the_file = job.input.found.frames.first_bin + tried * binning + (binning - 1) / 2
            images[in_the_file] = fbp(sinogram, geometry, margin, WINDOWS["hann"], is_fourier)
    return images


def _solve_all(
    shown: list[ShownSlice], job: Reconstruction
) -> list[tuple[ShownSlice, SolvedSlice]]:
    # The first solve makes tables that the others share, which the forecast must not count.
    _solve(shown[0], job, SolverSettings(method=FBP))
    deadline, slices = clock() + _SECONDS, list[tuple[ShownSlice, SolvedSlice]]()
    for slice_ in shown:
        solved = None
        if not slices or clock() + slices[0][1].seconds < deadline:
            solved = _solve(slice_, job, job.plans[0].of(slice_.row), deadline)
        if solved is None:
            quick = _solve(slice_, job, SolverSettings(method=FBP, filter="auto"))
            assert quick is not None
            solved = SolvedSlice(quick.image, f"{quick.how}, to save time", math.inf)
        slices.append((slice_, solved))
    return slices


def _solve(
    shown: ShownSlice,
    job: Reconstruction,
    settings: SolverSettings,
    deadline: float = math.inf,
) -> SolvedSlice | None:
    """Solve one slice, or return None if that does not end by the deadline."""

    def tick() -> None:
        if clock() > deadline:
            raise _OutOfTime

    backend = open_backend("cpu", job.request.cluster.projector)
    solver = Solver(backend, job.shape, job.room, 1, tick, region=job.region)
    center = job.recipe.centers[shown.row - job.recipe.first]
    geometry = replace(job.geometry, center=center)
    order = SliceInput.of(shown.record, geometry, (job.algorithm(settings, job.request.pair),))
    began = clock()
    try:
        (outcome,) = solver.solve({shown.row: order})
    except _OutOfTime:
        return None
    if isinstance(outcome.solutions, Exception):
        return SolvedSlice(None, f"fails: {describe(outcome.solutions)}", 0.0)
    (solution,) = outcome.solutions
    how = settings.method.upper()
    if solution.status is not Status.DIRECT:
        how += f", {counted(solution.iterations, 'step')}"
    how = "; ".join(filter(None, [how, outcome.remark, *solution._remarks]))
    return SolvedSlice(solution.image, how, clock() - began)
