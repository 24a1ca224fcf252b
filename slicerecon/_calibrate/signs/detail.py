"""A scan's detail at one scale, and differences in it measured as a displacement in bins."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.lib.stride_tricks import sliding_window_view

from ..._common.cores import on_all_cores
from ..._common.robust import TINY, TINY_DOUBLE, deviation, stride
from ..._preprocess.resampling import cubic_weights

# At a scale of this many times the object's motion from view to view, detail changes smoothly.
_OVERSAMPLING = 1.5
# An object that is wider than the detector is taken to be this many times as wide, and as fast.
_WIDTH_IF_TRUNCATED = 1.5
# In bins. Finer detail is aliased by the detector.
_FINEST = 1.5
# Each coarser scale sees through more noise, but only a larger displacement.
_SCALE_RATIO, _MOST_SCALES = 2.5, 3
# Slopes fade out over so many scales at each end, so that an object may be cut off there.
_FADE = 2
# The detector must be so many scales wide, so that the fading leaves more than half of it.
_FEWEST_SCALES_ACROSS = 9
# Slopes are taken between so many bins a scale. Once smoothed they need fewer samples, since the
# Gaussian passes next to nothing at their Nyquist frequency. It ends so many scales away.
_BINS_A_SCALE, _SAMPLES_A_SCALE, _REACH = 4, 2, 4
# So many samples share one matrix of weights, which is then not mostly zeros.
_SAMPLES_AT_ONCE = 32
# The fits of so many gaps stay in a core's cache.
_GAPS_AT_ONCE = 64

# A step is fitted to this many views on either side, on top of a polynomial of this degree. That
# leaves four degrees of freedom, which measure the misfit. A lower degree takes motion for a step.
SIDE, _DEGREE = 5, 4
# An energy that sums n independent values may exceed its expectation by this many n-ths of it,
# with one value to each scale of each row.
_SCATTER = 25
# A mismatch is significant from this multiple of what chance may thus make of it.
SIGNIFICANT = 3.3
# Views that show next to nothing can tell of no displacement. So a view's sharpness counts as at
# least this share of its own with the noise, plus as much of the usual view's.
_LEAST_SHARPNESS = 0.1

# The noise is the median of so many views', since more would only take longer.
_MOST_VIEWS = 200

# A ray is starved below so many counts, whose logarithm is biased by 1 / 40 and scatters by 0.22.
_FEWEST_COUNTS = 20
# Where the object's own changes pass for noise, the beam comes out too weak. So no ray is starved
# below this line integral, at which 5% of the beam passes.
_LEAST_STARVED = 3.0
# Line integrals of X-rays stay below this: exp(-20) is less than any detector can measure.
_BEYOND_LINE_INTEGRALS = 20
# Other values are clipped to this, so that their exponentials stay finite.
_LARGEST_EXPONENT = 50
# The median of a squared normal variable, as a share of its variance.
_MEDIAN_SQUARE = 0.455
# The beam's counts are estimated from so many bins, since more would only take longer.
_SAMPLED_BINS = 64
# A smoothed starved ray is 0.4 / scale high, and falls to this over the scale at 2.7 scales away.
_TRACE_OF_A_STARVED_RAY = 0.01


@dataclass(frozen=True)
class SortedViews:
    """A few rows' line integrals as (row, view, bin), sorted by rising angle."""

    values: np.ndarray
    angles: np.ndarray
    # The bin under the rotation axis, in each row.
    centers: np.ndarray
    is_truncated: bool
    _details: dict[tuple[float, bool], "Detail"] = field(default_factory=dict, repr=False)

    def detail(self, scale: float, is_symmetric: bool = False) -> "Detail":
        """Return the `Detail` at this scale, which is computed only once."""
        if (scale, is_symmetric) not in self._details:
            self._details[scale, is_symmetric] = Detail(self, scale, is_symmetric)
        return self._details[scale, is_symmetric]

    @property
    def angle_step(self) -> float:
        """The usual angle from one view to the next, in radians."""
        return float(np.median(np.diff(self.angles)))

    def scales(self) -> Iterator[float]:
        """Yield the scales of detail to look at, in bins, from the finest that views follow."""
        bins = self.values.shape[2]
        motion = self.angle_step * bins / 2 * (_WIDTH_IF_TRUNCATED if self.is_truncated else 1)
        scale = max(_FINEST, _OVERSAMPLING * motion)
        for _ in range(_MOST_SCALES):
            if scale < bins / _FEWEST_SCALES_ACROSS:
                yield scale
            scale *= _SCALE_RATIO

    @cached_property
    def mean_view(self) -> np.ndarray:
        return np.asarray(self.values.mean(axis=1, dtype=float))

    @cached_property
    def starved(self) -> np.ndarray | None:
        """The photon-starved rays, if there are any. The beam's counts follow from the noise."""
        some = self.values[:, :, :: stride(self.values.shape[2], _SAMPLED_BINS)].astype(float)
        passed = np.exp(-np.clip(some[:, 1:-1], -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        # A line integral b has the variance exp(b) / beam, and its second difference 6 times that.
        variances = np.diff(some, 2, axis=1) ** 2 / 6 * passed
        beam = _MEDIAN_SQUARE / (np.median(variances) + TINY_DOUBLE)
        is_starved = self.values > max(np.log(beam / _FEWEST_COUNTS), _LEAST_STARVED)
        are_line_integrals = self.values.max() < _BEYOND_LINE_INTEGRALS
        return is_starved if is_starved.any() and are_line_integrals else None


class Mismatch(NamedTuple):
    """A difference between views at one scale, as a displacement and its significance."""

    # The shift, in bins, that would make as much difference, beyond the noise.
    displacement: np.ndarray
    # Its energy, over what noise and the fit's own error make of it.
    significance: np.ndarray
    # The displacement that would just be significant, and the scale, both in bins.
    limit: float
    scale: float


class Detail:
    """The slope of each view across the detector, smoothed over `scale` bins.

    Slopes are free of a beam's drift, and weigh an error much as the image does.
    """

    def __init__(self, views: SortedViews, scale: float, is_symmetric: bool = False) -> None:
        """Sample the slopes about the detector's middle or, if `is_symmetric`, about the axis."""
        self.scale, bins = scale, views.values.shape[2]
        self.spacing, rows = max(scale / _SAMPLES_A_SCALE, 1.0), len(views.values)
        middles, reach = np.full(rows, (bins - 1) / 2), (bins - 1) / 2
        if is_symmetric:
            middles, reach = views.centers, min(views.centers.min(), bins - 1 - views.centers.max())
        steps = int(max(reach, 0) / self.spacing)
        places = middles[:, None] + self.spacing * np.arange(-steps, steps + 1)
        width = max(1, int(scale / _BINS_A_SCALE))
        between = width * (np.arange((bins - 1) // width) + 0.5)
        inside = (reach - np.abs(between - middles[:, None])) / (_FADE * scale)
        windows = np.sin(np.pi / 2 * np.clip(inside, 0, 1), dtype=np.float32) ** 2 / width

        def sampled(of_row: Callable[[int], np.ndarray], step: int) -> np.ndarray:
            """Smooth and sample each row's values, which lie between every `step`-th bin."""
            found = np.empty((rows, len(views.angles), places.shape[1]), np.float32)
            at = places / step - 0.5
            on_all_cores(lambda k: _smooth(of_row(k), at[k], scale / step, found[k]), range(rows))
            return found

        # Each sample's distance from the middle, in bins.
        self.offsets = places[0] - middles[0]
        self._mean_view = views.mean_view
        # As (row, view, sample).
        self.values = sampled(lambda k: np.diff(views.values[k, :, ::width]) * windows[k], width)
        # Whether no starved ray is near a sample, in its view or in those that a step is fitted to.
        self.is_usable = np.ones(self.values.shape, bool)
        if (starved := views.starved) is not None:
            near = sampled(lambda row: starved[row, :, 1:], 1) > _TRACE_OF_A_STARVED_RAY / scale
            self.is_usable = ~scipy.ndimage.maximum_filter1d(near, 2 * SIDE + 1, axis=1)

    @cached_property
    def gradient(self) -> np.ndarray:
        """The change in the slopes that a shift of one bin would make."""
        return np.asarray(np.gradient(self.values, np.float32(self.spacing), axis=2))

    @cached_property
    def noise(self) -> float:
        """The energy of one view's noise."""
        return _noise_energy(self.values * self.is_usable)

    @cached_property
    def stripes(self) -> float:
        """The energy of fine stripes in one view. They are the roughness of the mean view."""
        variance = deviation(self._mean_view) ** 2
        # White noise has this variance in its slope, once that is smoothed.
        gain = 1 / (4 * np.sqrt(np.pi) * self.scale**3)
        return float(variance * gain * self.values[:, 0].size)

    @cached_property
    def sharpness(self) -> np.ndarray:
        """The energy that a shift of one bin adds to each view. Noise is left out."""
        found = energy(usable := self.gradient * self.is_usable)
        smooth = scipy.ndimage.uniform_filter1d(found, 2 * SIDE, mode="nearest").clip(0)
        floor = _LEAST_SHARPNESS * smooth + _LEAST_SHARPNESS * np.median(smooth) + TINY
        return np.asarray(np.maximum(smooth - _noise_energy(usable), floor))

    def mismatch(self, found: np.ndarray, expected: np.ndarray, views: slice) -> Mismatch:
        """Build a mismatch from the energies `found` in these views, and those `expected`."""
        sharpness, (rows, _, count) = self.sharpness[views], self.values.shape
        chance = expected * (1 + _SCATTER * self.scale / (rows * count * self.spacing)) + TINY
        displacement = np.sqrt(np.maximum(found - expected, 0) / sharpness)
        limit = float(np.sqrt(SIGNIFICANT * np.median(chance / sharpness)))
        return Mismatch(displacement, found / chance, limit, self.scale)


def _smooth(values: np.ndarray, places: np.ndarray, scale: float, out: np.ndarray) -> None:
    """Average (view, bin) under a Gaussian about each of some rising places."""
    for first in range(0, len(places), _SAMPLES_AT_ONCE):
        at = places[part := slice(first, first + _SAMPLES_AT_ONCE)]
        low = max(int(at[0] - _REACH * scale), 0)
        near = values[:, low : max(int(at[-1] + _REACH * scale) + 2, low)]
        distances = (np.arange(low, low + near.shape[1])[:, None] - at) / scale
        # The far tail would be denormal, which is slow.
        weights = np.exp(-(distances**2) / 2) * (np.abs(distances) < 2 * _REACH)
        out[:, part] = near @ (weights / (scale * np.sqrt(2 * np.pi))).astype(np.float32)


def energy(values: np.ndarray) -> np.ndarray:
    """Sum the squares in each view of an array of (row, view, bin)."""
    return np.asarray(np.einsum("rvb,rvb->rv", values, values).sum(axis=0, dtype=float))


def _noise_energy(values: np.ndarray) -> float:
    """Estimate a view's noise energy. Fourth differences have 70 times white noise's variance."""
    runs = sliding_window_view(values, 5, axis=1)[:, :: stride(values.shape[1], _MOST_VIEWS)]
    return float(np.median(energy(runs @ np.array([1, -4, 6, -4, 1], "f")))) / 70


def _cubic(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolate along the last axis by a Catmull-Rom spline."""
    below = np.floor(places).astype(int)
    weights = cubic_weights((places - below).astype(np.float32))
    taps = (np.clip(below + k, 0, values.shape[-1] - 1) for k in (-1, 0, 1, 2))
    return np.asarray(sum(w * values[..., at] for w, at in zip(weights, taps, strict=True)))


def at_angles(values: np.ndarray, angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Interpolate an array of (row, view, bin) between its views."""
    places = np.interp(wanted, angles, np.arange(len(angles)))
    return _cubic(values.transpose(0, 2, 1), places).transpose(0, 2, 1)


def fit_steps(
    values: np.ndarray, angles: np.ndarray, is_usable: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a discontinuity in each gap between views that has `SIDE` views on both sides.

    Returns the steps as (row, gap, bin), and the energy that the fit's own misfit would give each.
    """
    count = len(angles) - 2 * SIDE + 1
    windows = np.arange(count)[:, None] + np.arange(2 * SIDE)
    x = angles[windows] - angles[windows].mean(axis=1, keepdims=True)
    x /= np.abs(x).max(axis=1, keepdims=True) + TINY
    step = np.broadcast_to(np.arange(2 * SIDE) >= SIDE, x.shape)
    terms = np.stack([step, *(x**k for k in range(_DEGREE + 1))], axis=2)
    inverse = np.linalg.pinv(terms)
    # The step, and then the last left singular vectors, which span what the terms cannot fit.
    rest = np.linalg.svd(terms)[0][:, :, _DEGREE + 2 :].swapaxes(1, 2)
    weights = np.concatenate([inverse[:, :1], rest], axis=1, dtype=np.float32)
    steps, misfit = np.empty((len(values), count, values.shape[2]), np.float32), np.zeros(count)
    for row, first in product(range(len(values)), range(0, count, _GAPS_AT_ONCE)):
        gaps = slice(first, first + _GAPS_AT_ONCE)
        # As (gap, view of the window, bin).
        near = sliding_window_view(values[row], 2 * SIDE, axis=0)[gaps].swapaxes(1, 2)
        fitted = weights[gaps] @ near
        fitted *= is_usable[row, SIDE - 1 : -SIDE][gaps, None]
        steps[row, gaps] = fitted[:, 0]
        misfit[gaps] += np.einsum("gkb,gkb->g", fitted[:, 1:], fitted[:, 1:])
    gain = np.square(inverse[:, 0]).sum(axis=1) / (2 * SIDE - _DEGREE - 2)
    return steps, misfit * gain
