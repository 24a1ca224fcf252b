"""Continuing the views of a truncated object beyond the detector, before they are filtered."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .._common.robust import TINY
from .._geometry import Geometry, is_offset_scan
from .._projectors.arrays import HOST, Arrays
from .._projectors.pair import Vector

# The four below gave the least error on the settling halves of the benchmarks `truncation` and
# `harm`. A shadow's slope is taken between two runs of this share of the bins. Longer runs reach
# into the object.
_SLOPE_RUN = 1 / 32
# A view is extrapolated over at most this share of the bins.
_LONGEST_FADE = 1 / 2
# Edges and masses are averaged over this share of the views.
_SMOOTHING = 1 / 16
# A shadow that rises steeply is a wall's, and ends as soon as one that falls this much as steeply.
_WALL = 0.5
# A rise is continued at no more than doubles the shadow in this share of the bins. That bounds
# what noise makes of an edge in air.
_STEEPEST = 1 / 8
# Texture moves a slice's fade by less than this factor. Beyond it, the object's width differs.
_SCATTER = 1.5
# A rod's sag is the square of the detector's width over its own. Fades suit those under 1.7 times
# as wide, and past 7 times texture hides the sag.
_MOST_SAG, _LEAST_SAG = 1 / 1.7**2, 1 / 7**2
# A shadow that is this much higher at the edges than in the middle is a tube's, and no rod's.
_HOLLOW = -0.05
# The integral of t cos(pi t / 2)^2 from 0 to 1.
_FIRST_MOMENT = 1 / 4 - 1 / np.pi**2


def widened_by(geometry: Geometry, extra: int) -> Geometry:
    """Returns the geometry of views that are padded by `extra` bins on either side."""
    if not extra:
        return geometry
    return replace(geometry, bins=geometry.bins + 2 * extra, center=geometry.center + extra)


def faded(
    arrays: Arrays, block: Vector, lengths: int | np.ndarray, extra: int, rises: Vector = None
) -> Vector:
    """Pads each view by `extra` bins on either side, fading as cos^2 over its `lengths` of them.

    Under that fade, its edge values go on by their `Edges.rises`, as (slice, side, view).
    """
    if not extra:
        return block
    xp = arrays.xp
    beyond = xp.arange(1, extra + 1, dtype=arrays.dtype)
    ends = arrays.to_device(np.asarray(lengths)[..., None] + 1.0)
    fade = xp.cos(np.pi / 2 * xp.minimum(beyond / ends, 1)) ** 2
    left, right = block[..., :1] * fade, block[..., -1:] * fade
    if rises is not None:
        left *= 1 + rises[:, 0, :, None] * beyond
        right *= 1 + rises[:, 1, :, None] * beyond
    return xp.concatenate([left[..., ::-1], block, right], axis=2)


class Edges(NamedTuple):
    """How a parallel beam's shadow ends at the detector's two edges."""

    # As (side, view): the shadow's values there, and the share of them by which it rises outwards
    # in each bin, as it does near the wall of a tube.
    values: np.ndarray
    rises: np.ndarray
    # For each view, the sum of what lies beyond, if both go on as the shadow of a cylinder.
    beyond: np.ndarray
    # For each view, the sum of what is seen.
    masses: np.ndarray

    @classmethod
    def of(cls, arrays: Arrays, block: Vector, geometry: Geometry) -> list["Edges"]:
        """Measures each sinogram of a block."""
        bins = geometry.bins
        run = max(round(_SLOPE_RUN * bins), 1)
        inwards = ((0, 1), (0, run), (min(run, bins - 1), min(2 * run, bins)))
        runs = (*inwards, *((bins - stop, bins - start) for start, stop in inwards), (0, bins))
        means = arrays.to_host(arrays.run_means(block, runs, 2))
        return [cls._of_means(_over_views(own, geometry).T, run, geometry) for own in means]

    @classmethod
    def _of_means(cls, means: np.ndarray, run: int, geometry: Geometry) -> "Edges":
        # Each as (side, view).
        values, outer, inner = means[:-1].reshape(2, 3, -1).swapaxes(0, 1).clip(TINY)
        rises = np.clip((outer - inner) / run / values, 0, 1 / (_STEEPEST * geometry.bins))
        # The square of a cylinder's shadow falls to 0 almost linearly. That root has two thirds of
        # the area of its bounding box and a fade of cos^2 has half, so the fade is 4/3 as long.
        fall = inner**2 - outer**2
        to_zero = run * outer**2 / np.maximum(fall, -_WALL * fall).clip(TINY) - run / 2
        fades = np.clip(4 / 3 * to_zero, 0, _LONGEST_FADE * geometry.bins)
        return cls(values, rises, (values * fades).sum(axis=0) / 2, geometry.bins * means[-1])

    @property
    def height(self) -> np.ndarray:
        """The sum of each view's two edge values."""
        return np.asarray(self.values.sum(axis=0))

    @property
    def fade(self) -> float:
        """The one length of fade, in bins, that gives the views as much as lies `beyond`."""
        return 2 * self.mean(self.beyond) / self.mean(self.height)

    def mean(self, values: np.ndarray) -> float:
        """Averages over the views. What lies beyond one is the less sure, the higher its edges."""
        # The floor lets all whole views count alike.
        return float(np.average(values, weights=(self.height / self.height.max() + 0.02) ** -2))


class Overhang(NamedTuple):
    """How far a slice, or a volume's typical one, reaches past the detector."""

    # `Edges.fade`, as a share of the bins.
    fade: float
    # That of the rod whose shadow is most like the mean view.
    sag: float

    @classmethod
    def of(cls, sinogram: np.ndarray, geometry: Geometry) -> "Overhang":
        (edges,) = Edges.of(HOST, sinogram[None], geometry)
        return cls(edges.fade / geometry.bins, _rod_of(sinogram.mean(axis=0))[1])


def _rod_of(profile: np.ndarray) -> tuple[float, float]:
    """Fits a rod's shadow, whose square is a parabola. Returns its height and its sag."""
    square, _, bend = np.polynomial.polynomial.polyfit(
        np.linspace(-1, 1, len(profile)), np.square(profile, dtype=float), 2
    )
    return (math.sqrt(square), float(-bend / square)) if square > 0 else (0.0, 1.0)


class FittedFades(NamedTuple):
    """Extrapolates each parallel view until it has the object's mass, as every whole view has.

    A view that is not cut off gives that mass. Otherwise it is guessed from the `Edges`, and an
    object that is far wider in every view is taken for a rod.
    """

    # A volume's. Each slice's own scatters with its texture, which would show as bands in a
    # vertical cut.
    typical: Overhang | None = None

    @staticmethod
    def longest(geometry: Geometry) -> int:
        """Returns the bins that are added on either side."""
        return int(_LONGEST_FADE * geometry.bins)

    def apply(self, arrays: Arrays, block: Vector, geometry: Geometry) -> Vector:
        """Returns a block's extrapolated views."""
        edges = Edges.of(arrays, block, geometry)
        lengths = np.array([self._lengths(own, geometry) for own in edges])
        rises = arrays.to_device([own.rises for own in edges])
        wide = faded(arrays, block, lengths, self.longest(geometry), rises)
        if may_be_rods := [k for k, own in enumerate(edges) if _is_cut_high(own, geometry)]:
            profiles = arrays.to_host(arrays.mean_view(block))
            for k in may_be_rods:
                height, sag = _rod_of(profiles[k])
                sag = self.typical.sag if self.typical and self.typical.sag < _MOST_SAG else sag
                if _HOLLOW < sag < _MOST_SAG:
                    # The height over the diameter.
                    value = height * math.sqrt(max(sag, _LEAST_SAG)) / geometry.bins
                    wide[k] = _as_a_rod(arrays, block[k], value, geometry)
        return wide

    def _lengths(self, edges: Edges, geometry: Geometry) -> np.ndarray:
        missing, masses = edges.beyond, edges.masses
        if self.typical is not None and edges.fade:
            ratio = self.typical.fade * geometry.bins / edges.fade
            missing = missing * np.clip(ratio, 1 / _SCATTER, _SCATTER)
        # No view of an offset scan is whole, so their sums differ.
        if not is_offset_scan(geometry):
            missing = max(edges.mean(masses + missing), masses.max()) - masses
        # A fade of length L adds linear L + quadratic L^2.
        linear, quadratic = edges.height / 2, _FIRST_MOMENT * (edges.values * edges.rises).sum(0)
        missing = np.minimum(missing, linear * self.longest(geometry))
        return np.asarray(2 * missing / (linear + np.sqrt(linear**2 + 4 * quadratic * missing)))


def _is_cut_high(edges: Edges, geometry: Geometry) -> bool:
    """Whether both edges of every view are at over half its mean, as in the middle of a rod."""
    is_high = edges.values.min(axis=0) > edges.masses / geometry.bins / 2
    return bool(is_high.all()) and not is_offset_scan(geometry)


def _as_a_rod(arrays: Arrays, sinogram: Vector, value: float, geometry: Geometry) -> Vector:
    """Extrapolates views as those of a rod of this `value`, with room for only a narrower one.

    Any rod's filtered shadow is flat. So in each view, that which meets both edges is swapped for
    that which fills the room.
    """
    xp, extra, bins = arrays.xp, FittedFades.longest(geometry), geometry.bins
    across = np.linspace(0, 1, bins)
    bend = arrays.to_device((2 * value * (bins - 1)) ** 2 * across * (1 - across))
    left, right = sinogram[:, :1] ** 2, sinogram[:, -1:] ** 2
    own = xp.sqrt(left + (right - left) * arrays.to_device(across) + bend)
    offsets = np.arange(-extra, bins + extra) - geometry.center
    radius = min(-offsets[0], offsets[-1])
    wide = xp.empty((len(sinogram), len(offsets)), dtype=arrays.dtype)
    wide[...] = arrays.to_device(2 * value * np.sqrt(np.maximum(radius**2 - offsets**2, 0)))
    wide[:, extra : extra + bins] += sinogram - own
    return wide


def _over_views(values: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Averages each view's values with those of the views at the nearest angles."""
    order, found = np.argsort(geometry.angles_rad), np.empty(values.shape)
    window = max(round(_SMOOTHING * geometry.views), 1)
    found[order] = scipy.ndimage.uniform_filter1d(values[order], window, 0, float, "nearest")
    return found
