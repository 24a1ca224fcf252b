"""The four operators beside ASTRA's CPU projectors, on one core."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import astra
import numba
import numpy as np

from slicerecon import FanGeometry
from slicerecon._projectors import simd
from slicerecon._projectors.joseph.cpu import CpuPair
from slicerecon._projectors.pair import Operator

from .common import best_time, parallel_beam, table, verdict
from .peers import projector

NAMES = ("A", "B", "A^T", "B^T")
_LANES = (0,) * 16


@numba.njit
def _load_and_add(address, rounds):
    """Nothing but vector loads from the first-level cache, each added into a running sum."""
    a = b = c = d = e = f = g = h = simd.splat(_LANES, 0)
    for _ in range(rounds):
        for at in range(address, address + 12288, 512):
            a, b = simd.add(a, simd.load(_LANES, at)), simd.add(b, simd.load(_LANES, at + 64))
            c = simd.add(c, simd.load(_LANES, at + 128))
            d = simd.add(d, simd.load(_LANES, at + 192))
            e = simd.add(e, simd.load(_LANES, at + 256))
            f = simd.add(f, simd.load(_LANES, at + 320))
            g = simd.add(g, simd.load(_LANES, at + 384))
            h = simd.add(h, simd.load(_LANES, at + 448))
        # A store that the next round reads, so that the compiler cannot hoist the loads.
        simd.store(address + 64 * (_ % 192), simd.splat(_LANES, 0))
    for total in (b, c, d, e, f, g, h):
        a = simd.add(a, total)
    simd.store(address, a)


def load_peak() -> float:
    """In floats a second."""
    memory, rounds = simd.aligned(3072), 2_000_000
    memory[:] = 0
    return 3072 * rounds / best_time(lambda: _load_and_add(memory.ctypes.data, rounds), 1)


def ours(geometry, width: int) -> Callable[[], np.ndarray]:
    """Measures pixel-views a second for each operator, with the moves into and out of the lanes."""
    pair, random = CpuPair(geometry), np.random.default_rng(0)
    pixels = math.prod(geometry.shape)
    images = list(random.random((width, pixels), "f"))
    sinograms = list(random.random((width, geometry.views * geometry.bins), "f"))
    actions = [
        partial(pair, operator, images if operator.makes_sinogram else sinograms)
        for operator in Operator
    ]
    return lambda: width * pixels * geometry.views / np.array([best_time(a, 1) for a in actions])


def astras(geometry) -> Callable[[], np.ndarray]:
    """Its forward projector stands beside A and B^T, its back projector beside B and A^T."""
    handle, random = projector(geometry), np.random.default_rng(0)
    image = random.random(geometry.shape, "f")
    sinogram = random.random((geometry.views, geometry.bins), "f")

    def measure() -> np.ndarray:
        forward = best_time(
            partial(astra.projector.direct_FP, handle, image, out=sinogram.copy()), 1
        )
        back = best_time(partial(astra.projector.direct_BP, handle, sinogram, out=image.copy()), 1)
        return image.size * geometry.views / np.array([forward, back, back, forward])

    return measure


def side_by_side(rounds: int, *measures: Callable[[], np.ndarray]) -> list[np.ndarray]:
    """Medians over rounds that take turns, so that a busy spell slows every side."""
    found = [[measure() for measure in measures] for _ in range(rounds)]
    return [np.median(rates, axis=0) for rates in zip(*found, strict=True)]


def run() -> None:
    fan = FanGeometry(
        angles_rad=np.arange(360) * np.pi / 180, bins=512, source_origin=1024, source_detector=1536
    )
    small = parallel_beam(512, 360)
    # The first call of each width compiles or loads its kernels.
    for geometry, width in ((small, 16), (small, 1), (fan, 16)):
        ours(replace(geometry, angles_rad=[0]), width)()
    load_peak()
    cases = {
        "parallel, 512 pixels, 360 views": (small, 16, 7, 70),
        "parallel, 1024 pixels, 720 views": (parallel_beam(1024, 720), 16, 3, 70),
        "fan, 512 pixels, 360 views": (fan, 16, 3, 30),
        "one slice alone, 512 pixels, 360 views": (small, 1, 7, 4),
    }
    ratios, shares = [], []
    for name, (geometry, width, rounds, target) in cases.items():
        rates, theirs, peak = side_by_side(
            rounds, ours(geometry, width), astras(geometry), load_peak
        )
        met = verdict((rates / theirs).min() >= target)
        ratios.append([name, *(f"{ratio:.1f}" for ratio in rates / theirs), f"{target}: {met}"])
        # A pixel-view reads two values.
        cells = (f"{rate / 1e9:.1f} ({2 * rate / peak:.0%})" for rate in rates)
        shares.append([name, *cells, f"{peak / 1e9:.0f}"])
    table("Times as fast as ASTRA, per slice", ["", *NAMES, "Target"], ratios)
    header = ["", *NAMES, "Peak, G floats a second"]
    table("G pixel-views a second (share of the load peak)", header, shares)

    large, usual = side_by_side(3, ours(parallel_beam(2048, 360), 16), ours(small, 16))
    kept = large / usual
    row = ["parallel, 360 views", *(f"{share:.0%}" for share in kept)]
    row.append(f"70%: {verdict(kept.min() >= 0.7)}")
    table("The rate at 2048 pixels over that at 512", ["", *NAMES, "Target"], [row])
