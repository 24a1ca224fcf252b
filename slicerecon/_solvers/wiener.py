"""The gain that the best linear image has at each detector frequency, and filters that give it.

That image keeps the share `signal / (signal + noise)` of each frequency, as Wiener's filter does.
A gain is of the data: it is 1 where the image's projections reproduce them.
"""

import math
from collections.abc import Callable

import numpy as np

from .._geometry import Geometry, bins_per_pixel, is_offset_scan
from .._projectors.arrays import Arrays
from .._projectors.filters import (
    Filter,
    padded_length,
    ram_lak,
    redundancy,
    view_filter,
    view_gaps,
    weigher,
)
from .._projectors.pair import Steps, Vector
from .noise import Noise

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


def averaging(geometry: Geometry, frequencies: np.ndarray) -> np.ndarray:
    """Returns the factor by which overlapping views lower the noise's variance."""
    shares = view_gaps(geometry.angles_rad, np.pi)[1]
    views = np.maximum(_overlap(geometry) / np.maximum(frequencies, 1e-9), 1)
    return np.asarray(views / shares.mean())


def _overlap(geometry: Geometry) -> float:
    """The frequency above which neighbouring views no longer overlap."""
    gaps, shares = view_gaps(geometry.angles_rad, np.pi)
    return float(shares.sum() / (gaps.sum() * (max(geometry.shape) * bins_per_pixel(geometry))))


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
        gaps, shares = view_gaps(geometry.angles_rad, np.pi)
        width = max(geometry.shape) * bins_per_pixel(geometry)
        self.overlap, averaged = _overlap(geometry), averaging(geometry, self.frequencies)
        # Evenly spread views share one row of the filter.
        if max(np.ptp(gaps) / gaps.mean(), np.ptp(shares)) < 1e-3:
            gaps, shares = gaps[:1], shares[:1]
        self._gaps, self._ceilings = gaps[:, None], shares[:, None] / width

        signal, unwanted = bands.signal, tau**2 * bands.noise / averaged
        in_pixels = self.frequencies * bins_per_pixel(geometry)
        aimed_at = (typical or noise).bands
        wanted = aimed_at.signal + 1e-300
        self.goal = wanted / (wanted + tau**2 * aimed_at.noise / averaged)
        self.goal *= np.clip((_FINEST - in_pixels) / _FADE, 0, 1)
        self._blur = np.sinc(_BLUR_LEFT_IN * in_pixels * (not is_pixelated)) ** 2
        self.goal *= self._blur
        # The image's energy in each band, for a gain of 1.
        areas = bands.sizes * np.minimum(self.frequencies, self.overlap)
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
        return float(np.append(self.frequencies, 0.5)[above[-1] + 1 if above.size else 0])

    def direct_gains(self) -> np.ndarray:
        """Returns the gains for FBP, whose plain ramp turns gaps between views into streaks."""
        damping = np.exp(-((self.frequencies / (_STREAK_WIDTH * self.overlap)) ** 2))
        return np.asarray(self.goal * self._blur**_ANTIALIASING * damping)

    def response(self, knee: float) -> np.ndarray:
        """Returns the response of B A that Tikhonov's lambda = `knee` turns into the goal."""
        odds = knee**2 * self.goal
        # The floor keeps the filter positive definite.
        return np.sqrt(np.maximum(odds / (odds + 1 - self.goal), 1e-6))

    def window(self, gains: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """Returns the window of the ramp that gives B F A these gains."""
        shadow = _FORWARD_BLUR * bins_per_pixel(self._geometry)
        return lambda f: (
            np.interp(f, self.frequencies, gains)
            / (np.sinc(f) * np.sinc(np.minimum(shadow * f, 0.5))) ** 2
        )

    def filter(
        self,
        arrays: Arrays,
        gains: np.ndarray,
        ceiling: float = np.inf,
        grid: Geometry | None = None,
    ) -> Filter:
        """Returns a symmetric filter F that gives B F A these gains.

        `ceiling` is the most that B F A may make of a lone view. `grid` is that of a band, whose
        fewer bins F is to take.
        """
        grid = grid or self._geometry
        bins, share = grid.bins, grid.bins / self._geometry.bins
        length = padded_length(bins)
        window = self.window(gains)(share * np.fft.rfftfreq(length))
        parts = (self._gaps, share * ram_lak(length), ceiling * self._ceilings, window)
        gaps, ramp, ceilings, window = map(arrays.to_device, parts)
        plain = view_filter(arrays, bins, arrays.xp.minimum(gaps * ramp, ceilings) * window)
        if not is_offset_scan(self._geometry):
            return plain
        weigh = weigher(arrays, bins, arrays.to_device(np.sqrt(redundancy(grid))[None]))

        def apply(sinogram: Vector) -> Steps[Vector]:
            return (yield from weigh((yield from plain((yield from weigh(sinogram))))))

        return apply
