"""One slice on its device: its scaled data, its noise, its weights and its start."""

import math
from functools import cached_property

import numpy as np

from .._geometry import (
    Geometry,
    ParallelGeometry,
    bins_per_pixel,
    field_radius,
    half_turn,
)
from .._projectors.arrays import Arrays, at_once
from .._projectors.filters import weigher
from .._projectors.pair import Operator, Steps, T, Vector
from .._settings import FBP
from .adapters import through, weighted
from .algorithm import Algorithm
from .band import Band
from .extrapolation import FittedFades
from .fbp import fbp, smooth_image
from .metal import bridge, reduce_metal
from .noise import measure_noise
from .priors.wedge import has_wedge
from .problem import Problem
from .truncation import (
    leaves_the_field,
    margin_for,
    overflows,
    smooth_terms,
    smooth_views,
)
from .weights import OpticalDepths
from .wiener import Wiener

# Rays through something dense have the roots of their weights multiplied by this, under a linear
# method. That makes streaks of the trace's edges, however well they were measured.
_IN_THE_TRACE = 0.3
# A band ends at a multiple of the frequency above which Wiener's gain stays under a limit: (limit,
# multiple). A prior recovers edges from fainter signal. On the quality benchmark's settling half,
# these change no error by 1%.
_OF_LINEAR, _OF_EDGES = (0.03, 1.1), (0.015, 1.5)
WEIGHTED = "starved rays count for less; --weights none counts all alike"
BRIDGED = "the shadows of dense things are bridged; --metal none leaves them"


class Slice:
    """A problem on its device. A power of two scales its data to about 1, which is exact."""

    def __init__(
        self, problem: Problem, sinogram: Vector, algorithm: Algorithm, arrays: Arrays
    ) -> None:
        """`sinogram` is the problem's data, on the device. The algorithm's rules do not count."""
        self.problem, self.arrays, self._algorithm = problem, arrays, algorithm
        self.exponent = math.frexp(max(float(sinogram.max()), -float(sinogram.min())))[1]
        self.measured = arrays.xp.ldexp(sinogram, -self.exponent)
        self.truth, self.truth_norm = None, math.nan
        if problem.truth is not None:
            self.truth = arrays.to_device(np.ldexp(problem.truth, -self.exponent).reshape(-1))
            self.truth_norm = self._norm(self.truth) or math.nan
        self.start: Vector | None = None
        # The `smooth_terms` of the shadow of what lies beyond the grid, if anything does.
        self._beyond: Vector | None = None
        # What was done to this slice that is not done to all.
        self.remarks: list[str] = []

        self._depths, shadow = None, None
        if algorithm.weights != "none":
            self._depths = OpticalDepths(arrays, sinogram, problem.open_beam, algorithm.is_split)
            shadow = self._depths.shadow
        self.is_starved = algorithm.tuning.is_starved if algorithm.tuning else shadow is not None
        known = None if problem.noise_norm is None else problem.noise_norm / self.scale
        if algorithm.noise_level is not None:
            known = algorithm.noise_level * self._norm(self.measured)
        # A noise that is given is the slice's own, of which the filter along the axis leaves less.
        if known is not None and algorithm.coupling and problem.uncoupled is not None:
            known *= algorithm.coupling.noise_gain(sinogram.shape[1])
        # Starved rays would drown the noise of the others.
        calm = self.measured if shadow is None else bridge(arrays, self.measured, shadow)
        geometry = problem.geometry
        angles, density = (geometry.angles_rad, bins_per_pixel(geometry)) if geometry else (None, 1)
        noise = measure_noise(calm, angles, known, density, arrays, problem.is_widened)
        self.plain_noise = noise._replace(aliasing=0.0) if algorithm.is_pixelated else noise
        self._weigh(self._count_roots())
        # With a band, `data`, `start` and all that is projected are within it.
        self.band = self._choose_band()
        # The sinogram on that grid, and the norm of the data that it leaves out.
        self.sinogram, self.outside_band = self.measured, 0.0
        if self.band:
            self.sinogram = self.band.of_sinogram(self.measured)
            self.data = self.sinogram.reshape(-1)
            self.outside_band = math.sqrt(max(self.norm**2 - self._norm(self.data) ** 2, 0))

    def prepare(self) -> Steps[None]:
        """Makes the start. A warm one also changes the data and the weights, where they need it."""
        if self._algorithm.start != "fbp":
            self.start = self._blurred_start()
            return
        self.start = plain = self._warm_start(self.sinogram)
        yield from self._reduce_metal()
        yield from self._remove_what_lies_beyond(plain)

    @cached_property
    def geometry(self) -> Geometry:
        """The scan's geometry. A user's matrices count as a parallel beam over half a turn."""
        problem, (views, bins) = self.problem, self.problem.data.shape
        return problem.geometry or ParallelGeometry(
            angles_rad=half_turn(views), bins=bins, shape=(problem.shape[0], problem.shape[-1])
        )

    @property
    def grid(self) -> Geometry:
        """The geometry on which the steps are taken."""
        return self.band.coarse if self.band else self.geometry

    @property
    def wiener(self) -> Wiener:
        """The Wiener filter that the `auto` rules aim at."""
        tau, is_pixelated = self._algorithm.tau, self._algorithm.is_pixelated
        return Wiener(self.geometry, self.noise, tau, is_pixelated, self.typical)

    @cached_property
    def leaves_the_field(self) -> bool:
        """Whether the shadow meets the detector's edge, so that the image's corners may be full."""
        is_widened = self.problem.is_widened
        return is_widened or leaves_the_field(self.arrays, self.measured, self.geometry)

    @property
    def scale(self) -> float:
        """The data's own values over the scaled ones."""
        return math.ldexp(1.0, self.exponent)

    @property
    def image_unit(self) -> float:
        """A result's values over those of the images here."""
        return self.scale / (self.problem.geometry.pixel_size if self.problem.geometry else 1)

    def as_result(self, image: Vector) -> np.ndarray:
        """Copies an image to the host, in a result's shape and unit."""
        return self.image_unit * self.arrays.to_host(image).reshape(self.problem.shape).astype(
            float
        )

    def own_data(self) -> Vector:
        """Returns the scaled sinogram that the image should explain, unfiltered along the axis."""
        own, arrays, data = self.problem.uncoupled, self.arrays, self.measured
        if own is not None:
            data = arrays.xp.ldexp(arrays.to_device(own), -self.exponent)
        if self._beyond is not None:
            data = data - smooth_views(arrays, self._beyond, data.shape[1])
        return data

    def residual(self, image: Vector | None) -> Steps[Vector]:
        """Returns b - A x, which is weighted where this runs within `weighted`."""
        if image is None:
            return self.data
        projected = yield Operator.FORWARD, image
        return (yield from self.arrays.mix((1, self.data), (-1, projected)))

    def unweighted_norm(self, residual: Vector) -> Steps[float]:
        """Returns |b - A x|, given the weighted residual."""
        if self.roots is not None:
            residual = residual / self.arrays.xp.maximum(self.roots, 1e-30).reshape(-1)
        return (yield from self.arrays.norm(residual))

    def weighted(self, steps: Steps[T]) -> Steps[T]:
        """Runs `steps` on the weighted pair `sqrt(W) A`, `B sqrt(W)`."""
        if self.roots is None:
            return steps
        return through(weighted(weigher(self.arrays, self.roots.shape[1], self.roots)), steps)

    def in_band(self, steps: Steps[T]) -> Steps[T]:
        """Runs `steps` on the band's pair, if there is a band."""
        return through(self.band.project, steps) if self.band else steps

    def on_full_grid(self, image: Vector) -> Vector:
        """Interpolates an image of the band onto the full grid, and leaves any other as it is."""
        is_full = image.size == math.prod(self.problem.shape)
        return self.band.widened(image) if self.band and not is_full else image

    def wiener_image(self, sinogram: Vector, wiener: Wiener | None = None) -> Vector:
        """Returns the FBP under this `wiener` filter or the slice's, on the grid of the steps."""
        wiener = wiener or self.wiener
        window = wiener.window(wiener.direct_gains())
        window = self.band.window(window) if self.band else window
        extrapolates = self._algorithm.truncation != "none" and self.leaves_the_field
        fades = FittedFades(tuning.fade if (tuning := self._algorithm.tuning) else None)
        given = (window, self.problem.is_fourier, self.arrays)
        return fbp(sinogram, self.grid, fades if extrapolates else 0, *given)

    def error(self, image: Vector) -> Steps[list[Vector]]:
        """Returns a list with the image less the truth, which is empty if there is no truth."""
        if self.truth is None:
            return []
        return [(yield from self.arrays.mix((1, image), (-1, self.truth)))]

    def _choose_band(self) -> Band | None:
        """Chooses a band under the `auto` rules, unless weights would mix the frequencies."""
        algorithm, geometry = self._algorithm, self.problem.geometry
        is_by_spectrum = algorithm.param == "wiener" or algorithm.method == FBP
        has_prior = algorithm.prior in ("tv", "huber") and algorithm.is_automatic
        if not geometry or not self.problem.is_fourier or self.roots is not None or algorithm.pair:
            return None
        if has_prior and algorithm.start == "fbp" and not has_wedge(geometry.angles_rad):
            # A sharp thing that lies in few slices has signal beyond the volume's band.
            (most_gain, room), wiener = _OF_EDGES, Wiener(geometry, self.noise, algorithm.tau)
        elif is_by_spectrum:
            (most_gain, room), wiener = _OF_LINEAR, self.wiener
        else:
            return None
        return Band.up_to(room * wiener.band_edge(most_gain), geometry, self.arrays)

    def _count_roots(self) -> Vector | None:
        depths, weights = self._depths, self._algorithm.weights
        if not depths or (weights == "starved" and depths.shadow is None):
            return None
        self.remarks += [WEIGHTED] * (weights == "starved")
        by_all_counts = weights == "poisson" or self._algorithm.is_split
        return depths.poisson_roots() if by_all_counts else depths.starved_roots()

    def _weigh(self, roots: Vector | None) -> None:
        """Weights the data and its noise. `roots` are the square roots of the rays' weights."""
        self.roots, self.noise, data, factor = roots, self.plain_noise, self.measured, 1.0
        if self._depths and roots is not None:
            factor, data = self._depths.noise_factor(roots), data * roots
            self.noise = self.noise.scaled(factor)
        self.data = data.reshape(-1)
        self.norm = self._norm(self.data)
        # What the resolution and a prior's weight follow: the volume, or else this slice.
        self.typical, self.typical_norm = self.noise, self.norm
        if tuning := self._algorithm.tuning:
            self.typical = tuning.as_noise(*self.problem.data.shape).scaled(factor / self.scale)
            kept = 1.0 if roots is None else self.norm / self._norm(self.measured)
            self.typical_norm = kept * tuning.data_norm / self.scale

    def _blurred_start(self) -> Vector | None:
        """On a widened grid, guesses at what the detector misses, which the data cannot settle."""
        if not (self.problem.is_widened and self._algorithm.guesses_outside):
            return None
        given = (self.sinogram, self.grid, margin_for(self.grid), self.problem.is_fourier)
        return smooth_image(*given, self.arrays).reshape(-1)

    def _warm_start(self, sinogram: Vector, wiener: Wiener | None = None) -> Vector:
        """Returns the Wiener-filtered FBP, with 0 outside the field if no object reaches there."""
        arrays, geometry = self.arrays, self.grid
        image = self.wiener_image(sinogram, wiener).reshape(-1)
        if not self.leaves_the_field:
            y, x = (arrays.to_device((np.arange(n) - (n - 1) / 2) ** 2) for n in geometry.shape)
            image *= (x < float(field_radius(geometry)) ** 2 - y[:, None]).reshape(-1)
        return image

    def _reduce_metal(self) -> Steps[None]:
        """Frees the start of the streaks of dense things, and lowers the weights of their rays."""
        arrays, algorithm, depths = self.arrays, self._algorithm, self._depths
        if algorithm.metal == "none" or not depths or depths.shadow is None:
            return
        # The slice's own filter is fitted without the dense things, and would blur them away.
        geometry, is_wide = self.geometry, self.problem.is_widened
        given = (geometry.angles_rad, None, bins_per_pixel(geometry), arrays, is_wide)
        noise = measure_noise(self.measured, *given)
        wiener = Wiener(geometry, noise, algorithm.tau, algorithm.is_pixelated)
        plain = self._warm_start(self.measured, wiener)
        found = yield from reduce_metal(
            arrays, self.measured, depths, plain, geometry.shape, self._warm_start
        )
        if found:
            self.start = found.image
            self.remarks.append(BRIDGED)
            if self.roots is not None and not algorithm.is_split:
                self._weigh(arrays.xp.where(found.trace, _IN_THE_TRACE * self.roots, self.roots))

    def _remove_what_lies_beyond(self, plain: Vector) -> Steps[None]:
        """Takes the shadow of what lies beyond a widened grid out of the data.

        That is the smooth part of FBP's residual. The steps would heap it on the field's rim. With
        missing angles, FBP leaves a smooth residual anyway, which the steps must fit.
        """
        grid = self.grid
        if not self.problem.is_widened or has_wedge(grid.angles_rad):
            return
        if overflows(plain.reshape(grid.shape)):
            projected = (yield Operator.FORWARD, plain).reshape(self.sinogram.shape)
            self._beyond = smooth_terms(self.arrays, self.sinogram - projected)
            shadow = smooth_views(self.arrays, self._beyond, grid.bins)
            self.data = self.data - (shadow if self.roots is None else shadow * self.roots).ravel()

    def _norm(self, values: Vector) -> float:
        return float(at_once(self.arrays.norm(values.reshape(-1))))
