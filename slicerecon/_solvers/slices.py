"""One slice on its device: its scaled data, its noise, its weights and its start."""

import math
from functools import cached_property

import numpy as np

from .._geometry import Geometry, ParallelGeometry, half_turn
from .._projectors.arrays import Arrays, at_once
from .._projectors.filters import weigher
from .._projectors.pair import Operator, Steps, T, Vector
from .adapters import through, weighted
from .fbp import smooth_image
from .noise import Noise, measure_noise
from .problem import Problem
from .weights import Weights, bridge


class Slice:
    """A problem on its device. A power of two scales its data to about 1, which is exact."""

    def __init__(
        self,
        problem: Problem,
        sinogram: Vector,
        noise_level: float | None,
        arrays: Arrays,
        weights: Weights | None = None,
    ) -> None:
        """`sinogram` is the problem's data, on the device."""
        self.problem, self.arrays = problem, arrays
        self.exponent = math.frexp(max(float(sinogram.max()), -float(sinogram.min())))[1]
        data = arrays.xp.ldexp(sinogram, -self.exponent)
        # Unweighted: the data, and the same with any dense thing's shadow bridged.
        self.measured = self.bridged = data
        self.roots = None
        if weights is not None:
            self.bridged = data if weights.shadow is None else bridge(arrays, data, weights.shadow)
            self.roots, data = weights.roots, data * weights.roots
        self.data = data.reshape(-1)
        self.norm = self._norm(self.data)
        self.truth, self.truth_norm = None, math.nan
        if problem.truth is not None:
            self.truth = arrays.to_device(np.ldexp(problem.truth, -self.exponent).reshape(-1))
            self.truth_norm = self._norm(self.truth) or math.nan
        known = None if problem.noise_norm is None else problem.noise_norm / self.scale
        if noise_level is not None:
            known = noise_level * (self.norm if weights is None else self._norm(self.measured))
        angles, bins_per_pixel = problem.angles_rad, problem.bins_per_pixel
        noise = measure_noise(self.bridged, angles, known, bins_per_pixel, arrays)
        self.noise: Noise = noise if weights is None else noise.scaled(weights.noise_factor)

    @cached_property
    def start(self) -> Vector | None:
        """A guess at what lies outside the detector's view, which the data cannot settle."""
        margin, is_fourier = self.problem.margin, self.problem.is_fourier
        if not margin:
            return None
        return smooth_image(self.measured, self.geometry, margin, is_fourier, self.arrays).ravel()

    @cached_property
    def geometry(self) -> Geometry:
        problem, (views, bins) = self.problem, self.problem.data.shape
        return problem.geometry or ParallelGeometry(
            angles_rad=problem.angles_rad or half_turn(views),
            bins=bins,
            shape=(problem.shape[0], problem.shape[-1]),
            pixel_size=problem.bins_per_pixel,
        )

    @property
    def scale(self) -> float:
        return math.ldexp(1.0, self.exponent)

    def residual(self, image: Vector | None) -> Steps[Vector]:
        if image is None:
            return self.data
        projected = yield Operator.FORWARD, image
        return (yield from self.arrays.mix((1, self.data), (-1, projected)))

    def weighted(self, steps: Steps[T]) -> Steps[T]:
        """`steps` on the pair `sqrt(W) A`, `B sqrt(W)`."""
        if self.roots is None:
            return steps
        return through(weighted(weigher(self.arrays, self.roots.shape[1], self.roots)), steps)

    def error(self, image: Vector) -> Steps[list[Vector]]:
        """The image less the truth, if there is one."""
        if self.truth is None:
            return []
        return [(yield from self.arrays.mix((1, image), (-1, self.truth)))]

    def _norm(self, values: Vector) -> float:
        return float(at_once(self.arrays.norm(values.reshape(-1))))
