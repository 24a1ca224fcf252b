"""FDK: Feldkamp, Davis and Kress's filtered back projection for a cone beam (1984)."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.fft

from ..._geometry import fan_angles
from ..filters import ram_lak
from ..redundancy import ray_weights, scanned_arc
from .geometry import ConeGeometry
from .projector import ConeProjector, filler


class RampFilter:
    """FDK's weights and ramp filter. Rows come out as wide as the disc's shadow."""

    def __init__(self, cone: ConeGeometry, is_truncated: bool = False) -> None:
        fan, self._cone = cone.fan, cone
        self.bins, self.center = filtered_bins(cone)
        # The shadow of an object that is wider than the detector fades over a third as much again.
        margin = fan.bins // 3 * is_truncated
        self._fade = np.cos(np.pi / 2 * np.arange(1, margin + 1, dtype="f") / (margin + 1)) ** 2
        self._length = scipy.fft.next_fast_len(2 * (max(self.bins, fan.bins) + margin), real=True)
        self._gains = ram_lak(self._length)
        self._weights = ray_weights(fan) * np.cos(fan_angles(fan)).astype(np.float32)
        self._places = (np.arange(self.bins) - round(self.center - fan.center)) % self._length

    def of_rows(self, sinograms: Iterable[np.ndarray], first: int) -> Iterator[np.ndarray]:
        """Filter the rows from `first` on. A neighbour stands in for a dead row."""
        last, waiting = None, 0
        for row, sinogram in enumerate(sinograms, first):
            last, waiting = (
                self(sinogram, row) if np.isfinite(sinogram).all() else last,
                waiting + 1,
            )
            if last is not None:
                yield from [last] * waiting
                waiting = 0
        yield from [np.zeros((self._cone.fan.views, self.bins), np.float32)] * waiting

    def __call__(self, sinogram: np.ndarray, row: int) -> np.ndarray:
        bins, margin = sinogram.shape[1], len(self._fade)
        padded = np.zeros((len(sinogram), self._length), np.float32)
        np.multiply(sinogram, self._weights, out=padded[:, :bins])
        padded[:, :bins] /= self._cone.slant(range(row, row + 1))
        if margin:
            padded[:, bins : bins + margin] = padded[:, bins - 1, None] * self._fade
            padded[:, -margin:] = padded[:, :1] * self._fade[::-1]
        spectra = scipy.fft.rfft(padded, overwrite_x=True)
        spectra *= self._gains
        filtered = scipy.fft.irfft(spectra, self._length, overwrite_x=True)
        return np.asarray(filtered.take(self._places, axis=1))


def filtered_bins(cone: ConeGeometry) -> tuple[int, float]:
    """Return how many bins a filtered view has, and its centre."""
    reach = math.ceil(cone.radius / math.sqrt(1 - cone.depth**2)) + 1
    return 2 * reach + 2, reach + cone.fan.center % 1


def fdk(
    projector: ConeProjector, ramp: RampFilter, rows: np.ndarray, first: int, slices: range
) -> np.ndarray:
    """Reconstruct (y, x, slice) from line integrals as (row, view, bin), from row `first` on."""
    filtered = np.empty((rows.shape[1], ramp.bins, len(rows)), np.float32)
    for place, row in enumerate(ramp.of_rows(rows, first)):
        filtered[:, :, place] = row
    return projector.back(filler(filtered, first), ramp.bins, ramp.center, slices)


def windowed(image: np.ndarray, window: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Filter an image of FDK's as if its ramp had had this window."""
    if window is np.ones_like:
        return image
    # A window's blur is a few pixels wide, and must not wrap around.
    shape = [scipy.fft.next_fast_len(size + 8, real=True) for size in image.shape]
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    spectrum = scipy.fft.rfft2(image, shape) * window(np.minimum(frequency, 0.5).astype("f"))
    return np.ascontiguousarray(scipy.fft.irfft2(spectrum, shape)[: len(image), : image.shape[1]])


def restore(cone: ConeGeometry, volume: np.ndarray, gain: float = 1.0) -> None:
    """Filters FDK's images, as (y, x, slice), so that projecting them gives the views back.

    That undoes the blur of interpolating between bins, and levels the ramp where neighbouring
    views no longer overlap, since each would there come back stronger than it went in.
    """
    width, length = len(volume), scipy.fft.next_fast_len(len(volume), real=True)
    frequency = np.hypot(np.fft.fftfreq(length)[:, None], np.fft.rfftfreq(length))
    limit = gain * cone.fan.views / scanned_arc(cone.fan)[1] / cone.radius
    gains = limit / np.maximum(frequency, limit) / np.sinc(np.minimum(frequency, 0.5)) ** 2
    disc, gains = cone.disc, gains.astype(np.float32)
    for k in range(volume.shape[2]):
        spectrum = scipy.fft.rfft2(volume[:, :, k], (length, length))
        volume[:, :, k] = (
            scipy.fft.irfft2(spectrum * gains, (length, length))[:width, :width] * disc
        )
