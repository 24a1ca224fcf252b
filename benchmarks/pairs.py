"""The error of solves of real size on the Fourier pair, beside that on the direct kernels."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

from slicerecon._projectors.backends import open_backend

from . import real_size
from .common import solve_all, table, verdict
from .real_size import GEOMETRY
from .speed import SOLVES, clean, error


def errors(options: dict) -> list[float]:
    data = real_size.measured(clean(), 0)
    pairs = (open_backend("cpu", name).pair(GEOMETRY) for name in ("fourier", "native"))
    return [error(solve_all([data], GEOMETRY, pair, **options)[0].image) for pair in pairs]


def run() -> None:
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        found = pool.map(errors, SOLVES.values())
    rows = [
        [name, f"{fourier:.4f}", f"{direct:.4f}", f"1.03: {verdict(fourier <= 1.03 * direct)}"]
        for name, (fourier, direct) in zip(SOLVES, found, strict=True)
    ]
    table("Error of a slice of real size", ["", "Fourier", "Direct", "Target"], rows)
