"""The noise of one sinogram, and how much of it a good image should explain.

A point at radius r traces a sinusoid, so at f cycles a bin an object holds no angular harmonic
above 2 pi f r. The rest of the sinogram's 2D spectrum, a wedge, holds only noise and whatever
else no image can explain. With few views the wedge is small, and the highest detector
frequencies, where an object is faint, are the better guide.

A detector blurs its noise, which then depends on f and leaves the highest frequencies empty. The
wedge shows that too. Beyond its tip the noise is taken to rise no more, and to be no stronger
than the highest harmonics.
"""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._geometry import angular_gaps, half_turn
from .._projectors.arrays import HOST, Arrays
from .._projectors.pair import Vector

# The harmonics are a dense matrix, whose cost for each view grows with the views in it.
_MOST_VIEWS_AT_ONCE = 400
# Fewer samples give a variance to no better than sqrt(2 / 24), or 29%.
_FEWEST_SAMPLES = 24
# Objects reach beyond the inscribed circle, and a fan beam moves their shadows faster.
# One that is wider than the detector is taken to be up to twice as wide.
_REACH, _WIDE_REACH = 0.65, 1.3
# The spectrum is averaged over tiles of this many terms a side.
_TILE = 8
# Tiles of pure noise scatter by 18%, and seldom reach this multiple of its variance.
_STRONG = 1.6
# Beyond the wedge, the harmonics from this share of all up are the nearest thing to noise.
_HIGHEST = 0.8
# Noise is white unless the wedge has this multiple of its variance, and three standard errors more.
_COLOURED = 1.3
# So many samples give a variance to sqrt(2 / 200), or 10%.
_ENOUGH_SAMPLES = 200
# The median of the square of a standard normal variable.
_MEDIAN_SQUARE = 0.455
# A point's harmonics die away over a few orders beyond 2 pi f r, as Bessel functions do.
_SPARE_HARMONICS = 6


class Bands(NamedTuple):
    """A sinogram's power and noise in bands of detector frequency, both as variances."""

    # In cycles a bin.
    frequencies: np.ndarray
    # How many of the data's values each band stands for.
    sizes: np.ndarray
    power: np.ndarray
    noise: np.ndarray

    @property
    def chance(self) -> np.ndarray:
        """The most power that noise has by chance: two standard errors above its mean."""
        return np.asarray(self.noise * (1 + 2 * np.sqrt(2 / self.sizes)))

    @property
    def signal(self) -> np.ndarray:
        """The power beyond what noise has by chance."""
        return np.maximum(self.power - self.chance, 0)


class Noise(NamedTuple):
    """What is known of a sinogram's noise, and of the signal that stands above it."""

    norm: float
    # The share of the data's degrees of freedom in which signal outweighs noise.
    signal_share: float
    # The detector frequency up to which it does, in cycles a bin.
    bandwidth: float
    # The norm of detail so fine that pixels cannot render it. Fitting it only adds artefacts.
    aliasing: float
    bands: Bands
    # Whether the norm was given, or the wedge is large enough to tell noise from signal.
    is_sure: bool
    # The variance that the data shows, over that which was given, and at least 1.
    understated: float = 1.0

    def scaled(self, factor: float) -> "Noise":
        """Returns the figures that the data would have if it were multiplied by `factor`."""
        power, noise = (factor**2 * values for values in (self.bands.power, self.bands.noise))
        return self._replace(
            norm=factor * self.norm,
            aliasing=factor * self.aliasing,
            bands=self.bands._replace(power=power, noise=noise),
        )


def measure_noise(
    sinogram: Vector,
    angles: Sequence[float] | None = None,
    norm: float | None = None,
    bins_per_pixel: float = 1.0,
    arrays: Arrays = HOST,
    is_truncated: bool = False,
) -> Noise:
    """Measures a sinogram's noise in the empty wedge of its 2D spectrum.

    The `norm` is estimated unless it is given, and is 0 where the data cannot tell. Without
    `angles`, the rows are taken as an even spread over half a turn.
    """
    views, bins = sinogram.shape
    is_a_scan, is_estimated = angles is not None, norm is None
    if angles is None:
        angles = half_turn(views)
    xp, starts = arrays.xp, _band_starts(bins)
    spectrum = arrays.fft.dct(sinogram, norm="ortho", axis=1)
    reach = _WIDE_REACH if is_truncated else _REACH
    widths = np.diff(starts, append=bins)
    wedge, fine, tiles = [], [], []
    quiet, samples, in_wedge = np.zeros(len(starts)), np.zeros(len(starts)), len(starts)
    for rows, harmonics, span in _segments(arrays, tuple(angles)):
        energy = harmonics @ spectrum[rows]
        energy *= energy
        # Term j across the detector has j / (2 bins) cycles a bin; term k along it, k pi / span.
        highest = reach * span * np.arange(bins) + _SPARE_HARMONICS
        order = np.arange(len(rows))[:, None]
        wedge.append(energy[xp.asarray(order) > xp.asarray(highest)])
        fine.append(energy[len(rows) // 4 :, bins * 3 // 4 :].ravel())
        tiles.append(_tile_means(arrays, energy).ravel())
        edges = highest[starts + widths - 1]
        chosen = order > np.minimum(edges, _HIGHEST * len(rows) - 1)
        in_bands = arrays.to_host(arrays.run_sums(energy, starts, 1))
        quiet += (in_bands * chosen).sum(axis=0, dtype=float)
        samples += widths * chosen.sum(axis=0)
        in_wedge = min(in_wedge, int(np.count_nonzero(edges < _HIGHEST * len(rows))))
    energies = np.concatenate(tiles)
    variance = _least_variance(arrays, [xp.concatenate(wedge), xp.concatenate(fine)], energies)
    # Data with no order in it, such as a user's own matrix may give, looks like pure noise.
    if not is_a_scan and variance > 0.8 * energies.mean():
        variance = 0.0
    coloured = _coloured(quiet, samples, in_wedge, variance) if in_wedge and variance else None
    shape = np.ones(len(starts)) if coloured is None else coloured * bins / (coloured @ widths)
    variance = variance if coloured is None else coloured @ widths / bins
    estimate = float(np.sqrt(variance * sinogram.size))
    norm = estimate if norm is None else norm
    variances = np.repeat(shape, widths) * norm**2 / sinogram.size
    by_frequency = arrays.to_host(xp.square(spectrum).mean(axis=0))
    bands = Bands(
        *band_layout(views, bins),
        np.add.reduceat(by_frequency.astype(float), starts) / widths,
        variances[starts],
    )
    # From the top quarter of the pixels' band up, less its noise and three standard errors of that.
    finest = slice(int(0.75 * bins / max(round(bins_per_pixel, 6), 1)), None)
    count = views * len(by_frequency[finest])
    # Noise that was understated is no detail.
    actual = np.repeat(shape, widths)[finest].mean() * max(norm, estimate) ** 2 / sinogram.size
    allowed = actual * (count + 3 * np.sqrt(2 * count))
    excess = views * float(by_frequency[finest].sum(dtype=float)) - allowed
    aliasing = float(np.sqrt(max(excess, 0))) if variance else 0.0
    # Detail that outweighs only the blurred end of the noise is not worth fitting.
    strongest = float(bands.noise[: max(in_wedge, 1)][-1])
    return Noise(
        norm,
        _share(energies, strongest),
        _share(by_frequency, strongest) / 2,
        aliasing,
        bands,
        is_sure=not is_estimated or in_wedge > 0,
        understated=max(estimate / norm, 1.0) ** 2 if norm else 1.0,
    )


def band_layout(views: int, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and sizes of a sinogram's bands."""
    starts = _band_starts(bins)
    widths = np.diff(starts, append=bins)
    return (starts + (widths - 1) / 2) / (2 * bins), views * widths


def _band_starts(bins: int) -> np.ndarray:
    """Returns each band's first term. Bands have four terms, or a sixth of their frequency."""
    starts = [0]
    # The last band is at least half as wide as the others.
    while (following := starts[-1] + max(4, starts[-1] // 6)) + max(2, following // 12) <= bins:
        starts.append(following)
    return np.array(starts)


def _coloured(
    quiet: np.ndarray, samples: np.ndarray, in_wedge: int, white: float
) -> np.ndarray | None:
    """The noise's variance in each band, or None if it may well be `white` in all."""
    count = samples[:in_wedge].sum()
    if quiet[:in_wedge].sum() / count < white * (_COLOURED + 3 * np.sqrt(2 / count)):
        return None
    variances, first = quiet / samples, in_wedge - 1
    while first and samples[first:in_wedge].sum() < _ENOUGH_SAMPLES:
        first -= 1
    variances[first:in_wedge] = quiet[first:in_wedge].sum() / samples[first:in_wedge].sum()
    variances[first:] = np.minimum.accumulate(variances[first:])
    return variances


def _share(energies: np.ndarray, variance: float) -> float:
    """Returns the mean of the Wiener gains, with weak energies counted as pure noise."""
    strong = energies[energies > _STRONG * variance]
    return float(np.sum(1 - variance / strong.astype(float)) / energies.size)


def _least_variance(arrays: Arrays, regions: list[Vector], tiles: np.ndarray) -> float:
    """Returns the lowest of the regions' estimates, since signal can only add to one."""
    # Each is raised by 1.5 standard errors, so that a small region is seldom the lowest by chance.
    bounds = [
        _variance(arrays, squares) * (1 + 1.5 * np.sqrt(2 / squares.size))
        for squares in regions
        if squares.size >= _FEWEST_SAMPLES
    ]
    bound = min(bounds, default=0.0)
    # Where signal is scarce, the many tiles without it give a far steadier figure.
    weak = tiles[tiles <= _STRONG * bound]
    return min(bound, float(weak.mean())) if weak.size else bound


def _variance(arrays: Arrays, squares: Vector) -> float:
    """Returns the mean of the squares, less any outliers beyond four standard deviations."""
    # Some thousands of samples are enough to say what an outlier is.
    sample = arrays.to_host(squares[:: squares.size // 4096 + 1])
    typical = float(np.median(sample)) / _MEDIAN_SQUARE
    return float(squares[squares <= 16 * typical].mean(dtype=float))


def _tile_means(arrays: Arrays, energy: Vector) -> np.ndarray:
    sides, areas = (_TILE, _TILE**2 // min(_TILE, len(energy))), []
    for axis, length in enumerate(energy.shape):
        count = max(1, length // sides[axis])
        edges = np.arange(count) * length // count
        areas.append(np.diff(edges, append=length))
        energy = arrays.run_sums(energy, edges, axis)
    return arrays.to_host(energy) / np.outer(*areas)


@lru_cache(maxsize=2)
def _segments(arrays: Arrays, angles: tuple[float, ...]) -> list[tuple[Vector, Vector, float]]:
    """Runs of neighbouring views: their rows, orthonormal harmonics in rising order, and span."""
    order, gaps = angular_gaps(angles, 2 * np.pi)
    first = int(np.argmax(gaps)) + 1
    order, gaps = np.roll(order, -first), np.roll(gaps, -first)
    turned = np.cumsum(gaps) - gaps
    segments = []
    for part in np.array_split(np.arange(len(order)), -(-len(order) // _MOST_VIEWS_AT_ONCE)):
        since = turned[part] - turned[part[0]]
        # The floor serves a run whose views all have one angle.
        step = max(since[-1], 1e-6) / max(len(part) - 1, 1)
        span = step * len(part)
        t = (since + step / 2) / span
        # The two powers take up the slopes at the ends, which would leak into every cosine.
        terms = [t, t**2, *np.cos(np.pi * np.arange(len(part))[:, None] * t)]
        harmonics = np.linalg.qr(np.transpose([terms[2], *terms[:2], *terms[3:]]))[0].T
        segments.append((arrays.xp.asarray(order[part]), arrays.to_device(harmonics), span))
    return segments
