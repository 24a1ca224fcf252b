"""The noise of one sinogram, and how much of it a good image should explain.

A point at radius r traces a sinusoid, so at f cycles a bin an object holds no angular harmonic
above 2 pi f r. The rest of the sinogram's 2D spectrum, a wedge, holds only noise and whatever
else no image can explain. With few views the wedge is small, and the highest detector
frequencies, where an object is faint, are the better guide.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.fft

from .._geometry import angular_gaps

_MOST_VIEWS_AT_ONCE = 400
_FEWEST_SAMPLES = 24
# Objects reach beyond the inscribed circle, and a fan beam moves their shadows faster.
_REACH = 0.65
_TILE = 8
# Tiles of pure noise scatter by 18%, and seldom reach this multiple of its variance.
_STRONG = 1.6


class Noise(NamedTuple):
    norm: float
    # The share of the data's degrees of freedom in which signal outweighs noise.
    signal_share: float
    # The detector frequency up to which it does, in cycles a bin.
    bandwidth: float
    # The norm of detail so fine that pixels cannot render it. Fitting it only adds artefacts.
    aliasing: float


def measure_noise(
    sinogram: np.ndarray,
    angles: Sequence[float] | None = None,
    norm: float | None = None,
    bins_per_pixel: float = 1.0,
) -> Noise:
    """The norm is estimated unless it is given, and is 0 where the data cannot tell.

    Without `angles`, the rows are taken as an even spread over half a turn.
    """
    views, bins = sinogram.shape
    if angles is None:
        angles = np.arange(views) * np.pi / views
    spectrum = scipy.fft.dct(sinogram, norm="ortho", axis=1)
    wedge, fine, tiles = [], [], []
    for rows, harmonics, span in _segments(tuple(angles)):
        energy = np.square(harmonics @ spectrum[rows])
        # Term j across the detector has j / (2 bins) cycles a bin; term k along it, k pi / span.
        highest = _REACH * span * np.arange(bins) + 6
        wedge.append(energy[np.arange(len(rows))[:, None] > highest])
        fine.append(energy[len(rows) // 4 :, bins * 3 // 4 :].ravel())
        tiles.append(_tile_means(energy).ravel())
    energies = np.concatenate(tiles)
    is_estimated = norm is None
    if norm is None:
        variance = _least_variance([np.concatenate(wedge), np.concatenate(fine)], energies)
        # Data with no order in it, such as a user's own matrix may give, looks like pure noise.
        if variance > 0.8 * energies.mean():
            variance = 0.0
        norm = float(np.sqrt(variance * sinogram.size))
    variance = norm**2 / sinogram.size
    by_frequency = np.square(spectrum).mean(axis=0)
    # From the top quarter of the pixels' band up, less its noise and three standard errors of that.
    finest = by_frequency[int(0.75 * bins / max(round(bins_per_pixel, 6), 1)) :]
    count = views * len(finest)
    excess = views * float(finest.sum(dtype=float)) - variance * (count + 3 * np.sqrt(2 * count))
    aliasing = float(np.sqrt(max(excess, 0))) if is_estimated and norm else 0.0
    return Noise(norm, _share(energies, variance), _share(by_frequency, variance) / 2, aliasing)


def _share(energies: np.ndarray, variance: float) -> float:
    """The mean of the Wiener filter."""
    strong = energies[energies > _STRONG * variance]
    return float(np.sum(1 - variance / strong.astype(float)) / energies.size)


def _least_variance(regions: list[np.ndarray], tiles: np.ndarray) -> float:
    """Signal can only add to an estimate, so each region bounds the variance from above."""
    bounds = [
        _variance(squares) * (1 + 1.5 * np.sqrt(2 / squares.size))
        for squares in regions
        if squares.size >= _FEWEST_SAMPLES
    ]
    bound = min(bounds, default=0.0)
    # Where signal is scarce, the many tiles without it give a far steadier figure.
    weak = tiles[tiles <= _STRONG * bound]
    return min(bound, float(weak.mean())) if weak.size else bound


def _variance(squares: np.ndarray) -> float:
    """The mean, less any outliers beyond four standard deviations."""
    typical = np.median(squares[:: squares.size // 4096 + 1]) / 0.455
    return float(np.mean(squares[squares <= 16 * typical], dtype=float))


def _tile_means(energy: np.ndarray) -> np.ndarray:
    sides = (_TILE, _TILE**2 // min(_TILE, len(energy)))
    for axis, length in enumerate(energy.shape):
        count = max(1, length // sides[axis])
        edges = np.arange(count) * length // count
        sizes = np.expand_dims(np.diff(edges, append=length), 1 - axis)
        energy = np.add.reduceat(energy, edges, axis=axis) / sizes
    return energy


@lru_cache(maxsize=2)
def _segments(angles: tuple[float, ...]) -> list[tuple[np.ndarray, np.ndarray, float]]:
    """Runs of neighbouring views: their rows, orthonormal harmonics in rising order, and span."""
    order, gaps = angular_gaps(angles, 2 * np.pi)
    first = int(np.argmax(gaps)) + 1
    order, gaps = np.roll(order, -first), np.roll(gaps, -first)
    turned = np.cumsum(gaps) - gaps
    segments = []
    for part in np.array_split(np.arange(len(order)), -(-len(order) // _MOST_VIEWS_AT_ONCE)):
        own = turned[part] - turned[part[0]]
        step = max(own[-1], 1e-6) / max(len(part) - 1, 1)
        span = step * len(part)
        t = (own + step / 2) / span
        # The two powers take up the slopes at the ends, which would leak into every cosine.
        terms = [t, t**2, *np.cos(np.pi * np.arange(len(part))[:, None] * t)]
        harmonics = np.linalg.qr(np.transpose([terms[2], *terms[:2], *terms[3:]]))[0].T
        segments.append((order[part], harmonics.astype(np.float32), span))
    return segments
