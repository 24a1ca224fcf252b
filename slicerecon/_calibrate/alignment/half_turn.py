"""The centre of a parallel beam's half turn, from the support of the sinogram's spectrum.

The part of a sinogram that is even about the centre holds only even angular harmonics, and the odd
part only odd ones. For an object of radius r, neither holds any above w r at detector frequency w:
the spectrum is a double wedge, or bow tie. The energy outside it is
`constant + Re sum g(w) exp(2 i w c)` for a centre c, which one FFT evaluates for every c.
"""

import numpy as np
import scipy.fft

from ..._solvers.truncation import is_truncated
from .estimates import Estimate

# Views are averaged down to so many, since fitting harmonics costs the cube of their number.
_MOST_VIEWS = 400
# The energy is oversampled so many times, which places a centre to 1/64 of a bin.
_OVERSAMPLING = 32
# The radius r, in widths of the detector: a half, and some room for an axis off the middle.
# A truncated object is given a whole width.
_RADIUS = 0.6
# Harmonic n has the amplitude of the Bessel function J_n(w r), which dies out soon after n = w r
# but not at once. So the wedge is widened by so many harmonics.
_WEDGE_MARGIN = 3
# The weights undo the differencing of the views only above so many cycles across the detector.
# Slower changes, such as uneven air, stay damped.
_LOWEST_CYCLES = 4
# A truncated sinogram is windowed about the centre, which the window needs, so both are iterated.
_WINDOW_ROUNDS = 3
# The window falls to zero over the outer third of its half width.
_TAPER_STEEPNESS = 3
# The frequencies' terms, added at the best centre, over the sum of their sizes. That is 1 if all
# agree on the centre, and near 0 for noise.
_LEAST_COHERENCE = 0.5


class HalfTurn:
    """Finds the centres of sinograms that share these angles, and so the harmonics' bases."""

    def __init__(self, angles: np.ndarray) -> None:
        self._order = np.argsort(angles)
        self._starts = np.unique(
            np.linspace(0, len(angles), _MOST_VIEWS, endpoint=False).astype(int)
        )
        self._sizes = np.diff(self._starts, append=len(angles))
        angles = np.add.reduceat(angles[self._order], self._starts) / self._sizes
        self._bases = []
        for parity in (0, 1):
            harmonics = np.repeat(np.arange(parity, len(angles) + 2, 2), 2)[1 - parity :]
            phases = np.resize([0, np.pi / 2], len(harmonics) + 1)[1 - parity :][: len(harmonics)]
            phases[0] = 0
            terms = np.cos(angles[:, None] * harmonics - phases)[:, : len(angles)]
            self._bases.append((np.linalg.qr(terms)[0].T, harmonics[: len(angles), None]))

    def center(self, sinogram: np.ndarray) -> Estimate | None:
        """Find the centre that leaves least energy outside the wedge; None if none stands out."""
        views = np.add.reduceat(sinogram[self._order], self._starts) / self._sizes[:, None]
        # Slopes have no step at the detector's edges, even where the object goes beyond them.
        slopes, bins = np.diff(views, axis=1), views.shape[1]
        found = self._least_energy(slopes, _RADIUS * bins)
        # Of a truncated object, only what lies on both sides of the axis can agree.
        for _ in range(_WINDOW_ROUNDS if is_truncated(views) else 0):
            center = found.position if found else (bins - 1) / 2
            reach = max(min(center, bins - 1 - center), 1)
            depth = 1 - np.abs(np.arange(bins - 1) + 0.5 - center) / reach
            window = np.sin(np.pi / 2 * np.clip(_TAPER_STEEPNESS * depth, 0, 1)) ** 2
            found = self._least_energy(slopes * window, bins)
        return found

    def _least_energy(self, slopes: np.ndarray, radius: float) -> Estimate | None:
        bins = slopes.shape[1] + 1
        length = scipy.fft.next_fast_len(2 * bins)
        frequencies = 2 * np.pi * np.fft.rfftfreq(length)
        limit = radius * frequencies + _WEDGE_MARGIN
        usable = limit < len(slopes)
        spectrum = scipy.fft.rfft(slopes, length)[:, usable]
        even, odd = (
            np.sum((basis @ spectrum) ** 2 * (harmonics > limit[usable]), axis=0)
            for basis, harmonics in self._bases
        )
        frequencies = frequencies[usable]
        terms = (even - odd) / (frequencies**2 + (2 * np.pi * _LOWEST_CYCLES / bins) ** 2)
        # Differencing swaps the even and the odd part's roles, and moves the bins by a half.
        energy = -scipy.fft.ifft(terms, _OVERSAMPLING * length).real
        center = int(np.argmin(energy[: 2 * _OVERSAMPLING * (bins - 2) + 1])) / (2 * _OVERSAMPLING)
        turned = terms * np.exp(2j * frequencies * center)
        curvature = np.sum(frequencies**2 * turned.real)
        if turned.real.sum() <= _LEAST_COHERENCE * np.abs(terms).sum() or curvature <= 0:
            return None
        return Estimate(center + 0.5, float(np.linalg.norm(frequencies * turned.imag) / curvature))
