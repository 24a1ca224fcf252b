"""The Fourier pair for a parallel beam, on the CPU. It takes a slice at a time."""

import threading
from collections.abc import Sequence

import numpy as np

from ..._geometry import Geometry
from ..pair import Operator, Vector
from ..simd import aligned
from . import gridding, spectra
from .lane_fft import CELL, WIDTH, make_stage
from .plan import TAPS, FourierPlan, make_plan

_RECENT = threading.local()


class _Spectrum:
    """Room for the spectrum of images of one shape. It serves any angles and any centre."""

    def __init__(self, plan: FourierPlan) -> None:
        self.shape = plan.shape
        blocks, rows, pitch = _sizes(plan)
        self._half = aligned(blocks * rows * 2 * WIDTH).reshape(blocks, rows, -1)
        self.grid = aligned(blocks * WIDTH * pitch * 2).reshape(blocks * WIDTH, -1)
        self.windows = gridding.make_windows(plan.shape, plan.grid)
        self._factors = (plan.row_factors, plan.column_factors)
        self._axes = (
            spectra.make_axis(plan.shape[0], plan.grid[0], pitch),
            spectra.make_axis(plan.shape[1], plan.grid[1], blocks * WIDTH),
        )
        self._room = _room(plan.shape[1], max(plan.grid))
        self._is_zero = False

    def take(self, image: np.ndarray) -> None:
        self._is_zero = False
        spectra.to_spectrum(image, self._factors, *self._axes, self._half, self.grid, self._room)

    def clear(self) -> None:
        if not self._is_zero:
            self.grid.view(np.uint8).fill(0)
        self._is_zero = False

    def image(self) -> np.ndarray:
        image = np.empty(self.shape, np.float32)
        spectra.from_spectrum(image, self._factors, *self._axes, self._half, self.grid, self._room)
        self._is_zero = True
        return image


class ParallelFourierPair:
    """The Fourier pair for a parallel beam on the CPU.

    `gains` multiply each view's spectrum, at the plan's frequencies, and `weights` each view.
    """

    def __init__(self, plan: FourierPlan, gains: np.ndarray, weights: np.ndarray) -> None:
        self._plan, self._shape = plan, (len(plan.steps), plan.bins)
        self._views = [gridding.make_views(plan, blurs, gains) for blurs in plan.blurs]
        self._factors = (weights.astype(np.float32), np.ones(plan.bins, np.float32))

    def __call__(self, operator: Operator, batch: Sequence[Vector]) -> list[Vector]:
        views = self._views[operator.is_of_back]
        return [self._apply(operator, vector, views).reshape(-1) for vector in batch]

    def filtered_back(self, batch: Sequence[Vector], gains: Sequence[np.ndarray]) -> list[Vector]:
        """Applies B to sinograms whose views' spectra are multiplied by each one's `gains`."""
        plain = self._views[1]
        return [
            self._apply(Operator.BACK, vector, plain._replace(gains=plain.gains * own)).reshape(-1)
            for vector, own in zip(batch, gains, strict=True)
        ]

    def _apply(self, operator: Operator, vector: Vector, views: gridding.Views) -> np.ndarray:
        spectrum, room = _spectrum_for(self._plan), _room(self._plan.bins, self._plan.period)
        common = (self._factors, views, spectrum.windows, spectrum.grid, room)
        # The kernels check no bounds, and are compiled for writable arrays alone.
        given = np.require(vector, np.float32, ["C", "W"])
        if operator.makes_sinogram:
            spectrum.take(given.reshape(spectrum.shape))
            sinogram = np.empty(self._shape, np.float32)
            gridding.gather(sinogram, *common)
            return sinogram
        spectrum.clear()
        gridding.spread(given.reshape(self._shape), *common)
        return spectrum.image()


def spectrum_floats(geometry: Geometry) -> int:
    """Returns the floats that a thread keeps between projections."""
    blocks, rows, pitch = _sizes(make_plan(geometry))
    return 2 * WIDTH * blocks * (rows + pitch)


def _spectrum_for(plan: FourierPlan) -> _Spectrum:
    """Returns room for a spectrum. A thread keeps two: for a band and for the full grid.

    Fresh pages would cost as much as a projection.
    """
    kept: dict[tuple[int, int], _Spectrum] = vars(_RECENT).setdefault("spectra", {})
    spectrum = kept.pop(plan.shape, None)
    if spectrum is None and len(kept) > 1:
        del kept[next(iter(kept))]
    kept[plan.shape] = spectrum or _Spectrum(plan)
    return kept[plan.shape]


def _sizes(plan: FourierPlan) -> tuple[int, int, int]:
    """Blocks of x frequencies, image rows and y frequencies, each with its padding."""
    blocks = -(-(plan.grid[1] // 2 + TAPS[1]) // WIDTH)
    # An odd number of cache lines a row, so that a column's cells fall into different sets.
    return blocks, -(-plan.shape[0] // 16) * 16 + 1, plan.grid[0] + WIDTH


def _room(columns: int, length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A stage for rows, cells for an FFT, and a few more for tiles and notes."""
    return make_stage(columns), aligned(length * CELL // 4), aligned(6 * WIDTH * CELL // 4)
