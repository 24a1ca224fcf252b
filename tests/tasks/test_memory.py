import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from slicerecon import ParallelGeometry, SliceReconError, SolverSettings
from slicerecon._clusters import kept
from slicerecon._clusters.local import Device
from slicerecon._common.listener import Listener
from slicerecon._jobs import job, reconstruction, submit
from slicerecon._jobs.request import make_request
from slicerecon._jobs.start import submit_many, submit_one
from slicerecon._projectors.backends import open_backend
from slicerecon._solvers.algorithm import resolve
from slicerecon._store.scans import Record
from slicerecon._tasks.batches import SliceInput, Solver
from slicerecon._tasks.memory import BatchSize, MemoryNeeds, plan_batches, usable_bytes
from tests.helpers import algorithm, blob_problem, half_turn, relative

LARGE = ParallelGeometry(angles_rad=half_turn(1800), bins=2048)


def solve(problem, geometry, settings, count, room=1e12, projector="native"):
    truth = problem.truth
    records = [
        Record(problem.data.copy(), np.nan, None if truth is None else truth.copy())
        for _ in range(count)
    ]
    solver = Solver(open_backend("cpu", projector), geometry.shape, room, 16, lambda: None)
    yield from solver.solve(
        {
            row: SliceInput.of(record, geometry, (resolve(settings),))
            for row, record in enumerate(records)
        }
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "width", "views", "has_truth"),
    [
        ({"method": "ba-gkb", "max_iter": 20}, 16, 60, False),
        ({"method": "ab-gkb", "max_iter": 40}, 1, 200, True),
        ({"method": "ba-gmres", "max_iter": 10, "back": "filtered"}, 4, 200, True),
        ({"method": "ab-gmres", "max_iter": 20}, 8, 100, False),
        ({"method": "ba-gkb", "max_iter": 3, "prior": "tv"}, 8, 60, True),
        ({"method": "ab-gkb", "max_iter": 3, "prior": "tv"}, 8, 200, False),
        ({"method": "ab-gmres", "max_iter": 3, "nonnegative": True}, 8, 200, False),
        ({"method": "ba-gmres", "max_iter": 3, "prior": "tv"}, 8, 100, False),
    ],
)
def test_the_formula_holds_to_a_quarter(options, width, views, has_truth):
    problem, geometry = blob_problem(160, views)
    problem = problem if has_truth else replace(problem, truth=None)
    settings = SolverSettings(stop="none", **options)
    list(solve(problem, geometry, replace(settings, max_iter=1), width))
    tracemalloc.start()
    for outcome in solve(problem, geometry, settings, width):
        assert outcome.solutions[0].iterations == settings.max_iter
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    planned = MemoryNeeds(geometry, [resolve(settings)], has_truth).bytes(
        BatchSize(width, settings.max_iter)
    )
    assert planned == pytest.approx(peak, rel=0.25)


@pytest.mark.parametrize("options", [{}, {"method": "ba-gmres"}, {"prior": "huber"}], ids=str)
def test_the_formula_holds_on_the_fourier_pair(options):
    # So sharp a scan keeps the whole band, for which the formula must make room.
    problem, geometry = blob_problem(400, 300, 0.003)
    run = (replace(problem, truth=None), geometry, SolverSettings(**options), 1, 1e12, "fourier")
    list(solve(*run))
    tracemalloc.start()
    # A new thread makes its spectrum anew.
    with ThreadPoolExecutor(1) as thread:
        (outcome,) = thread.submit(list, solve(*run)).result()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    stage = BatchSize(1, outcome.solutions[0].iterations)
    assert MemoryNeeds(geometry, [resolve(run[2])], False, True).bytes(stage) == pytest.approx(
        peak, rel=0.25
    )


@pytest.mark.parametrize(
    ("options", "depth"),
    [({}, 20), ({"method": "ab-gmres"}, 20), ({"prior": "tv"}, 1), ({"stop": "none"}, 150)],
)
def test_large_slices_fit_into_8_gb_with_no_restart(options, depth):
    needs = MemoryNeeds(LARGE, [algorithm(**options)], False)
    assert plan_batches(needs, usable_bytes(8e9), 16)[-1].depth == depth


def test_where_nothing_fits_the_numbers_are_given():
    with pytest.raises(SliceReconError, match=r"2048 x 2048 .* needs \d+ MB .* has 255 MB"):
        plan_batches(MemoryNeeds(LARGE, [algorithm()], False), usable_bytes(7e8), 16)


def test_less_memory_narrows_the_batch_before_it_changes_an_image():
    problem, geometry = blob_problem(64, 90, 0.003)
    settings = SolverSettings(back="pixel")
    needs = MemoryNeeds(geometry, [resolve(settings)], True)
    (free,) = next(solve(problem, geometry, settings, 1)).solutions
    room = needs.bytes(BatchSize(8, 32))
    assert free.iterations > 32 and plan_batches(needs, room, 8)[0] == BatchSize(8, 32)
    outcomes = list(solve(problem, geometry, settings, 8, room))
    assert sorted(outcome.row for outcome in outcomes) == list(range(8))
    for outcome in outcomes:
        np.testing.assert_array_equal(outcome.solutions[0].image, free.image)
    (tight,) = solve(problem, geometry, settings, 1, needs.bytes(BatchSize(1, 20)))
    assert (
        "restarted every 20 steps" in tight.remark
        and relative(tight.solutions[0].image, free.image) < 0.05
    )


@pytest.mark.parametrize(
    ("reach", "center", "advised", "grid"),
    [(0.6, 511.5, "0.7GB", 1536), (1.3, 511.5, "0.7GB", 1024), (0.6, 311.5, "0.9GB", 2136)],
)
def test_a_job_is_planned_for_the_grid_of_its_slices(monkeypatch, reach, center, advised, grid):
    t = (np.arange(1024) - center) * reach / (1023 - center)
    noise = np.random.default_rng(0).normal(0, 0.01, (200, 1024))
    np.save("scan.npy", np.sqrt(np.clip(1 - t**2, 0, None)) + noise)
    given = {"angles": "0:180", "center": center, "signal": "attenuation", "device": "cpu"}
    schedules = []
    monkeypatch.setattr(job, "launch", lambda prepared, *_: schedules.append(prepared.schedule))

    def planned(limit):
        options = given | {"workers": 1, "memory_limit": limit}
        request = make_request("scan.npy", "r.zarr", True, options)
        submit_one(request, Listener())
        return schedules[-1].needs[0].geometry.shape

    with pytest.raises(SliceReconError, match=f"{advised} or more"):
        planned("450MB")
    assert planned(advised) == (grid, grid)
    if grid == 1024:
        assert planned("600MB") == (grid, grid)
    else:
        with pytest.raises(SliceReconError, match=f"{advised} or more"):
            planned("550MB")


def test_a_shared_cluster_is_sized_again_for_truncated_scans(monkeypatch):
    """Two workers have room for the plain grid, and only one for the widened one."""
    t = np.linspace(-1, 1, 1024)
    for name, reach in (("wide", 0.6), ("wider", 0.5), ("whole", 1.3)):
        np.save(name, np.tile(np.sqrt(np.clip(1 - (reach * t) ** 2, 0, None)), (200, 1)))
    monkeypatch.setattr(submit, "choose_device", lambda _: Device("cpu", "", 2))
    monkeypatch.setattr(reconstruction, "share_of_memory", lambda _, workers: 1.1e9 / workers)
    plans, start = [], kept.local_workers

    def in_threads(plan, listener):
        plans.append(plan.workers)
        return start(replace(plan, threads=True), listener)

    monkeypatch.setattr(kept, "local_workers", in_threads)
    monkeypatch.setattr(
        job, "launch", lambda prepared, _, on, __: on.client(prepared[0].local) and None
    )
    options = {"angles": "0:180", "center": 511.5, "signal": "attenuation"}
    names = ("wide", "wider", "whole")
    scans = submit_many(
        [make_request(f"{n}.npy", f"{n}.zarr", True, options) for n in names], Listener()
    )
    # The first start is for the draft, which is not known to be truncated.
    assert plans == [2, 1, 2] and not any(scan.errors for scan in scans)
