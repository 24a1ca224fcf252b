"""Sinograms made from images."""

from collections.abc import Iterator, Sequence

import numpy as np

from .._corrections.step import Repairs
from .._geometry import ParallelGeometry, half_turn
from .._projectors.direct.cpu import WIDTHS, CpuPair
from .._projectors.pair import Operator
from .._settings import SimulationSettings
from .._solvers.weights import DEEPEST_SIMULATED
from .._store.scans import Record

_BATCH_BYTES = 2**28


class Simulator:
    """Projects images of one shape onto as many bins as their longer side has pixels."""

    def __init__(self, shape: Sequence[int], settings: SimulationSettings) -> None:
        self.angles_rad = np.array(half_turn(settings.views))
        self.bins = max(shape)
        self._settings = settings
        fine = settings.oversample
        self._pair = CpuPair(
            ParallelGeometry(
                angles_rad=self.angles_rad.tolist(),
                bins=fine * self.bins,
                shape=(fine * shape[0], fine * shape[1]),
            )
        )

    def project(self, images: Sequence[np.ndarray]) -> list[np.ndarray]:
        fine = self._settings.oversample
        batch = [image.repeat(fine, axis=0).repeat(fine, axis=1) for image in images]
        return [
            sinogram.reshape(-1, self.bins, fine).mean(axis=2) / fine
            for sinogram in self._pair(Operator.FORWARD, batch)
        ]


def add_noise(
    clean: np.ndarray, settings: SimulationSettings, index: int
) -> tuple[np.ndarray, float]:
    """The noisy sinogram of slice `index`, and the norm of its noise."""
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
        beam = min((first + np.sqrt(first**2 + 4 * energy * second)) / (2 * energy), 1e15)
        counts = random.poisson(beam * np.exp(-scale * clean))
        noise = -np.log(np.maximum(counts, 0.5) / beam) / scale - clean
    return (clean + noise).astype(np.float32), float(np.linalg.norm(noise))


def simulated(
    images: np.ndarray, rows: range, settings: SimulationSettings, repairs: Repairs
) -> Iterator[Record]:
    """The scan of `images`, which are the slices `rows` of their volume."""
    simulator = Simulator(images.shape[1:], settings)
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
