"""The doctor's tests of a device: are its kernels right, and how fast are they?"""

import importlib.util
import time
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from .._errors import SliceReconError, describe
from .._geometry import Geometry, ParallelGeometry, half_turn
from .._phantoms import phantom
from .._projectors.arrays import at_once
from .._projectors.astra_pair import astra_fbp, load_astra
from .._projectors.backends import Backend, open_backend, self_check
from .._projectors.cone.projector import check_kernels
from .._projectors.joseph.cpu import WIDTHS
from .._projectors.pair import Operator
from .._settings import SolverSettings
from .._solvers.algorithm import resolve
from .._solvers.batching import run_alone
from .._solvers.fbp import fbp
from .._solvers.problem import Problem
from .._solvers.solver import solve_slice
from .._tasks.path_check import check_whole_path

# Lines to print, each with whether all is well.
Lines = Iterator[tuple[str, bool]]
# Pixels across, views and slices at a time.
CPU_SCAN, GPU_SCAN = (256, 192, WIDTHS[-1]), (2048, 1800, 8)
_PAIRS = ("native", "fourier")


def check_cpu() -> Lines:
    """Check and time both projector pairs on the CPU."""
    for projector in _PAIRS:
        yield from _check("cpu", projector, CPU_SCAN)


def check_gpu(index: int) -> Lines:
    """Check and time each projector pair on the current GPU, which has this index."""
    for projector in _PAIRS:
        yield from _check("cuda", projector, GPU_SCAN)
    if importlib.util.find_spec("astra") is None:
        yield "  astra: not installed; the astra extra adds its times for comparison", True
        return
    load_astra().set_gpu_index(index)
    yield from _check("cuda", "astra", GPU_SCAN)


def _check(device: str, projector: str, scan: tuple[int, int, int]) -> Lines:
    try:
        backend = open_backend(device, projector)
        error = self_check(backend)
        if backend.on_gpu and projector != "astra":
            error = max(error, _check_solves(backend), check_whole_path(backend))
            check_kernels(backend.arrays)
        yield f"  {projector}: self-check passed, with errors up to {error:.1e}", True
        times = ", ".join(f"{name} {1e3 * s:.3g}" for name, s in _seconds(backend, *scan).items())
        yield f"    ms a slice of {scan[0]} pixels and {scan[1]} views: {times}", True
        backend.arrays.release()
    except Exception as error:
        yield f"  {projector}: FAILED: {describe(error)}", False


def _check_solves(backend: Backend) -> float:
    """Compare whole solves with the CPU's, to check the other kernels. Return the worst error."""
    geometry, host = _scan(48, 40), open_backend("cpu", backend.projector)
    (clean,) = host.pair(geometry)(Operator.FORWARD, [phantom(48, 1).reshape(-1)])
    data = clean + 0.03 * clean.std() * np.random.default_rng(0).standard_normal(clean.size, "f")
    problem, errors = Problem(data.reshape(40, 48), geometry.shape, geometry), []
    for prior in ("tikhonov", "tv"):
        choices = [resolve(SolverSettings(prior=prior, max_iter=5))]
        found, expected = (
            side.arrays.to_host(
                run_alone(side.pair(geometry), solve_slice(problem, choices, side.arrays))[0].image
            )
            for side in (backend, host)
        )
        errors.append(float(np.linalg.norm(found - expected) / np.linalg.norm(expected)))
        # Five steps amplify the devices' different rounding, so this is far above float32's.
        if not errors[-1] < 5e-3:
            raise SliceReconError(f"a {prior} solve differs from the CPU's by {errors[-1]:.1e}")
    return max(errors)


def _seconds(backend: Backend, size: int, views: int, width: int) -> dict[str, float]:
    geometry, arrays, seconds = _scan(size, views), backend.arrays, {}
    pair, is_astra = backend.pair(geometry), backend.projector == "astra"

    def project(operator: Operator, batch: list[object]) -> None:
        # Taking a norm waits for the device.
        at_once(arrays.norm(pair(operator, batch)[-1]))

    # ASTRA's transposes are our own kernels.
    for name, operator in zip(("A", "B", "A^T", "B^T")[: 4 - 2 * is_astra], Operator, strict=False):
        given = arrays.to_device(np.ones(size * (size if operator.makes_sinogram else views)))
        seconds[name] = _best_time(partial(project, operator, [given] * width)) / width
    sinogram = np.ones((views, size), np.float32)

    def direct() -> np.ndarray:
        if is_astra:
            return astra_fbp(sinogram, geometry)
        given = arrays.to_device(sinogram)
        return arrays.to_host(fbp(given, geometry, fourier=backend.is_fourier, arrays=arrays))

    return seconds | {"FBP of one slice with its copies": _best_time(direct)}


def _best_time(action: Callable[[], object]) -> float:
    """Return the shortest time of three calls, since the first compiles and plans."""
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        action()
        seconds.append(time.perf_counter() - began)
    return min(seconds)


def _scan(size: int, views: int) -> Geometry:
    return ParallelGeometry(angles_rad=half_turn(views), bins=size)
