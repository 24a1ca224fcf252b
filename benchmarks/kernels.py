"""The four operators beside ASTRA's CPU projectors, on one core."""

import math

import astra
import numba
import numpy as np

from slicerecon import FanGeometry
from slicerecon._projectors import simd
from slicerecon._projectors.cpu import CpuPair, _aligned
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
    memory, rounds = _aligned(3072), 2_000_000
    memory[:] = 0
    return 3072 * rounds / best_time(lambda: _load_and_add(memory.ctypes.data, rounds), 4)


def rates(geometry, width: int, repeats: int = 3) -> np.ndarray:
    """Pixel-views a second for each operator, with the moves into and out of the lanes."""
    pair, random, found = CpuPair(geometry), np.random.default_rng(0), []
    for operator in Operator:
        size = (
            math.prod(geometry.shape) if operator.makes_sinogram else geometry.views * geometry.bins
        )
        batch = list(random.random((width, size), "f"))
        found.append(best_time(lambda: pair(operator, batch), repeats))  # noqa: B023
    return width * math.prod(geometry.shape) * geometry.views / np.array(found)


def astra_rates(geometry) -> np.ndarray:
    """Its forward projector stands beside A and B^T, its back projector beside B and A^T."""
    own, random = projector(geometry), np.random.default_rng(0)
    image = random.random(geometry.shape, "f")
    sinogram = random.random((geometry.views, geometry.bins), "f")
    forward = best_time(lambda: astra.projector.direct_FP(own, image, out=sinogram), 2)
    back = best_time(lambda: astra.projector.direct_BP(own, sinogram, out=image), 2)
    return math.prod(geometry.shape) * geometry.views / np.array([forward, back, back, forward])


def run() -> None:
    fan = FanGeometry(
        angles_rad=np.arange(360) * np.pi / 180, bins=512, source_origin=1024, source_detector=1536
    )
    small = parallel_beam(512, 360)
    cases = {
        "parallel, 512 pixels, 360 views": (small, 16, 70),
        "parallel, 1024 pixels, 720 views": (parallel_beam(1024, 720), 16, 70),
        "fan, 512 pixels, 360 views": (fan, 16, 30),
        "one slice alone, 512 pixels, 360 views": (small, 1, 4),
    }
    ours, rows = {}, []
    for name, (geometry, width, target) in cases.items():
        ours[name], theirs = rates(geometry, width), astra_rates(geometry)
        ratios = ours[name] / theirs
        rows.append(
            [
                name,
                *(f"{own:.1f}" for own in ratios),
                f"{target}: {verdict(ratios.min() >= target)}",
            ]
        )
    table("Times as fast as ASTRA, per slice", ["", *NAMES, "Target"], rows)

    ours["parallel, 2048 pixels, 360 views"] = large = rates(parallel_beam(2048, 360), 16, 2)
    peak, kept = load_peak(), large / next(iter(ours.values()))
    # A pixel-view reads two values.
    rows = [
        [name, *(f"{rate / 1e9:.1f} ({2 * rate / peak:.0%})" for rate in own)]
        for name, own in ours.items()
    ]
    rows.append(
        [
            f"2048 against 512; target 70%: {verdict(kept.min() >= 0.7)}",
            *(f"{own:.0%}" for own in kept),
        ]
    )
    title = f"G pixel-views a second (share of the load peak, {peak / 1e9:.0f} G floats a second)"
    table(title, ["", *NAMES], rows)
