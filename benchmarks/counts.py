"""What the emulator counts of a job on a GPU: launches, copies, waits and the host's own time."""

import math
import sys
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import NamedTuple
from unittest import mock

import numpy as np

import slicerecon
from slicerecon._clusters.local import LocalPlan, local_cluster
from slicerecon._projectors.backends import open_backend
from slicerecon._tasks import equipment, solve, turns
from slicerecon._tasks.sources import fetch_all
from tests.helpers import METHODS, blob_problem, solve_batch
from tests.projectors import emulation

from .common import table, verdict
from .ingest import write_exchange

BLOCK = 16
JOBS = {
    "The default": {},
    "`--method fbp`": {"method": "fbp", "filter": "hann"},
    "`--rings`": {"rings": True},
}
SOLVES = {method: {"method": method} for method in METHODS} | {
    "a round of tv, ba-gmres": {"method": "ba-gmres", "prior": "tv"},
    "a round of tv, ba-gkb (two steps)": {"prior": "tv"},
}


class Counts(NamedTuple):
    """Of one task."""

    slices: int
    launches: Counter
    # How many values each copy had.
    uploads: list[int]
    downloads: list[int]
    waits: list[str]

    @property
    def each(self) -> float:
        """Launches and copies for each slice."""
        return (self.launches.total() + len(self.uploads) + len(self.downloads)) / self.slices


def counted_job(given: str, after: Callable = id, **options) -> list[Counts]:
    """Run a job on one worker with an emulated GPU, a task at a time. `after` sees each task."""
    found, run = [], solve.BlockSolver.run

    def counted_run(self):
        emulation.forget()
        repairs = run(self)
        lists = map(list, (emulation.TO_DEVICE, emulation.TO_HOST, emulation.WAITS))
        found.append(Counts(len(self._task.rows), Counter(emulation.LAUNCHES), *lists))
        after(self)
        return repairs

    with (
        mock.patch.object(solve.BlockSolver, "run", counted_run),
        mock.patch.object(equipment, "GPU_WIDTH", BLOCK),
        # A GPU ends a block before anything is due to be handed over.
        mock.patch.object(turns, "_HANDOVER_SECONDS", math.inf),
        local_cluster(LocalPlan("cpu", "", 1, 2**34, threads=True)) as client,
    ):
        slicerecon.reconstruct(given, "r.zarr", client=client, overwrite=True, **options)
    return found


def host_seconds(task: solve.BlockSolver) -> float:
    """Correct and solve a task's block again, with a device that does nothing."""
    rows = task._task.rows
    fetched = list(fetch_all(task._source, task._job, rows))
    work = partial(emulation.replayed, lambda: list(task._solve(rows, fetched, lambda: None)))
    return turns.on_device(task._backend, work) / len(rows)


def a_step(projector: str, slices: int, options: dict) -> np.ndarray:
    """Launches, waits and copies of small tables to the device."""
    problems = [blob_problem(24, 24, 0.05, seed)[0] for seed in range(slices)]
    backend, found = open_backend("cuda", projector), []
    for steps in (1, 4, 12):
        emulation.forget()
        settings = {"back": "filtered", "stop": "none", "max_iter": steps} | options
        solve_batch(problems, blob_problem(24, 24)[1], backend, slices, **settings)
        found.append([len(emulation.LAUNCHES), len(emulation.WAITS), len(emulation.TO_DEVICE)])
    return np.subtract(found[2], found[1]) / 8


def whole_jobs() -> None:
    write_exchange("raw.h5", 4 * BLOCK)
    rows = []
    for title, options in JOBS.items():
        tasks = []
        first, *later = counted_job("raw.h5", tasks.append, quiet=True, **options)
        each, waits = np.mean([(c.each, len(c.waits)) for c in later], axis=0)
        host = 1e3 * host_seconds(tasks[-1])
        figures = ((each, 20), (waits, 16), (host, 1))
        cells = [f"{found:.3g}, {most}: {verdict(found <= most)}" for found, most in figures]
        rows.append([title, *cells, f"{first.each:.0f} / {len(first.waits)}"])
    header = ["", "Launches and copies a slice", "Waits a block", "The host's ms a slice"]
    table(f"Blocks of {BLOCK} at real size", [*header, "The first block's, with tables"], rows)


def run() -> None:
    emulation.MACHINE.free = emulation.MACHINE.total = 80 * 2**30
    with mock.patch.dict(sys.modules, emulation.modules()):
        whole_jobs()
        batches = [(projector, slices) for projector in ("native", "fourier") for slices in (1, 32)]
        rows = [
            [name, *("{:.0f} / {:.1f} / {:.0f}".format(*a_step(*b, options)) for b in batches)]
            for name, options in SOLVES.items()
        ]
    header = ["", *(f"{projector}, {slices}" for projector, slices in batches)]
    table("Launches / waits / small uploads a step, by pair and slices", header, rows)
