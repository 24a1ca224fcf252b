"""Sinograms made from images."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._calibrate.recipe import Recipe
from .._geometry import Geometry, ParallelGeometry, half_turn
from .._io.stack import Stack
from .._preprocess.correction import Repairs
from .._projectors.cone.geometry import ConeGeometry
from .._projectors.cone.projector import ConeProjector, filler
from .._projectors.joseph.cpu import WIDTHS, CpuPair
from .._projectors.pair import Operator
from .._settings import SimulationSettings
from .._solvers.weights import DEEPEST_SIMULATED
from .._store.scans import Record

# This bounds the memory of a batch's oversampled images and their sinograms.
_BATCH_BYTES = 2**28


class Simulator:
    """A projector of images onto as many bins as their longer side has pixels."""

    def __init__(
        self, shape: Sequence[int], settings: SimulationSettings, beam: Geometry | None = None
    ) -> None:
        self.bins, self._settings = max(shape), settings
        beam = beam or ParallelGeometry(angles_rad=half_turn(settings.views), bins=self.bins)
        self.angles_rad = np.array(beam.angles_rad)
        self._pair = CpuPair(_finer(beam, shape, settings.oversample))

    def project(self, images: Sequence[np.ndarray]) -> list[np.ndarray]:
        fine = self._settings.oversample
        batch = [image.repeat(fine, axis=0).repeat(fine, axis=1) for image in images]
        return [
            sinogram.reshape(-1, self.bins, fine).mean(axis=2) / fine
            for sinogram in self._pair(Operator.FORWARD, batch)
        ]


def _finer(beam: Geometry, shape: Sequence[int], fine: int) -> Geometry:
    """Refine a beam that has a bin for each pixel, to `fine` times as many of both."""
    size = beam.bin_size / fine
    return replace(
        beam,
        bins=fine * beam.bins,
        shape=(fine * shape[0], fine * shape[1]),
        center=math.nan,
        bin_size=size,
        pixel_size=size / beam.magnification,
    )


def whole_cone(cone: ConeGeometry, shape: Sequence[int], fine: int = 1) -> ConeGeometry:
    """Widen a cone to meet images of this shape, corners and all."""
    fan = _finer(cone.fan, shape, fine)
    return replace(cone, fan=fan, aspect=cone.aspect * fine, radius=math.hypot(*fan.shape) / 2)


def slices_along(recipe: Recipe, volume: Stack, rows: range) -> range:
    """Return the slices of an image volume from which these rows of its scan are simulated."""
    if not recipe.cone:
        return rows
    whole = whole_cone(recipe.conversion().cone, volume.shape[1:])
    return whole.within(whole.slices_along(rows))


def simulated_rows(
    images: np.ndarray,
    rows: range,
    cone: ConeGeometry,
    settings: SimulationSettings,
    repairs: Repairs,
) -> Iterator[Record]:
    """Simulate a cone's `rows`, from the images of all the slices that they pass through."""
    fine = settings.oversample
    whole = whole_cone(cone, images.shape[1:], fine)
    first, images = whole.within(whole.slices_along(rows)).start, images.astype(np.float32)
    blank = ~np.isfinite(images)
    repairs.update(blank=int(blank[rows.start - first : rows.stop - first].sum()))
    images[blank] = 0
    volume = images.transpose(1, 2, 0).repeat(fine, axis=0).repeat(fine, axis=1)
    views = ConeProjector(whole).forward(filler(volume, first), rows)
    for place, row in enumerate(rows):
        clean = views[:, :, place] * whole.slant(range(row, row + 1))
        clean = clean.reshape(len(clean), -1, fine).mean(axis=2) / fine
        yield Record(*add_noise(clean, settings, row), images[row - first])


def add_noise(
    clean: np.ndarray, settings: SimulationSettings, index: int
) -> tuple[np.ndarray, float]:
    """Add noise to the sinogram of slice `index`. Returns it and the norm of the noise."""
    clean = clean.astype(float)
    wanted = settings.noise * np.linalg.norm(clean)
    if not 0 < wanted < np.inf:
        return clean.astype(np.float32), 0.0
    random = np.random.default_rng([settings.seed, index])
    if settings.noise_model == "gaussian":
        noise = random.standard_normal(clean.shape)
        noise *= wanted / np.linalg.norm(noise)
    else:
        scale = DEEPEST_SIMULATED / np.abs(clean).max()
        # The logarithm of a count c has variance 1 / c + 1.5 / c^2, which sets the brightness.
        first, second = np.exp(scale * clean).sum(), 1.5 * np.exp(2 * scale * clean).sum()
        energy = (scale * wanted) ** 2
        # The limit is within what NumPy's Poisson generator takes.
        beam = min((first + np.sqrt(first**2 + 4 * energy * second)) / (2 * energy), 1e15)
        counts = random.poisson(beam * np.exp(-scale * clean))
        noise = -np.log(np.maximum(counts, 0.5) / beam) / scale - clean
    return (clean + noise).astype(np.float32), float(np.linalg.norm(noise))


def simulated(
    images: np.ndarray,
    rows: range,
    settings: SimulationSettings,
    repairs: Repairs,
    beam: Geometry | None = None,
) -> Iterator[Record]:
    """Simulate the scan of `images`, which are the slices `rows` of their volume."""
    simulator = Simulator(images.shape[1:], settings, beam)
    fine = settings.oversample * simulator.bins
    batch = int(np.clip(_BATCH_BYTES // (8 * fine * (fine + settings.views)), 1, WIDTHS[-1]))
    for first in range(0, len(rows), batch):
        truths = [image.astype(np.float32, "C") for image in images[first : first + batch]]
        for truth in truths:
            # NaN often marks the background. A slice of nothing else is left to fail.
            if not (blank := ~np.isfinite(truth)).all():
                repairs.update(blank=int(blank.sum()))
                truth[blank] = 0
        for row, truth, clean in zip(rows[first:], truths, simulator.project(truths), strict=False):
            yield Record(*add_noise(clean, settings, row), truth)
