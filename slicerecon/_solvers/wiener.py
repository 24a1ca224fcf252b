"""The gain that the best linear image has at each detector frequency, and filters that give it.

That image keeps the share `signal / (signal + noise)` of each frequency, as Wiener's filter does.
A gain is of the data: it is 1 where the image's projections reproduce them.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._geometry import Geometry, bins_per_pixel, is_offset_scan
from .._projectors.arrays import Arrays, tables
from .._projectors.filters import (
    Filter,
    convolve,
    padded_length,
    ram_lak,
    redundancy,
    view_gaps,
)
from .._projectors.pair import Routine, Vector
from .fbp import sampled
from .noise import Bands, Noise, band_layout

# A blurs the image by about sinc(0.9 f)^2, and B by sinc(f)^2.
_FORWARD_BLUR = 0.9
# A real object has no such blur to undo. One that was projected from pixels has.
_BLUR_LEFT_IN = 0.8
# The goal fades to 0 over this width up to this frequency, in cycles a pixel. That is from the
# pixels' Nyquist frequency along an axis to theirs along the diagonal.
_FADE, _FINEST = 0.2, 0.7
# Measured as the mean error of `--filter auto` on the settling half of the quality benchmark:
# A Gaussian of this many times the overlap frequency damps the streaks of sparse views. 2 gives 4%
# more error, 4 the same, 6 gives 1.6% more, and no damping 7% more and at worst twice as much.
_STREAK_WIDTH = 3
# FBP of a real object gets this power of its blur once more. Without it, the aliased edge of a
# noiseless disc leaves the pixel on the axis 3% off.
_ANTIALIASING = 0.3
# The most that B F A may make of a lone view, whose streak is otherwise its largest eigenvalue.
_CEILING = 0.9
# A slice has the volume's resolution down to a sixteenth of its power, or a quarter of its values.
_FAINT = 16
# Far below the rounding of data that is scaled to about 1. It keeps ratios finite.
_TINY = 1e-100


def averaging(geometry: Geometry, frequencies: np.ndarray) -> np.ndarray:
    """Returns the factor by which overlapping views lower the noise's variance."""
    shares = view_gaps(geometry.angles_rad, np.pi)[1]
    views = np.maximum(overlap(geometry) / np.maximum(frequencies, 1e-9), 1)
    return np.asarray(views / shares.mean())


def overlap(geometry: Geometry) -> float:
    """The frequency above which neighbouring views no longer overlap."""
    gaps, shares = view_gaps(geometry.angles_rad, np.pi)
    return float(shares.sum() / (gaps.sum() * (max(geometry.shape) * bins_per_pixel(geometry))))


@lru_cache(maxsize=16)
def _of_the_scan(geometry: Geometry, is_pixelated: bool) -> tuple[np.ndarray, ...]:
    """In each band: the `averaging`, its area, the most of a goal, and FBP's share of a goal."""
    (frequencies, sizes), limit = band_layout(geometry.views, geometry.bins), overlap(geometry)
    in_pixels = frequencies * bins_per_pixel(geometry)
    blur = np.sinc(_BLUR_LEFT_IN * in_pixels * (not is_pixelated)) ** 2
    damping = np.exp(-((frequencies / (_STREAK_WIDTH * limit)) ** 2))
    return (
        averaging(geometry, frequencies),
        sizes * np.minimum(frequencies, limit),
        np.clip((_FINEST - in_pixels) / _FADE, 0, 1) * blur,
        blur**_ANTIALIASING * damping,
    )


def _signal_to_noise(own: Bands, typical: Bands) -> np.ndarray:
    """Returns that of a volume's typical slice in each band, or less for one that is far fainter.

    Such a slice would drown in the noise that the others' sharpness lets through.
    """
    mine, usual = ((bands.signal + _TINY) / (bands.noise + _TINY**2) for bands in (own, typical))
    share = min(_FAINT * (own.signal @ own.sizes) / (typical.signal @ own.sizes + _TINY), 1)
    return np.clip(mine, share * usual, usual)


@dataclass(frozen=True)
class _FittedWindow:
    """The window of the ramp that gives B F A these gains. Slices with equal ones share tables."""

    bins: int
    # As float32, in each of the noise's bands.
    gains: bytes
    shadow: float

    def __call__(self, f: np.ndarray) -> np.ndarray:
        gains = np.interp(f, band_layout(1, self.bins)[0], np.frombuffer(self.gains, np.float32))
        return np.asarray(gains / (np.sinc(f) * np.sinc(np.minimum(self.shadow * f, 0.5))) ** 2)


class Wiener:
    """The Wiener filter of one slice. Its `goal` is the gain in each band of the noise."""

    def __init__(
        self,
        geometry: Geometry,
        noise: Noise,
        tau: float = 1.0,
        is_pixelated: bool = False,
        typical: Noise | None = None,
    ) -> None:
        """Takes the goal from a volume's `typical` slice if there is one, else from `noise`."""
        self._geometry, bands = geometry, noise.bands
        self.frequencies = bands.frequencies
        averaged, areas, most, for_fbp = _of_the_scan(geometry, is_pixelated)
        signal, unwanted = bands.signal, tau**2 * bands.noise / averaged
        ratio = _signal_to_noise(bands, (typical or noise).bands)
        self.goal = most * ratio / (ratio + tau**2 / averaged)
        # For FBP, whose plain ramp turns gaps between views into streaks.
        self.direct_gains = self.goal * for_fbp
        # The image's energy in each band, for a gain of 1.
        self.energies = areas * (signal + unwanted)
        self._errors = areas * unwanted * self.goal
        # The white noise that would disturb this image as much as the real noise does.
        passed = areas * self.goal**2 + 1e-300
        self.deviation = math.sqrt(passed @ bands.noise / passed.sum())
        detail = np.maximum(signal - (noise.understated - 1) * bands.noise, 0)
        lost = bands.sizes @ (tau**2 * bands.noise + detail * (1 - self.goal) ** 2)
        self.expected_residual = math.sqrt(lost + noise.aliasing**2)

    @property
    def resolution(self) -> float:
        """Half the wavelength at which the goal falls to a half, in pixels and at least 1."""
        below = np.flatnonzero(self.goal < 0.5)
        if not below.size or not below[0]:
            return float(max(self._geometry.shape)) if below.size else 1.0
        across = slice(below[0] - 1, below[0] + 1)
        frequency = np.interp(-0.5, -self.goal[across], self.frequencies[across])
        return max(0.5 / float(frequency) / bins_per_pixel(self._geometry), 1.0)

    @property
    def expected_error(self) -> float:
        """The image's expected relative error, not counting detail that noise hides wholly."""
        return math.sqrt(self._errors.sum() / (self.energies @ self.goal**2 + 1e-300))

    def band_edge(self, most_gain: float) -> float:
        """The frequency above which the goal stays under `most_gain`, and so may be taken for 0."""
        above = np.flatnonzero(self.goal >= most_gain)
        edge = above[-1] + 1 if above.size else 0
        return float(self.frequencies[edge]) if edge < len(self.frequencies) else 0.5

    def response(self, knee: float) -> np.ndarray:
        """Returns the response of B A that Tikhonov's lambda = `knee` turns into the goal."""
        odds = knee**2 * self.goal
        # The floor keeps the filter positive definite.
        return np.sqrt(np.maximum(odds / (odds + 1 - self.goal), 1e-6))

    def window(self, gains: np.ndarray) -> _FittedWindow:
        """Returns the window of the ramp that gives B F A these gains."""
        shadow = _FORWARD_BLUR * bins_per_pixel(self._geometry)
        return _FittedWindow(self._geometry.bins, gains.astype(np.float32).tobytes(), shadow)

    def filter(self, arrays: Arrays, gains: np.ndarray, grid: Geometry) -> Filter:
        """Returns a symmetric filter F that gives B F A these gains.

        `grid` may be that of a band, whose fewer bins F is to take.
        """
        length, share = padded_length(grid.bins), grid.bins / self._geometry.bins
        window, response = sampled(self.window(gains), length, share) / length, None

        def apply(sinogram: Vector) -> Routine[Vector]:
            nonlocal response
            if response is None:
                response = yield from arrays.together(_response, window, self._geometry, grid)
            return (yield from arrays.together(_filtered, sinogram, response, self._geometry, grid))

        return apply


def _response(arrays: Arrays, windows: Vector, geometry: Geometry, grid: Geometry) -> Vector:
    return _ramps(arrays, geometry, grid)[0] * windows[:, None]


def _filtered(
    arrays: Arrays, sinograms: Vector, responses: Vector, geometry: Geometry, grid: Geometry
) -> Vector:
    roots = _ramps(arrays, geometry, grid)[1]
    views = sinograms.reshape(len(sinograms), -1, grid.bins)
    views = views if roots is None else views * roots
    views = convolve(arrays, views, responses, grid.bins)
    return views if roots is None else (views.reshape(-1, grid.bins) * roots).reshape(views.shape)


@tables
def _ramps(arrays: Arrays, geometry: Geometry, grid: Geometry) -> tuple[Vector, Vector | None]:
    """Returns each view's ramp, and the roots of an offset scan's weights."""
    gaps, shares = view_gaps(geometry.angles_rad, np.pi)
    # Evenly spread views share one ramp.
    if max(np.ptp(gaps) / gaps.mean(), np.ptp(shares)) < 1e-3:
        gaps, shares = gaps[:1], shares[:1]
    ramp = grid.bins / geometry.bins * ram_lak(padded_length(grid.bins))
    ceilings = _CEILING * shares[:, None] / (max(geometry.shape) * bins_per_pixel(geometry))
    roots = arrays.to_device(np.sqrt(redundancy(grid))) if is_offset_scan(geometry) else None
    return arrays.to_device(np.minimum(gaps[:, None] * ramp, ceilings)), roots
