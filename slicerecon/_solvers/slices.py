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
from .._projectors.arrays import Arrays, at_once, tables
from .._projectors.filters import weigher
from .._projectors.pair import Operator, Routine, T, Vector
from .._settings import FBP
from .adapters import through, weighted
from .algorithm import Algorithm
from .band import Band
from .extrapolation import FittedFades
from .fbp import WINDOWS, Window, filter_and_back_project, smooth_image
from .metal import bridge, reduce_metal
from .noise import Noise, noise_in
from .priors.wedge import has_wedge
from .problem import Problem
from .truncation import (
    margin_for,
    overflowing,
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
WEIGHTED = "photon-starved rays were weighted down; --weights none weights all alike"
BRIDGED = "metal artefact reduction bridged the metal trace; --metal none leaves it"


class Slice:
    """A problem on its device. A power of two scales its data to about 1, which is exact."""

    def __init__(self, problem: Problem, algorithm: Algorithm, arrays: Arrays) -> None:
        """The problem must be `summarised`. Run `measure` before anything else."""
        assert problem.summary is not None
        self.problem, self.arrays, self._algorithm = problem, arrays, algorithm
        self._summary, most = problem.summary, np.finfo(arrays.dtype).maxexp - 2
        # The data's own values over the scaled ones.
        self.scale = math.ldexp(1.0, max(min(math.frexp(self._summary.peak)[1], most), -most))
        # Whether the shadow meets the detector's edge, so that the image's corners may be full.
        self.leaves_the_field = problem.is_widened or self._summary.leaves_the_field
        self.data: Vector
        self.start: Vector | None = None
        # The `smooth_terms` of the shadow of what lies beyond the grid, if anything does.
        self._beyond: Vector | None = None
        # What was done to this slice that is not done to all.
        self.remarks: list[str] = []

    def measure(self) -> Routine[None]:
        """Scales the data, and finds its noise, its weights and its band."""
        problem, arrays, algorithm = self.problem, self.arrays, self._algorithm
        self.measured = self.without_metal = yield from self._scaled(problem.data)
        self.truth, self.truth_norm = None, math.nan
        if problem.truth is not None:
            self.truth = (yield from self._scaled(problem.truth)).reshape(-1)
            self.truth_norm = (yield from arrays.norm(self.truth)) or math.nan
        self._depths, shadow = None, None
        if algorithm.weights != "none" and (depths := self._summary.depths):
            self._depths = OpticalDepths(arrays, problem.data, depths, algorithm.is_split)
            shadow = self._depths.shadow
        self.is_starved = algorithm.tuning.is_starved if algorithm.tuning else shadow is not None
        # Starved rays would drown the noise of the others.
        calm = self.measured if shadow is None else bridge(arrays, self.measured, shadow)
        spectrum = yield from arrays.together(_spectra, calm)
        noise, squares = yield from self._noise_in(spectrum, (yield from self._known_noise()))
        self.plain_noise = noise._replace(aliasing=0.0) if algorithm.is_pixelated else noise
        self._weigh(self._count_roots())
        # With a band, `data`, `start` and all that is projected are within it.
        self.band = self._choose_band()
        # The sinogram on that grid, and the norm of the data that it leaves out.
        self.sinogram, self.outside_band = self.measured, 0.0
        # The transform keeps norms. Without weights, nothing was bridged.
        self.norm = math.sqrt(len(spectrum) * squares.sum(dtype=float))
        if self.roots is not None:
            self.norm = yield from arrays.norm(self.data)
        if self.band:
            bins = self.band.coarse.bins
            self.sinogram = yield from arrays.together(_views, spectrum, bins)
            self.data = self.sinogram.reshape(-1)
            self.outside_band = math.sqrt(len(spectrum) * squares[bins:].sum(dtype=float))

    def prepare(self) -> Routine[None]:
        """Makes the start. A warm one also changes the data and the weights, where they need it."""
        if self._algorithm.start != "fbp":
            self.start = yield from self._blurred_start()
            return
        self.start = plain = yield from self._warm_start(self.sinogram)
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

    @cached_property
    def wiener(self) -> Wiener:
        """The Wiener filter that the `auto` rules aim at."""
        tau, is_pixelated = self._algorithm.tau, self._algorithm.is_pixelated
        return Wiener(self.geometry, self.noise, tau, is_pixelated, self.typical)

    @cached_property
    def typical_norm(self) -> float:
        """The norm of the data of the slice that `typical` stands for."""
        if not (tuning := self._algorithm.tuning):
            return self.norm
        kept = 1.0 if self.roots is None else self.norm / self._norm(self.measured)
        return kept * tuning.data_norm / self.scale

    @property
    def fits_its_own_data(self) -> bool:
        """Whether the steps' residual is that of the slice's own sinogram."""
        return self.problem.uncoupled is None and self._beyond is None and self.roots is None

    @property
    def image_unit(self) -> float:
        """A result's values over those of the images here."""
        return self.scale / (self.problem.geometry.pixel_size if self.problem.geometry else 1)

    def as_result(self, image: Vector) -> np.ndarray:
        """Copies an image to the host, in a result's shape and unit."""
        return self.image_unit * self.arrays.to_host(image).reshape(self.problem.shape).astype(
            float
        )

    def own_data(self) -> Routine[Vector]:
        """Returns the scaled sinogram that the image should explain, unfiltered along the axis."""
        own, arrays, data = self.problem.uncoupled, self.arrays, self.measured
        if own is not None:
            data = yield from self._scaled(own)
        if self._beyond is not None:
            data = data - smooth_views(arrays, self._beyond, data.shape[1])
        return data

    def residual(self, image: Vector | None) -> Routine[Vector]:
        """Returns b - A x, which is weighted where this runs within `weighted`."""
        if image is None:
            return self.data
        projected = yield Operator.FORWARD, image
        return (yield from self.arrays.mix((1, self.data), (-1, projected)))

    def unweighted_norm(self, residual: Vector) -> Routine[float]:
        """Returns |b - A x|, given the weighted residual."""
        if self.roots is not None:
            residual = residual / self.arrays.xp.maximum(self.roots, 1e-30).reshape(-1)
        return (yield from self.arrays.norm(residual))

    def weighted(self, steps: Routine[T]) -> Routine[T]:
        """Runs `steps` on the weighted pair `sqrt(W) A`, `B sqrt(W)`."""
        if self.roots is None:
            return steps
        return through(weighted(weigher(self.arrays, self.roots.shape[1], self.roots)), steps)

    def in_band(self, steps: Routine[T]) -> Routine[T]:
        """Runs `steps` on the band's pair, if there is a band."""
        return through(self.band.project, steps) if self.band else steps

    def is_in_band(self, image: Vector) -> bool:
        return image.size != math.prod(self.problem.shape)

    def on_full_grid(self, image: Vector) -> Routine[Vector]:
        """Interpolates an image of the band onto the full grid, and leaves any other as it is."""
        if self.band and self.is_in_band(image):
            return (yield from self.band.widened(image))
        return image

    def wiener_image(self, sinogram: Vector, wiener: Wiener | None = None) -> Routine[Vector]:
        """Returns the FBP under this `wiener` filter or the slice's, on the grid of the steps."""
        wiener = wiener or self.wiener
        window: Window = wiener.window(wiener.direct_gains)
        window = self.band.window(window) if self.band else window
        extrapolates = self._algorithm.truncation != "none" and self.leaves_the_field
        fades = FittedFades(tuning.overhang if (tuning := self._algorithm.tuning) else None)
        given = (window, self.problem.is_fourier, self.arrays)
        return filter_and_back_project(sinogram, self.grid, fades if extrapolates else 0, *given)

    def windowed_image(self, sinogram: Vector, window: Window) -> Routine[Vector]:
        """Returns the FBP under this window, on the full grid."""
        margin = margin_for(self.geometry) if self.leaves_the_field else 0
        given = (margin, window, self.problem.is_fourier, self.arrays)
        return filter_and_back_project(sinogram, self.geometry, *given)

    def error(self, image: Vector) -> Routine[list[Vector]]:
        """Returns a list with the image less the truth, which is empty if there is no truth."""
        if self.truth is None:
            return []
        return [(yield from self.arrays.mix((1, image), (-1, self.truth)))]

    def _scaled(self, values: Vector) -> Routine[Vector]:
        scaled = yield from self.arrays.mix((1 / self.scale, self.arrays.to_device(values).ravel()))
        return scaled.reshape(values.shape)

    def _known_noise(self) -> Routine[float | None]:
        """Returns the norm of the scaled noise, if it is given."""
        problem, algorithm = self.problem, self._algorithm
        known = None if problem.noise_norm is None else problem.noise_norm / self.scale
        if algorithm.noise_level is not None:
            known = algorithm.noise_level * (yield from self.arrays.norm(self.measured.ravel()))
        # A noise that is given is the slice's own, of which the filter along the axis leaves less.
        if known is not None and algorithm.coupling and problem.uncoupled is not None:
            known *= algorithm.coupling.noise_gain(problem.data.shape[1])
        return known

    def _noise_in(self, spectrum: Vector, known: float | None) -> Routine[tuple[Noise, np.ndarray]]:
        geometry = self.problem.geometry
        angles, density = (geometry.angles_rad, bins_per_pixel(geometry)) if geometry else (None, 1)
        return noise_in(self.arrays, spectrum, angles, known, density, self.problem.is_widened)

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
        if weights == "starved":
            self.remarks.append(WEIGHTED)
        by_all_counts = weights == "poisson" or self._algorithm.is_split
        return depths.poisson_roots() if by_all_counts else depths.starved_roots()

    def _weigh(self, roots: Vector | None) -> None:
        """Weights the data and its noise. `roots` are the square roots of the rays' weights."""
        self.roots, self.noise, data, factor = roots, self.plain_noise, self.measured, 1.0
        if self._depths and roots is not None:
            factor, data = self._depths.noise_factor(roots), data * roots
            self.noise = self.noise.scaled(factor)
        self.data = data.reshape(-1)
        # What the resolution and a prior's weight follow: the volume, or else this slice.
        self.typical = self.noise
        if tuning := self._algorithm.tuning:
            self.typical = tuning.as_noise(*self.problem.data.shape).scaled(factor / self.scale)
        vars(self).pop("wiener", None)

    def _blurred_start(self) -> Routine[Vector | None]:
        """On a widened grid, guesses at what the detector misses, which the data cannot settle."""
        if not (self.problem.is_widened and self._algorithm.guesses_outside):
            return None
        given = (self.sinogram, self.grid, margin_for(self.grid), self.problem.is_fourier)
        return (yield from smooth_image(*given, self.arrays)).reshape(-1)

    def _warm_start(self, sinogram: Vector, wiener: Wiener | None = None) -> Routine[Vector]:
        """Returns the Wiener-filtered FBP, with 0 outside the field if no object reaches there."""
        image = (yield from self.wiener_image(sinogram, wiener)).reshape(-1)
        if self.leaves_the_field:
            return image
        return (yield from self.arrays.together(_within_the_field, image, self.grid))

    def _reduce_metal(self) -> Routine[None]:
        """Frees the start of the streaks of dense things, and lowers the weights of their rays."""
        arrays, algorithm, depths = self.arrays, self._algorithm, self._depths
        if algorithm.metal == "none" or not depths or depths.shadow is None:
            return
        # The slice's own filter is fitted without the dense things, and would blur them away.
        geometry = self.geometry
        noise, _ = yield from self._noise_in(arrays.dct(self.measured), None)
        wiener = Wiener(geometry, noise, algorithm.tau, algorithm.is_pixelated)
        plain = yield from self._warm_start(self.measured, wiener)
        soft = (yield from self.windowed_image(self.measured, WINDOWS["hann"])).reshape(-1)
        found = yield from reduce_metal(
            arrays, self.measured, depths, plain, soft, geometry.shape, self._warm_start
        )
        if found:
            self.start, self.without_metal = found.image, found.bridged
            self.remarks.append(BRIDGED)
            if self.roots is not None and not algorithm.is_split:
                self._weigh(arrays.xp.where(found.trace, _IN_THE_TRACE * self.roots, self.roots))
                self.norm = self._norm(self.data)

    def _remove_what_lies_beyond(self, plain: Vector) -> Routine[None]:
        """Takes the shadow of what lies beyond a widened grid out of the data.

        That is the smooth part of FBP's residual. The steps would heap it on the field's rim. With
        missing angles, FBP leaves a smooth residual anyway, which the steps must fit.
        """
        grid = self.grid
        if not self.problem.is_widened or has_wedge(grid.angles_rad):
            return
        arrays = self.arrays
        if (yield from arrays.together(overflowing, plain.reshape(grid.shape))):
            projected = yield Operator.FORWARD, plain
            misfit = yield from arrays.mix((1, self.sinogram.reshape(-1)), (-1, projected))
            self._beyond = yield from arrays.together(smooth_terms, misfit.reshape(-1, grid.bins))
            shadow = yield from arrays.together(smooth_views, self._beyond, grid.bins)
            shadow = shadow if self.roots is None else shadow * self.roots
            self.data = yield from arrays.mix((1, self.data), (-1, shadow.reshape(-1)))

    def _norm(self, values: Vector) -> float:
        return float(at_once(self.arrays.norm(values.reshape(-1))))


def _spectra(arrays: Arrays, block: Vector) -> Vector:
    return arrays.dct(block)


def _views(arrays: Arrays, spectra: Vector, bins: int) -> Vector:
    return arrays.idct(spectra, bins)


def _within_the_field(arrays: Arrays, images: Vector, geometry: Geometry) -> Vector:
    return images * disc(arrays, geometry.shape, field_radius(geometry))


@tables
def disc(arrays: Arrays, shape: tuple[int, int], radius: float) -> Vector:
    """Marks the pixels of a flat image that lie within this radius of its middle."""
    y, x = (arrays.to_device((np.arange(n) - (n - 1) / 2) ** 2) for n in shape)
    return (x < radius**2 - y[:, None]).reshape(-1)
