"""Objects that are wider than the detector, beside FBP with the best of some paddings and blurs.

Set HALF=settle for the objects on which constants may be tuned.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.ndimage

from slicerecon import FanGeometry, ParallelGeometry
from slicerecon._geometry import Geometry, field_radius
from slicerecon._projectors.joseph.cpu import CpuPair
from slicerecon._projectors.pair import Operator
from slicerecon._solvers.fbp import fbp
from slicerecon._tasks.grids import fit_to

from .cases import HALVES, SIZE, SLICES
from .common import median_and_worst, parallel_beam, solve_as_a_job, table

HALF = HALVES.index(os.environ.get("HALF", "report"))
WHOLE = 3 * SIZE
TURN = np.arange(360) * np.pi / 180
BEAMS = {
    "90 views": (parallel_beam(SIZE, 90), 0.03),
    "360 views": (parallel_beam(SIZE, 360), 0.01),
    "A fan": (
        FanGeometry(angles_rad=TURN, bins=SIZE, source_origin=1000, source_detector=1500),
        0.01,
    ),
    "An offset scan": (
        ParallelGeometry(angles_rad=TURN, bins=148, center=19.5, shape=(SIZE, SIZE)),
        0.01,
    ),
}
CHOICES = {
    "`--method fbp --filter auto`": {"method": "fbp", "filter": "auto"},
    "The defaults": {},
    "`--prior huber --nonnegative`": {"method": "ba-gmres", "prior": "huber", "nonnegative": True},
}


def objects() -> Iterator[np.ndarray]:
    """Rocks, a plate, a tube, a bath and measured slices. Lengths are in radii of the field."""
    y, x = (np.indices((WHOLE, WHOLE)) - (WHOLE - 1) / 2) / (SIZE / 2)
    noise = np.random.default_rng(HALF).standard_normal((WHOLE, WHOLE))
    rock = 0.4 + 0.6 * (scipy.ndimage.gaussian_filter(noise, 4) > -0.03)
    for radius, offset in (
        ((1.05, 0), (1.2, 0), (1.5, 0), (2.5, 0), (1, 0.25), (1.4, 0.5)),
        ((1.1, 0.03), (1.35, 0.1), (2, 0.4), (0.8, 0.4)),
    )[HALF]:
        yield rock * (np.hypot(x - offset, y) < radius)
    yield rock * (abs(x + 0.2 * HALF * y) < (2, 1.4)[HALF]) * (abs(y) < (0.3, 0.5)[HALF])
    yield rock * (np.hypot(x / (1.5, 1.9)[HALF], y / (0.8, 1.1)[HALF]) < 1)
    wall = np.hypot(x, y) / (1, 1.2)[HALF]
    yield rock * (np.hypot(x, y) < 0.7) + 1.5 * (abs(wall - 1.2) < 0.05)
    yield rock * (np.hypot(x - 0.1, y) < 0.8) + 0.2 * (wall < 1.8)
    for kind, slices in SLICES.items():
        for zoom in (0.75, 1.05):
            # The first half's brain is smaller than the other objects.
            zoom *= 1.3 if (kind, HALF) == ("mri", 0) else 1
            yield fit_to(scipy.ndimage.zoom(slices[HALF](3 + HALF), zoom, order=1), (WHOLE, WHOLE))


def padded_fbps(sinogram: np.ndarray, geometry: Geometry) -> Iterator[np.ndarray]:
    """FBP under many blurs, of views that fade away over each of a few lengths."""
    for share in (1 / 8, 1 / 3, 1):
        image = fbp(sinogram, geometry, int(share * SIZE), fourier=True)
        yield from (scipy.ndimage.gaussian_filter(image, b) for b in np.geomspace(0.3, 4, 12))


def run() -> None:
    random, ratios = np.random.default_rng(HALF), defaultdict(list)
    radii = np.hypot(*(np.indices((SIZE, SIZE)) - (SIZE - 1) / 2))
    for whole in objects():
        truth = fit_to(whole, (SIZE, SIZE))
        for beam, (geometry, level) in BEAMS.items():
            pair = CpuPair(replace(geometry, shape=whole.shape))
            (clean,) = pair(Operator.FORWARD, [whole.astype(np.float32).ravel()])
            noisy = clean + random.normal(0, level * np.sqrt(np.mean(clean**2)), clean.shape)
            sinogram = noisy.astype(np.float32).reshape(geometry.views, -1)
            field = radii < field_radius(geometry) - 1
            bar = min(np.linalg.norm((i - truth)[field]) for i in padded_fbps(sinogram, geometry))
            for name, options in CHOICES.items():
                # The truth is per pixel.
                image = solve_as_a_job(sinogram, geometry, **options).image * geometry.pixel_size
                ratios[name, beam].append(np.linalg.norm((image - truth)[field]) / bar)
    rows = [[name, *(median_and_worst(ratios[name, beam]) for beam in BEAMS)] for name in CHOICES]
    table("Error within the field over that of padded FBP: median (worst)", ["", *BEAMS], rows)
