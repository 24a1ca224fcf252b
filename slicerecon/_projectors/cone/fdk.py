"""FDK: Feldkamp, Davis and Kress's filtered back projection for a cone beam (1984)."""

import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np
import scipy.fft

from ..._geometry import fan_angles
from ..arrays import HOST, Arrays, tables
from ..filters import ram_lak
from ..pair import Vector
from ..redundancy import ray_weights, scanned_arc
from .geometry import ConeGeometry
from .projector import ConeProjector, filler

Window = Callable[[np.ndarray], np.ndarray]


class RampFilter:
    """FDK's weights and ramp filter. Rows come out as wide as the disc's shadow."""

    def __init__(
        self, cone: ConeGeometry, is_truncated: bool = False, arrays: Arrays = HOST
    ) -> None:
        fan, self._cone, self.arrays = cone.fan, cone, arrays
        self.bins, self.center = filtered_bins(cone)
        # The shadow of an object that is wider than the detector fades over a third as much again.
        margin = fan.bins // 3 * is_truncated
        fade = np.cos(np.pi / 2 * np.arange(1, margin + 1, dtype="f") / (margin + 1)) ** 2
        self._length = scipy.fft.next_fast_len(2 * (max(self.bins, fan.bins) + margin), real=True)
        weights = ray_weights(fan) * np.cos(fan_angles(fan)).astype(np.float32)
        given = (fade, ram_lak(self._length), weights)
        self._fade, self._gains, self._weights = map(arrays.to_device, given)
        places = (np.arange(self.bins) - round(self.center - fan.center)) % self._length
        self._places = arrays.table(places, np.intp)

    def of_rows(self, sinograms: Iterable[Vector], first: int) -> Iterator[Vector]:
        """Filter the rows from `first` on. A neighbour stands in for a dead row."""
        xp, last, waiting = self.arrays.xp, None, 0
        for row, sinogram in enumerate(sinograms, first):
            waiting += 1
            last = self(sinogram, row) if xp.isfinite(sinogram).all() else last
            if last is not None:
                yield from [last] * waiting
                waiting = 0
        yield from [xp.zeros((self._cone.fan.views, self.bins), dtype=np.float32)] * waiting

    def of_block(self, rows: Vector, first: int) -> Vector:
        """Filter (row, view, bin) to (view, bin, row)."""
        filtered = self.arrays.xp.empty((rows.shape[1], self.bins, len(rows)), dtype=np.float32)
        for place, row in enumerate(self.of_rows(rows, first)):
            filtered[:, :, place] = row
        return filtered

    def __call__(self, sinogram: Vector, row: int) -> Vector:
        arrays, bins, margin = self.arrays, sinogram.shape[1], len(self._fade)
        padded = arrays.xp.zeros((len(sinogram), self._length), dtype=np.float32)
        arrays.xp.multiply(sinogram, self._weights, out=padded[:, :bins])
        padded[:, :bins] /= arrays.to_device(self._cone.slant(range(row, row + 1)))
        if margin:
            padded[:, bins : bins + margin] = padded[:, bins - 1, None] * self._fade
            padded[:, -margin:] = padded[:, :1] * self._fade[::-1]
        spectra = arrays.fft.rfft(padded, overwrite_x=True)
        spectra *= self._gains
        filtered = arrays.fft.irfft(spectra, n=self._length, overwrite_x=True)
        return filtered.take(self._places, axis=1)


def filtered_bins(cone: ConeGeometry) -> tuple[int, float]:
    """Return how many bins a filtered view has, and its centre."""
    reach = math.ceil(cone.radius / math.sqrt(1 - cone.depth**2)) + 1
    return 2 * reach + 2, reach + cone.fan.center % 1


def fdk(
    projector: ConeProjector, ramp: RampFilter, rows: Vector, first: int, slices: range
) -> Vector:
    """Reconstruct (y, x, slice) from line integrals as (row, view, bin), from row `first` on."""
    return projector.back(filler(ramp.of_block(rows, first), first), ramp.bins, ramp.center, slices)


def windowed(arrays: Arrays, image: Vector, window: Window) -> Vector:
    """Filter a square image of FDK's as if its ramp had had this window."""
    if window is np.ones_like:
        return image
    # A window's blur is a few pixels wide, and must not wrap around.
    length = scipy.fft.next_fast_len(len(image) + 8, real=True)
    return _filtered(arrays, image, _window_gains(arrays, length, window))


def restore(arrays: Arrays, cone: ConeGeometry, images: Vector, gain: float = 1.0) -> None:
    """Filter FDK's images, as (slice, y, x), so that projecting them gives the views back.

    That undoes the blur of interpolating between bins, and levels the ramp where neighbouring
    views no longer overlap, since each would there come back stronger than it went in.
    """
    frequency = _frequencies(scipy.fft.next_fast_len(images.shape[1], real=True))
    limit = gain * cone.fan.views / scanned_arc(cone.fan)[1] / cone.radius
    gains = limit / np.maximum(frequency, limit) / np.sinc(np.minimum(frequency, 0.5)) ** 2
    disc, gains = arrays.to_device(cone.disc), arrays.to_device(gains)
    for k in range(len(images)):
        images[k] = _filtered(arrays, images[k], gains) * disc


def _filtered(arrays: Arrays, image: Vector, gains: Vector) -> Vector:
    shape, width = (len(gains),) * 2, len(image)
    return arrays.fft.irfft2(arrays.fft.rfft2(image, s=shape) * gains, s=shape)[:width, :width]


def _frequencies(length: int) -> np.ndarray:
    return np.asarray(np.hypot(np.fft.fftfreq(length)[:, None], np.fft.rfftfreq(length)))


@tables
def _window_gains(arrays: Arrays, length: int, window: Window) -> Vector:
    return arrays.to_device(window(np.minimum(_frequencies(length), 0.5).astype("f")))
