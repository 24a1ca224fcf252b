"""The noise of one sinogram, and how much of it a good image should explain.

A point at radius r traces a sinusoid, so at f cycles a bin an object holds no angular harmonic
above 2 pi f r. The rest of the sinogram's 2D spectrum, a wedge, holds only noise and whatever
else no image can explain. With few views the wedge is small, and the highest detector
frequencies, where an object is faint, are the better guide.

A detector blurs its noise, which then depends on f and leaves the highest frequencies empty. The
wedge shows that too. Beyond its tip the noise is taken to rise no more, and to be no stronger
than the highest harmonics.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .._geometry import angular_gaps, half_turn
from .._projectors.arrays import HOST, Arrays, Runs, at_once, even_runs, tables
from .._projectors.pair import Routine, Vector

# The harmonics are a dense matrix, whose cost for each view grows with the views in it.
_MOST_VIEWS_AT_ONCE = 400
# The harmonics are taken of every few detector terms, as long as that leaves so many values, which
# give a variance to 0.2%. The narrowest band has four terms, and keeps one.
_ENOUGH_VALUES, _LONGEST_STEP = 700_000, 4
# So many samples of a region give its variance to 0.8%.
_MOST_SAMPLES = 2**15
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
    given = (None if angles is None else tuple(angles), norm, bins_per_pixel, is_truncated)
    noise: Noise = at_once(noise_in(arrays, arrays.dct(arrays.to_device(sinogram)), *given))[0]
    return noise


def noise_in(
    arrays: Arrays,
    spectrum: Vector,
    angles: Sequence[float] | None,
    norm: float | None,
    bins_per_pixel: float,
    is_truncated: bool,
) -> Routine[tuple[Noise, np.ndarray]]:
    """Does what `measure_noise` does, given the cosine transform of each view.

    Also returns the mean square of each term of that.
    """
    (views, bins), size = spectrum.shape, spectrum.size
    is_a_scan, is_estimated = angles is not None, norm is None
    given = (angles or tuple(half_turn(views)), is_truncated)
    by_frequency, regions, energies, quiet, layout = yield from arrays.together(
        _energies, spectrum, *given
    )
    starts, widths, samples, in_wedge = *_bands(bins), layout.samples, layout.in_wedge
    variance = _least_variance(np.split(regions, [layout.wedge_size]), energies)
    # Data with no order in it, such as a user's own matrix may give, looks like pure noise.
    if not is_a_scan and variance > 0.8 * energies.mean():
        variance = 0.0
    coloured = _coloured(quiet, samples, in_wedge, variance) if in_wedge and variance else None
    shape = np.ones(len(starts)) if coloured is None else coloured * bins / (coloured @ widths)
    variance = variance if coloured is None else coloured @ widths / bins
    estimate = math.sqrt(variance * size)
    norm = estimate if norm is None else norm
    power = np.add.reduceat(by_frequency, starts, dtype=float) / widths
    bands = Bands(*band_layout(views, bins), power, shape * (norm**2 / size))
    # From the top quarter of the pixels' band up, less its noise and three standard errors of that.
    finest = slice(int(0.75 * bins / max(round(bins_per_pixel, 6), 1)), None)
    count = views * len(by_frequency[finest])
    # Noise that was understated is no detail.
    actual = np.repeat(shape, widths)[finest].mean() * max(norm, estimate) ** 2 / size
    allowed = actual * (count + 3 * math.sqrt(2 * count))
    excess = views * float(by_frequency[finest].sum(dtype=float)) - allowed
    aliasing = math.sqrt(max(excess, 0)) if variance else 0.0
    # Detail that outweighs only the blurred end of the noise is not worth fitting.
    strongest = float(bands.noise[: max(in_wedge, 1)][-1])
    noise = Noise(
        norm,
        _share(energies, strongest),
        _share(by_frequency, strongest) / 2,
        aliasing,
        bands,
        is_sure=not is_estimated or in_wedge > 0,
        understated=max(estimate / norm, 1.0) ** 2 if norm else 1.0,
    )
    return noise, by_frequency


@lru_cache(maxsize=16)
def band_layout(views: int, bins: int) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies and sizes of a sinogram's bands."""
    starts, widths = _bands(bins)
    return (starts + (widths - 1) / 2) / (2 * bins), views * widths


@lru_cache(maxsize=16)
def _bands(bins: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns each band's first term and width: four terms, or a sixth of its frequency."""
    starts = [0]
    # The last band is at least half as wide as the others.
    while (following := starts[-1] + max(4, starts[-1] // 6)) + max(2, following // 12) <= bins:
        starts.append(following)
    return np.array(starts), np.diff(starts, append=bins)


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
    strong = energies.compress(energies > _STRONG * variance)
    return float(strong.size - (variance / strong.astype(float)).sum()) / energies.size


def _least_variance(regions: list[np.ndarray], tiles: np.ndarray) -> float:
    """Returns the lowest of the regions' estimates, since signal can only add to one."""
    # Each is raised by 1.5 standard errors, so that a small region is seldom the lowest by chance.
    bounds = [
        _variance(squares) * (1 + 1.5 * math.sqrt(2 / squares.size))
        for squares in regions
        if squares.size >= _FEWEST_SAMPLES
    ]
    bound = min(bounds, default=0.0)
    # Where signal is scarce, the many tiles without it give a far steadier figure.
    weak = tiles.compress(tiles <= _STRONG * bound)
    return min(bound, float(weak.sum()) / weak.size) if weak.size else bound


def _variance(squares: np.ndarray) -> float:
    """Returns the mean of the squares, less any outliers beyond four standard deviations."""
    # Some thousands of samples are enough to say what an outlier is.
    sample = np.sort(squares[:: squares.size // 4096 + 1])
    median = float(sample[(sample.size - 1) // 2] + sample[sample.size // 2]) / 2
    is_usual = squares <= 16 * median / _MEDIAN_SQUARE
    return float((squares * is_usual).sum()) / np.count_nonzero(is_usual)


class _Layout(NamedTuple):
    """The parts of a scan's 2D spectrum, which is (run of views, harmonic, detector term)."""

    # Each run's views, and its orthonormal harmonics in rising order.
    views: Vector
    harmonics: Vector
    # Between the detector terms that are used.
    step: int
    # The places of the wedge's samples, and then those of the finest detail's.
    regions: Vector
    wedge_size: int
    tiles: tuple[Runs, Runs]
    bands: Runs
    # As (run, harmonic, band): the factors that make a mean of them the sum of what is quiet.
    quiet_weights: Vector
    # How many values that is in each band, and how many bands lie within the wedge.
    samples: np.ndarray
    in_wedge: int


def _energies(
    arrays: Arrays, spectra: Vector, angles: tuple[float, ...], is_truncated: bool
) -> list[tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, _Layout]]:
    """For each slice: its energy by frequency, in the regions, by tile and in what is quiet."""
    count, layout = len(spectra), _layout(arrays, angles, spectra.shape[2], is_truncated)
    energy = arrays.mixed_views(spectra, layout.views, layout.harmonics, layout.step)
    energy *= energy
    tiles = arrays.run_means(arrays.run_means(energy, layout.tiles[0], 2), layout.tiles[1], 3)
    quiet = arrays.run_means(energy, layout.bands, 3) * layout.quiet_weights
    found = arrays.all_to_host(
        arrays.mean_view(spectra, of_squares=True),
        energy.reshape(count, -1).take(layout.regions, axis=1),
        tiles.reshape(count, -1),
        arrays.mean_view(quiet.reshape(count, -1, len(layout.bands))),
    )
    return [(a, b, c, d.astype(float), layout) for a, b, c, d in zip(*found, strict=True)]


@tables
def _layout(arrays: Arrays, angles: tuple[float, ...], bins: int, is_truncated: bool) -> _Layout:
    views, harmonics, spans = _runs_of_views(angles)
    (runs, length), (starts, widths) = views.shape, _bands(bins)
    step = max(min(len(angles) * bins // _ENOUGH_VALUES, bins // 256, _LONGEST_STEP), 1)
    terms, order = np.arange(0, bins, step), np.arange(length)[:, None]
    # Term j across the detector has j / (2 bins) cycles a bin; term k along it, k pi / span.
    slopes = (_WIDE_REACH if is_truncated else _REACH) * spans[:, None, None]
    is_in_wedge = order > slopes * terms + _SPARE_HARMONICS
    is_fine = np.broadcast_to((order >= length // 4) & (terms >= bins * 3 // 4), is_in_wedge.shape)
    wedge, fine = (
        places[:: places.size // _MOST_SAMPLES | 1]
        for places in map(np.flatnonzero, (is_in_wedge, is_fine))
    )
    edges = slopes * (starts + widths - 1) + _SPARE_HARMONICS
    firsts, ends = np.searchsorted(terms, [starts, starts + widths])
    counts = (order > np.minimum(edges, _HIGHEST * length - 1)) * (ends - firsts)
    tile_width = _TILE**2 // min(_TILE, length)
    return _Layout(
        arrays.table(views, np.int32),
        arrays.to_device(harmonics),
        step,
        arrays.table(np.concatenate([wedge, fine]), np.intp),
        wedge.size,
        (
            even_runs(length, max(length // _TILE, 1)),
            even_runs(len(terms), max(len(terms) // tile_width, 1)),
        ),
        tuple(zip(firsts.tolist(), ends.tolist(), strict=True)),
        arrays.to_device(counts * runs * length),
        counts.sum(axis=(0, 1), dtype=float),
        int(np.count_nonzero(edges < _HIGHEST * length, axis=2).min()),
    )


@tables
def _runs_of_views(angles: tuple[float, ...]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Equal runs of neighbouring views: their numbers, their harmonics, and the angles spanned."""
    order, gaps = angular_gaps(angles, 2 * np.pi)
    first = int(np.argmax(gaps)) + 1
    order, gaps = np.roll(order, -first), np.roll(gaps, -first)
    turned, runs = np.cumsum(gaps) - gaps, math.ceil(len(order) / _MOST_VIEWS_AT_ONCE)
    parts = np.arange(len(order) // runs * runs).reshape(runs, -1)
    harmonics, spans = [], []
    for part in parts:
        since = turned[part] - turned[part[0]]
        # The floor serves a run whose views all have one angle.
        step = max(since[-1], 1e-6) / max(len(part) - 1, 1)
        spans.append(step * len(part))
        t = (since + step / 2) / spans[-1]
        # The two powers take up the slopes at the ends, which would leak into every cosine.
        terms = [t, t**2, *np.cos(np.pi * np.arange(len(part))[:, None] * t)]
        harmonics.append(np.linalg.qr(np.transpose([terms[2], *terms[:2], *terms[3:]]))[0].T)
    return order[parts], np.array(harmonics, np.float64), np.array(spans)
