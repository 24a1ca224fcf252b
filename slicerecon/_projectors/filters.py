"""Symmetric operators on a sinogram, which go before the back projector."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.fft

from .._geometry import angular_gaps
from .arrays import Arrays
from .pair import Vector


def view_weights(angles: Sequence[float], period: float) -> np.ndarray:
    """Each view's share of the angles covered, with a mean of 1. Repeated views split theirs."""
    order, gaps = angular_gaps(angles, period)
    # A single wide gap is a missing wedge, which the views at its edges cannot stand in for.
    if len(gaps) > 2 and gaps.max() > 4 * (second := np.sort(gaps)[-2]) > 0:
        gaps = np.minimum(gaps, second)
    shares = (gaps + np.roll(gaps, 1)) / 2
    repeats = np.cumsum(np.roll(gaps, 1) > 1e-3 * gaps.mean())
    repeats %= repeats[-1]
    weights = np.empty(len(gaps))
    weights[order] = (np.bincount(repeats, shares) / np.bincount(repeats))[repeats]
    return weights / weights.mean()


def padded_length(bins: int) -> int:
    """Long enough that a convolution does not wrap around."""
    return scipy.fft.next_fast_len(2 * bins, real=True)


def back_filter(
    arrays: Arrays, angles: Sequence[float], bins: int, cutoff: float
) -> Callable[[Vector], Vector]:
    """A symmetric, positive definite filter that brings B F A near a multiple of the identity.

    It is the ramp up to `cutoff` cycles a bin, or to where neighbouring views no longer overlap,
    and flat from there: more would amplify noise and sharpen nothing.
    """
    views, length = len(angles), padded_length(bins)
    # Views with the same weight, as all have in an even spread, need only one row.
    weights = view_weights(angles, np.pi).round(3)[:, None]
    ramp = (weights if np.ptp(weights) else 1) * np.fft.rfftfreq(length)
    response = np.minimum(ramp, min(cutoff, views / (2 * np.pi * bins))) + 1 / (2 * bins)
    response = arrays.to_device(response)

    def apply(sinogram: Vector) -> Vector:
        spectrum = arrays.fft.rfft(sinogram.reshape(views, bins), n=length, axis=1)
        spectrum *= response
        filtered = arrays.fft.irfft(spectrum, n=length, axis=1)
        return arrays.xp.ascontiguousarray(filtered[:, :bins]).reshape(-1)

    return apply


def symmetry_breaker(arrays: Arrays, angles: Sequence[float]) -> Callable[[Vector], Vector]:
    """Weights for the views that differ from 1 by a few parts in 100,000.

    Even views of a square grid give B A double singular values. GKB finds the second of each from
    rounding error, at a step that the data's last bit decides, and so may end on another image.
    With the pairs set slightly apart, rounding decides nothing.
    """
    sawtooth = (np.array(angles)[:, None] + 1) % np.pi / np.pi - 0.5
    weights = arrays.to_device(1 + 6e-5 * sawtooth)
    return lambda sinogram: (sinogram.reshape(len(angles), -1) * weights).reshape(-1)
