"""What the benchmarks share: where data is, how time is taken, and how figures are printed."""

import contextlib
import os
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import llvmlite.binding
import numpy as np
import psutil

from slicerecon import ParallelGeometry, Solution, SolverSettings
from slicerecon._geometry import Geometry
from slicerecon._projectors.arrays import HOST
from slicerecon._projectors.backends import choose_projector, open_backend
from slicerecon._projectors.fourier.pair import fourier_pair, suits_fourier
from slicerecon._projectors.joseph.cpu import CpuPair
from slicerecon._projectors.pair import Pair, Routine
from slicerecon._settings import FBP
from slicerecon._solvers.algorithm import Algorithm, resolve
from slicerecon._solvers.batching import run_together
from slicerecon._solvers.fbp_method import solve_by_fbp
from slicerecon._solvers.problem import Problem
from slicerecon._solvers.solver import solve_slice
from slicerecon._store.scans import Record
from slicerecon._tasks.batches import SliceInput, Solver

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
OUT = Path(__file__).resolve().parent / "out"
COMMAND = (sys.executable, "-m", "slicerecon")


def hardware() -> str:
    features = llvmlite.binding.get_host_cpu_features()
    vectors = next((name for name in ("avx512f", "avx2", "neon") if features.get(name)), "")
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    name = names[0] if names else platform.processor()
    return f"{name} ({llvmlite.binding.get_host_cpu_name()}, {vectors}), {psutil.cpu_count()} cores"


def best_time(action: Callable[[], object], repeats: int = 3) -> float:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        action()
        times.append(time.perf_counter() - start)
    return min(times)


def run_timed(*arguments: object) -> float:
    """The seconds that a command takes from start to exit."""
    command = [*COMMAND, *map(str, arguments)]
    return best_time(lambda: subprocess.run(command, check=True, capture_output=True), 1)


@dataclass
class Usage:
    seconds: float = 0.0
    # Of the processor.
    client_seconds: float = 0.0
    # Peaks of memory: of the client, of the largest worker, and of all together.
    client: int = 0
    worker: int = 0
    total: int = 0


def measure(*arguments: object) -> Usage:
    start, usage = time.perf_counter(), Usage()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    process = psutil.Popen([*COMMAND, *map(str, arguments)], **quiet)
    while process.poll() is None:
        with contextlib.suppress(psutil.NoSuchProcess):
            family = [process, *process.children(recursive=True)]
            client, *workers = (member.memory_info().rss for member in family)
            usage.client_seconds = sum(process.cpu_times()[:2])
            usage.client, usage.worker = max(usage.client, client), max([usage.worker, *workers])
            usage.total = max(usage.total, client + sum(workers))
        time.sleep(0.2)
    if process.returncode:
        raise RuntimeError(f"slicerecon {' '.join(map(str, arguments))} failed")
    usage.seconds = time.perf_counter() - start
    return usage


@contextlib.contextmanager
def one_core():
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [min(cores)])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def solve_all(
    sinograms: Sequence[np.ndarray],
    geometry: Geometry,
    pair: Pair | None = None,
    open_beam: np.ndarray | None = None,
    **options: Any,
) -> list[Solution]:
    """In this process, with the pair that a job would choose, and with no noise level given."""
    choices, arrays = (
        [resolve(SolverSettings(**options), has_counts=open_beam is not None)],
        HOST,
    )
    if pair is None:
        pair = fourier_pair(geometry) if suits_fourier(geometry) else CpuPair(geometry)
    problems = [
        Problem(
            sinogram,
            geometry.shape,
            geometry,
            open_beam=open_beam,
            is_fourier=not isinstance(pair, CpuPair),
        )
        for sinogram in sinograms
    ]

    def steps(problem: Problem) -> Routine[list[Solution]]:
        if choices[0].method == FBP:
            return [(yield from solve_by_fbp(problem, choices[0], arrays))]
        return (yield from solve_slice(problem, choices, arrays))

    waiting = enumerate(map(steps, problems))
    width = 16 if isinstance(pair, CpuPair) else 1
    ended = {solve.key: solve for solve in run_together(pair, waiting, width)}
    if errors := [solve.error for solve in ended.values() if solve.error]:
        raise errors[0]
    return [ended[index].result[0] for index in range(len(problems))]


def solve_as_a_job(
    sinogram: np.ndarray, geometry: Geometry, open_beam: np.ndarray | None = None, **options: Any
) -> Solution:
    """As a worker would, so on a larger grid if the shadow meets the detector's edge."""
    algorithm = resolve(SolverSettings(**options), has_counts=open_beam is not None)
    return solve_record(Record(sinogram, open_beam=open_beam), geometry, algorithm)


def solve_record(record: Record, geometry: Geometry, algorithm: Algorithm) -> Solution:
    """By a worker's solver, with the image cut back to the geometry's grid."""
    backend = open_backend("cpu", choose_projector("auto", geometry))
    order = SliceInput.of(record, geometry, (algorithm,))
    (outcome,) = Solver(backend, geometry.shape, 1e10, 1, lambda: None).solve({0: order})
    return outcome.result()[0]


def median_and_worst(ratios: Sequence[float]) -> str:
    return f"{np.median(ratios):.2f} ({np.max(ratios):.2f})"


def parallel_beam(size: int, views: int) -> ParallelGeometry:
    return ParallelGeometry(angles_rad=np.arange(views) * np.pi / views, bins=size)


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def verdict(met: bool) -> str:
    return "met" if met else "**missed**"
