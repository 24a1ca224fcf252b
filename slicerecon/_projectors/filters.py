"""Symmetric operators on a sinogram, which go before the back projector."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft

from .._geometry import Geometry, angular_gaps
from .arrays import Arrays, tables
from .pair import Routine, Vector

Filter = Callable[[Vector], Routine[Vector]]


def view_gaps(angles: Sequence[float], period: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns the angle that each view stands for, and 1 over how often it repeats."""
    return _view_gaps(angles if isinstance(angles, tuple) else tuple(angles), period)


@tables
def _view_gaps(angles: tuple[float, ...], period: float) -> tuple[np.ndarray, np.ndarray]:
    order, gaps = angular_gaps(angles, period)
    # A single wide gap is a missing wedge, which the views at its edges cannot stand in for.
    if len(gaps) > 2 and gaps.max() > 4 * (second := np.sort(gaps)[-2]) > 0:
        gaps = np.minimum(gaps, second)
    shares = (gaps + np.roll(gaps, 1)) / 2
    # Views within a thousandth of the mean gap repeat one direction.
    repeats = np.cumsum(np.roll(gaps, 1) > 1e-3 * gaps.mean())
    repeats %= repeats[-1]
    found, counts = np.empty((2, len(gaps))), np.bincount(repeats)
    found[:, order] = (np.bincount(repeats, shares) / counts)[repeats], 1 / counts[repeats]
    found.flags.writeable = False
    return found[0], found[1]


def view_weights(angles: Sequence[float], period: float) -> np.ndarray:
    """Each view's share of the angles covered, with a mean of 1."""
    gaps = view_gaps(angles, period)[0]
    return gaps / gaps.mean()


@tables
def ram_lak(length: int) -> np.ndarray:
    """Returns the Ram-Lak filter, from its impulse response, which keeps the mean right."""
    distance = np.minimum(np.arange(length), length - np.arange(length))
    response = np.where(distance % 2, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.0)
    response[0] = 0.25
    return scipy.fft.rfft(response).real.astype(np.float32)


def redundancy(geometry: Geometry) -> np.ndarray:
    """Weights for the bins of an offset scan. Those of a ray's two measurements add up to 2."""
    near, far = geometry.center, geometry.bins - 1 - geometry.center
    offsets = (np.arange(geometry.bins) - geometry.center) * np.sign(far - near)
    return 1 + np.sin(np.pi / 2 * np.clip(offsets / max(min(near, far), 0.5), -1, 1))


def padded_length(bins: int) -> int:
    """Returns an FFT length at which a convolution of views does not wrap around."""
    return scipy.fft.next_fast_len(2 * bins, real=True)


def back_filter(arrays: Arrays, angles: Sequence[float], bins: int, cutoff: float) -> Filter:
    """A symmetric, positive definite filter that brings B F A near a multiple of the identity.

    It is the ramp up to `cutoff` cycles a bin, or to where neighbouring views no longer overlap,
    and flat from there: more would amplify noise and sharpen nothing.
    """
    views, length = len(angles), padded_length(bins)
    # Views with the same weight, as all have in an even spread, need only one row.
    weights = view_weights(angles, np.pi).round(3)[:, None]
    ramp = (weights if np.ptp(weights) else np.ones((1, 1))) * np.fft.rfftfreq(length)
    response = np.minimum(ramp, min(cutoff, views / (2 * np.pi * bins))) + 1 / (2 * bins)
    return view_filter(arrays, bins, arrays.to_device(response))


def view_filter(arrays: Arrays, bins: int, gains: Vector) -> Filter:
    """Returns the filter that multiplies each view's spectrum by `gains`.

    Those are at the frequencies of `padded_length`, in one row for all views or a row for each.
    """
    gains = gains / padded_length(bins)
    return lambda sinogram: arrays.together(convolve, sinogram, gains, bins)


def weigher(arrays: Arrays, bins: int, weights: Vector) -> Filter:
    """Returns the filter that multiplies by `weights`: a row, a column or a whole sinogram."""
    return lambda sinogram: arrays.together(_weigh, sinogram, weights, bins)


def convolve(arrays: Arrays, sinograms: Vector, gains: Vector, bins: int) -> Vector:
    """Multiplies the spectra of a block's views by `gains`, as (slice, view or all, frequency).

    They come divided by the `padded_length`, which saves the inverse transform a pass.
    """
    count, length = len(sinograms), padded_length(bins)
    spectra = arrays.fft.rfft(sinograms.reshape(count, -1, bins), n=length, axis=2)
    spectra *= gains
    filtered = arrays.fft.irfft(spectra, n=length, axis=2, norm="forward", overwrite_x=True)
    return arrays.xp.ascontiguousarray(filtered[:, :, :bins]).reshape(count, -1)


def _weigh(arrays: Arrays, sinograms: Vector, weights: Vector, bins: int) -> Vector:
    return (sinograms.reshape(len(sinograms), -1, bins) * weights).reshape(len(sinograms), -1)


def symmetry_breaker(arrays: Arrays, angles: Sequence[float], bins: int) -> Filter:
    """Weights for the views that differ from 1 by a few parts in 100,000.

    Even views of a square grid give B A double singular values. GKB finds the second of each from
    rounding error, at a step that the data's last bit decides, and so may end on another image.
    With the pairs set slightly apart, rounding decides nothing.
    """
    sawtooth = (np.array(angles)[:, None] + 1) % np.pi / np.pi - 0.5
    return weigher(arrays, bins, arrays.to_device(1 + 6e-5 * sawtooth))
