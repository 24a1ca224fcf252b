"""A scan's detail at one scale, and differences in it measured as a displacement in bins."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.ndimage

# At a scale of this many times the object's motion from view to view, detail changes smoothly.
_OVERSAMPLING = 1.5
# In bins. Finer detail is aliased by the detector.
_FINEST = 1.5
# Each coarser scale sees through more noise, but only a larger displacement.
_SCALE_RATIO, _MOST_SCALES = 2.5, 3
# A step is fitted to this many views on either side, on top of a polynomial of this degree.
SIDE, _DEGREE = 5, 4
# A mismatch is significant from this multiple of what chance makes of it.
SIGNIFICANT, _SCATTER = 3.3, 25
# The logarithm of fewer counts than this is no line integral.
_FEWEST_COUNTS = 20


@dataclass(frozen=True)
class SortedViews:
    """A few rows' line integrals as (row, view, bin), sorted by rising angle."""

    values: np.ndarray
    angles: np.ndarray
    # Each row's.
    centers: np.ndarray
    is_truncated: bool
    _details: dict[tuple[float, bool], "Detail"] = field(default_factory=dict, repr=False)

    def detail(self, scale: float, is_symmetric: bool = False) -> "Detail":
        if (scale, is_symmetric) not in self._details:
            self._details[scale, is_symmetric] = Detail(self, scale, is_symmetric)
        return self._details[scale, is_symmetric]

    @property
    def turn(self) -> float:
        """The usual angle from one view to the next, in radians."""
        return float(np.median(np.diff(self.angles)))

    def scales(self) -> Iterator[float]:
        """Yield the scales of detail to look at, in bins, from the finest that views follow."""
        bins = self.values.shape[2]
        # Parts of an object that is wider than the detector move faster.
        motion = self.turn * bins / 2 * (1.5 if self.is_truncated else 1)
        scale = max(_FINEST, _OVERSAMPLING * motion)
        for _ in range(_MOST_SCALES):
            if scale < bins / 9:
                yield scale
            scale *= _SCALE_RATIO

    @cached_property
    def starved(self) -> np.ndarray | None:
        """The photon-starved rays, if there are any. The beam's counts follow from the noise."""
        some = self.values[:, :, :: self.values.shape[2] // 64 + 1].astype(float)
        # A line integral b has the variance exp(b) / beam.
        variances = np.diff(some, 2, axis=1) ** 2 / 6 * np.exp(-np.clip(some[:, 1:-1], -50, 50))
        # The median of a squared normal variable is 0.455 times its variance.
        beam = 0.455 / (np.median(variances) + 1e-300)
        # Where the object's own changes pass for noise, the beam comes out too weak.
        is_starved = self.values > max(np.log(beam / _FEWEST_COUNTS), 3.0)
        return is_starved if is_starved.any() and self.values.max() < 20 else None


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
        """If it `is_symmetric`, it is sampled at even distances on both sides of the axis."""
        self.angles, self.scale, bins = views.angles, scale, views.values.shape[2]
        self.spacing, rows = max(scale / 2, 1.0), len(views.values)
        middles, reach = np.full(rows, (bins - 1) / 2), (bins - 1) / 2
        if is_symmetric:
            middles, reach = views.centers, min(views.centers.min(), bins - 1 - views.centers.max())
        steps = int(max(reach, 0) / self.spacing)
        places = middles[:, None] + self.spacing * np.arange(-steps, steps + 1)
        # The slopes fade out towards the ends, so that an object may be cut off there.
        inside = (reach - np.abs(np.arange(bins - 1) + 0.5 - middles[:, None])) / (2 * scale)
        window = np.sin(np.pi / 2 * np.clip(inside, 0, 1), dtype=np.float32)[:, None] ** 2
        # Coarse detail needs no fine samples.
        width = max(1, int(scale / 4))

        def sampled(values: np.ndarray) -> np.ndarray:
            """Smooth and sample values that lie between the bins."""
            parts = [values[..., k : (bins - 1) // width * width : width] for k in range(width)]
            coarse = np.sum(parts, axis=0, dtype=np.float32) / width
            smooth = scipy.ndimage.gaussian_filter1d(coarse, scale / width, mode="constant")
            lines = zip(smooth, (places - width / 2) / width, strict=True)
            return np.array([_cubic(line, at) for line, at in lines])

        self.offsets = places[0] - middles[0]
        self._mean_view = views.values.mean(axis=1, dtype=float)
        self.values = sampled(np.diff(views.values) * window)
        # Where no starved ray is near, in the views around.
        self.is_sound = np.ones(self.values.shape, bool)
        if views.starved is not None:
            near = sampled(views.starved[..., 1:]) > 0.01 / scale
            self.is_sound = ~scipy.ndimage.maximum_filter1d(near, 2 * SIDE + 1, axis=1)

    @cached_property
    def gradient(self) -> np.ndarray:
        """What a shift of one bin would add."""
        return np.asarray(np.gradient(self.values, self.spacing, axis=2))

    @cached_property
    def noise(self) -> float:
        """The energy of one view's noise."""
        return _noise(self.values * self.is_sound)

    @cached_property
    def stripes(self) -> float:
        """The energy of fine stripes in one view. They are the roughness of the mean view."""
        variance = (np.median(np.abs(np.diff(self._mean_view, 2))) / 0.6745) ** 2 / 6
        # White noise has this variance in its slope, once that is smoothed.
        gain = 1 / (4 * np.sqrt(np.pi) * self.scale**3)
        return float(variance * gain * self.values[:, 0].size)

    @cached_property
    def sharpness(self) -> np.ndarray:
        """The energy that a shift of one bin adds to each view. Noise is left out."""
        found = energy(self.gradient * self.is_sound)
        smooth = scipy.ndimage.uniform_filter1d(found, 2 * SIDE, mode="nearest").clip(0)
        # Views that show next to nothing can tell of no displacement.
        floor = 0.1 * smooth + 0.1 * np.median(smooth) + 1e-30
        return np.asarray(np.maximum(smooth - _noise(self.gradient * self.is_sound), floor))

    def mismatch(self, found: np.ndarray, expected: np.ndarray, views: slice) -> Mismatch:
        """Build a mismatch from the energies `found` in these views, and those `expected`."""
        sharpness, (rows, _, count) = self.sharpness[views], self.values.shape
        # The fewer independent values an energy has, the more it scatters.
        chance = expected * (1 + _SCATTER * self.scale / (rows * count * self.spacing)) + 1e-30
        displacement = np.sqrt(np.maximum(found - expected, 0) / sharpness)
        limit = float(np.sqrt(SIGNIFICANT * np.median(chance / sharpness)))
        return Mismatch(displacement, found / chance, limit, self.scale)


def energy(values: np.ndarray) -> np.ndarray:
    """Sum the squares in each view of an array of (row, view, bin)."""
    return np.asarray(np.einsum("rvb,rvb->v", values, values, dtype=float))


def _noise(values: np.ndarray) -> float:
    # Fourth differences have 70 times the variance of white noise.
    return float(np.median(energy(np.diff(values, 4, axis=1)))) / 70


def _cubic(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Interpolate along the last axis by a Catmull-Rom spline."""
    below = np.floor(places).astype(int)
    x = (places - below).astype(np.float32)
    y = 1 - x
    weights = (
        -x * y * y / 2,
        1 - x * x * (2.5 - 1.5 * x),
        1 - y * y * (2.5 - 1.5 * y),
        -y * x * x / 2,
    )
    taps = (np.clip(below + k, 0, values.shape[-1] - 1) for k in (-1, 0, 1, 2))
    return np.asarray(sum(w * values[..., at] for w, at in zip(weights, taps, strict=True)))


def at_angles(values: np.ndarray, angles: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """Interpolate an array of (row, view, bin) between its views."""
    places = np.interp(wanted, angles, np.arange(len(angles)))
    return _cubic(values.transpose(0, 2, 1), places).transpose(0, 2, 1)


def fit_steps(
    values: np.ndarray, angles: np.ndarray, is_sound: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Fit a discontinuity in each gap between views that has `SIDE` views on both sides.

    Returns the steps as (row, gap, bin), and the energy that the fit's own misfit would give each.
    """
    count = len(angles) - 2 * SIDE + 1
    windows = np.arange(count)[:, None] + np.arange(2 * SIDE)
    x = angles[windows] - angles[windows].mean(axis=1, keepdims=True)
    x /= np.abs(x).max(axis=1, keepdims=True) + 1e-30
    step = np.broadcast_to(np.arange(2 * SIDE) >= SIDE, x.shape)
    terms = np.stack([step, *(x**k for k in range(_DEGREE + 1))], axis=2)
    inverse = np.linalg.pinv(terms)
    flat = np.ascontiguousarray(values.transpose(1, 0, 2), np.float32).reshape(len(angles), -1)
    # As (gap, value, view of the window).
    near = np.lib.stride_tricks.sliding_window_view(flat, 2 * SIDE, axis=0)
    used = is_sound[:, SIDE - 1 : -SIDE].transpose(1, 0, 2).reshape(count, -1)
    steps = used * (near @ inverse[:, 0, :, None].astype(np.float32))[..., 0]
    misfit = np.zeros(count)
    for weights in np.linalg.svd(terms)[0][:, :, _DEGREE + 2 :].transpose(2, 0, 1):
        misfit += np.square(used * (near @ weights[:, :, None].astype(np.float32))[..., 0]).sum(
            axis=1
        )
    gain = np.square(inverse[:, 0]).sum(axis=1) / (2 * SIDE - _DEGREE - 2)
    return steps.reshape(count, len(values), -1).transpose(1, 0, 2), misfit * gain
