"""B A as a blur: its gain at each spatial frequency, measured from its response to a point."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ..._geometry import bins_per_pixel
from ..._projectors.arrays import Arrays, at_once, tables
from ..._projectors.fourier.cosines import cosine_filtered
from ..._projectors.pair import Operator, Routine, Vector
from ..adapters import matched, through
from ..band import Band


@dataclass(frozen=True)
class FrequencyResponse:
    """The gain of B A at each radial frequency, in cycles a pixel."""

    arrays: Arrays
    shape: tuple[int, ...]
    # The middle entry of B A: the variance that it gives unit noise in the data.
    diagonal: float
    frequencies: np.ndarray
    gains: np.ndarray
    # A band's share of the full grid's width. Frequencies are the full grid's even then.
    share: float = 1.0

    def at(self, frequency: float) -> float:
        return float(np.interp(frequency, self.frequencies, self.gains))

    @cached_property
    def _of_cosines(self) -> Vector:
        """The gain of each term of an image's cosine transform."""
        arrays, xp = self.arrays, self.arrays.xp
        radius = _radius(arrays, [self.share * np.arange(n) / (2 * n) for n in self.shape])
        gains = xp.interp(radius, xp.asarray(self.frequencies), xp.asarray(self.gains))
        return gains.astype(arrays.dtype)

    def inverse(self, shift: float) -> Callable[[Vector], Routine[Vector]]:
        """Returns the preconditioner: a symmetric operator near the inverse of B A + shift I."""
        return partial(cosine_filtered, self.arrays, factors=1 / (self._of_cosines + shift))


def measure_response(
    arrays: Arrays, shape: tuple[int, ...], band: Band | None
) -> Routine[FrequencyResponse]:
    """Measures the point spread function of B A, on the band's grid if there is a band."""
    shape, share = (band.coarse.shape, band.pixel_share) if band else (shape, 1)
    xp, middle = arrays.xp, tuple(length // 2 for length in shape)
    point = xp.zeros(shape, dtype=arrays.dtype)
    point[middle] = 1
    blur = (yield Operator.BACK, (yield Operator.FORWARD, point.reshape(-1))).reshape(shape)
    if not blur.any():
        # No ray meets the point, as a user's own matrix may have it.
        blur = point
    gain = xp.abs(arrays.fft.fftn(blur)).astype(float).ravel()
    # Unknowns that are no image have no frequencies, and make a single ring.
    rings = max(shape) if len(shape) == 2 else 0
    radius = _radius(arrays, [np.fft.fftfreq(length) for length in shape])
    ring = xp.rint(rings * radius).astype(int).ravel()
    # Few views leave spokes in the spectrum. A mean weighted by the gain follows their height.
    totals, squares = (arrays.to_host(xp.bincount(ring, part)) for part in (gain, gain**2))
    found = np.flatnonzero(totals)
    diagonal = abs(float(blur[middle])) or math.sqrt(float(xp.square(blur).sum()))
    diagonal *= _full_over_coarse_diagonal(band) if band else 1
    frequencies = share * found / max(rings, 1)
    return FrequencyResponse(
        arrays, shape, diagonal, frequencies, squares[found] / totals[found], share
    )


@tables
def response_in(band: Band, is_matched: bool) -> FrequencyResponse:
    """Returns the response of a band's pair, which is the same for all its slices."""
    steps = measure_response(band.arrays, band.fine.shape, band)
    found: FrequencyResponse = at_once(
        through(band.project, through(matched, steps) if is_matched else steps)
    )
    return found


def _full_over_coarse_diagonal(band: Band) -> float:
    """The diagonal is the mean gain, and the gain falls as the blurs of A and B over the frequency.

    The full pair reaches the Nyquist frequency of its pixels or, if they are finer, of its bins.
    """
    shadow = bins_per_pixel(band.fine)

    def mean_blur(reach: float) -> float:
        frequencies = np.linspace(0, 0.5 * reach, 64)
        return float(np.mean((np.sinc(frequencies) * np.sinc(frequencies / shadow)) ** 2))

    reach = max(shadow, 1)
    return band.pixel_share * reach * mean_blur(reach) / mean_blur(band.pixel_share)


def _radius(arrays: Arrays, axes: list[np.ndarray]) -> Vector:
    squares = [
        arrays.xp.asarray(axis**2) for axis in np.meshgrid(*axes, indexing="ij", sparse=True)
    ]
    return arrays.xp.sqrt(sum(squares))
