"""Beam hardening, measured: the polynomial of the line integrals that makes them consistent.

Reconstruction is linear, so the image of b + C b^2 + D b^3 is a sum of three images. C and D are
those that leave each uniform region flat (after Kachelriess, Sourbelle and Kalender, Med. Phys. 33,
2006). Where angles are missing, their streaks hide the cupping, and nothing is found.

The thresholds are empirical. Looser ones take an object's own texture for cupping, and stricter
ones decline more hardened scans.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from .._common.robust import TINY, stride
from .._geometry import Geometry, coarser, fan_angles, field_radius, in_wider_bins
from .._projectors.arrays import HOST
from .._projectors.fourier.pair import suits_fourier
from .._projectors.redundancy import scanned_arc
from .._solvers.fbp import WINDOWS, fbp
from .._solvers.slices import disc
from .._solvers.truncation import is_truncated
from .._solvers.validation import with_views

# Cupping is smooth, so sinograms are reduced to about so many bins. So many views nearly meet the
# sampling limit of pi / 2 views a bin.
_BINS, _VIEWS = 128, 180
# A smaller image has too few patches, and fewer views leave streaks that hide the cupping.
_FEWEST_BINS, _FEWEST_VIEWS = 48, 24
# A scan may lack 2% of half a turn, and half of the fan's angle, which only outer rays need.
_SHARE_OF_HALF_A_TURN, _SHARE_OF_THE_FAN = 0.98, 0.5
# This quantile of so many views stands for the longest path, since the very greatest value may be
# a starved ray.
_REACH_QUANTILE, _SAMPLED_VIEWS = 0.999, 50
# A curve that adds less than this share to the longest path is not worth applying.
_LEAST_BEND = 0.03

# A pixel is material, and not air or a streak in it, from this share of the object's level.
_SOLID_SHARE = 0.25
# Slopes are taken after a Gaussian blur of this width in pixels, cut off at so many widths. That
# is one pixel each way, so an edge spreads little into the regions beside it.
_BLUR, _BLUR_REACH = 0.7, 2
# A pixel is in a uniform region if the image's slope there is below this share of its level.
_MOST_SLOPE = 0.025
# Or if it is below this multiple of the lower quartile of the slopes, lest noise break regions up.
# The slopes of noise have a Rayleigh distribution, so 68% of them pass.
_NOISE_MULTIPLE, _NOISE_QUANTILE = 2, 0.25

# Regions are averaged over squares of the first side in pixels or, if noise is left, the second.
# With each goes the share of the unevenness that the correction must remove. An object's own
# texture seldom has that shape, though in larger squares it more easily comes near.
_EXPLAINED = {6: 0.6, 16: 0.85}
# With fewer patches, an object's own unevenness could have that shape by chance.
_FEWEST_PATCHES = 48
# A cubic term is used only if it leaves less than this share of what the quadratic leaves.
_LEFT_BY_A_CUBIC = 0.5
# The regions are found so many times, and each fit takes so many rounds of reweighting.
_PASSES, _ROUNDS = 3, 8
# Offsets below this share of their mean are weighed about alike, so that no patch rules the fit.
# The second number does the same for a perfect fit.
_SOFTENING, _LEAST_OFFSET = 0.3, 1e-12
# The powers' images are nearly parallel, so the normal equations get this share of their trace.
_RIDGE = 1e-9


class Curve(NamedTuple):
    """The polynomial b + square b^2 + cube b^3 that linearises line integrals b."""

    square: float
    cube: float
    # The greatest line integral that it was fitted to.
    reach: float

    @property
    def bend(self) -> float:
        """The share that it adds to the greatest line integral."""
        return self.square * self.reach + self.cube * self.reach**2


def lacks_angles(geometry: Geometry) -> bool:
    """Whether the scan is well short of half a turn and the fan's angle."""
    needed = _SHARE_OF_HALF_A_TURN * np.pi + _SHARE_OF_THE_FAN * np.ptp(fan_angles(geometry))
    return bool(scanned_arc(geometry)[1] < needed)


def why_unmeasurable(
    sinograms: Sequence[np.ndarray], geometry: Geometry, centers: Sequence[float]
) -> str | None:
    """Say what keeps cupping from being measured, in words that follow "it cannot be measured"."""
    if lacks_angles(geometry):
        return "where angles are missing"
    if _is_too_small(geometry):
        return f"with fewer than {_FEWEST_BINS} bins or {_FEWEST_VIEWS} views"
    if not _with_whole_objects(sinograms, geometry, centers):
        return "unless a slice shows an object that lies within the detector"
    return None


def _is_too_small(geometry: Geometry) -> bool:
    return geometry.bins < _FEWEST_BINS or geometry.views < _FEWEST_VIEWS


def _with_whole_objects(
    sinograms: Sequence[np.ndarray], geometry: Geometry, centers: Sequence[float]
) -> list[tuple[np.ndarray, Geometry]]:
    """Pair sinograms with their geometries, except truncated ones, whose rim is bright anyway."""
    return [
        (sinogram, own)
        for sinogram, center in zip(sinograms, centers, strict=True)
        if np.isfinite(sinogram).all()
        and not is_truncated(sinogram, own := replace(geometry, center=center))
    ]


def find_curve(
    sinograms: Sequence[np.ndarray], geometry: Geometry, centers: Sequence[float] | None = None
) -> Curve | None:
    """Fit the hardening curve to sinograms with air at zero; None unless it is clear."""
    if _is_too_small(geometry) or lacks_angles(geometry):
        return None
    centers = [geometry.center] * len(sinograms) if centers is None else centers
    whole = _with_whole_objects(sinograms, geometry, centers)
    sampled = (sinogram[:: stride(len(sinogram), _SAMPLED_VIEWS)] for sinogram, _ in whole)
    reach = max((float(np.quantile(views, _REACH_QUANTILE)) for views in sampled), default=0)
    if reach <= 0:
        return None
    images = [_images_of_powers(sinogram / np.float32(reach), own) for sinogram, own in whole]
    mixes = (_flattening_mix(images, side) for side in _EXPLAINED)
    found = next((mix for mix in mixes if mix is not None), None)
    if found is None or found.sum() < _LEAST_BEND:
        return None
    # Three digits are what is printed, so the printed curve is the one that is applied.
    return Curve(float(f"{found[0] / reach:.3g}"), float(f"{found[1] / reach**2:.3g}"), reach)


def _images_of_powers(sinogram: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Reconstruct b, b^2 and b^3 of line integrals b as (power, y, x). Outside the field is NaN."""
    wide, step = max(round(geometry.bins / _BINS), 1), max(geometry.views // _VIEWS, 1)
    views = np.argsort(geometry.angles_rad)[::step]
    coarse, values = coarser(with_views(geometry, views), wide), sinogram[views]
    radius = field_radius(coarse) - 1
    coarse = replace(coarse, shape=(2 * int(radius) + 1,) * 2)
    powers = in_wider_bins(np.array([values, values * values, values * values * values]), wide)
    images = [fbp(one, coarse, 0, WINDOWS["hann"], suits_fourier(geometry)) for one in powers]
    return np.where(disc(HOST, coarse.shape, radius).reshape(coarse.shape), images, np.nan)


class _Fit(NamedTuple):
    """The weights of b, b^2 and b^3, and the square of the mean offset that they leave."""

    mix: np.ndarray
    unevenness: float


def _flattening_mix(images: list[np.ndarray], side: int) -> np.ndarray | None:
    """Find the mix of powers that flattens uniform regions, if it explains their unevenness.

    The regions are found again in the corrected image, where they reach nearer to the rim.
    """
    mix = np.array([1.0, 0, 0])
    for _ in range(_PASSES):
        parts = [part for one in images if (part := _patches(one, mix, side))]
        if not parts:
            return None
        uneven, sizes, levels = (np.concatenate(values) for values in zip(*parts, strict=True))
        if len(sizes) < _FEWEST_PATCHES:
            return None
        level = sizes @ levels / sizes.sum()
        plain, quadratic, cubic = (_flattest(uneven, sizes, level, terms) for terms in (1, 2, 3))
        if quadratic.mix[1] <= 0:
            return None
        _, square, cube = cubic.mix
        # The curve must bend upwards, and what it adds must still grow at the longest path.
        is_upwards = min(square, square + 2 * cube) > 0
        is_better = cubic.unevenness < _LEFT_BY_A_CUBIC * quadratic.unevenness
        mix, left = cubic if is_better and is_upwards else quadratic
    return mix[1:] if left < (1 - _EXPLAINED[side]) * plain.unevenness else None


def _patches(images: np.ndarray, mix: np.ndarray, side: int) -> tuple[np.ndarray, ...]:
    """Return each uniform patch's offsets from its region, its size and its values."""
    image = np.tensordot(mix, images, 1)
    known = np.nan_to_num(image).clip(0)
    # The mean weighted by itself is that of the material, however much air there is.
    level = (known**2).sum() / max(known.sum(), TINY)
    is_solid = image > _SOLID_SHARE * level
    if not is_solid.any():
        return ()
    slope = np.hypot(
        *np.gradient(scipy.ndimage.gaussian_filter(image, _BLUR, truncate=_BLUR_REACH))
    )
    noise = np.quantile(np.nan_to_num(slope[is_solid]), _NOISE_QUANTILE)
    limit = max(_MOST_SLOPE * level, _NOISE_MULTIPLE * noise)
    regions = scipy.ndimage.label(scipy.ndimage.binary_erosion(is_solid & (slope < limit)))[0]
    rows, columns = np.nonzero(regions)
    if not len(rows):
        return ()
    region, values = regions[rows, columns] - 1, images[:, rows, columns]
    width = len(image)
    patch = np.unique(
        (region * width + rows // side) * width + columns // side, return_inverse=True
    )[1]

    def means(groups: np.ndarray, of: np.ndarray) -> np.ndarray:
        return np.array([np.bincount(groups, one) for one in of]) / np.bincount(groups)

    offsets = values - means(region, values)[:, region]
    return means(patch, offsets).T, np.bincount(patch), means(patch, values).T


def _flattest(uneven: np.ndarray, sizes: np.ndarray, level: np.ndarray, terms: int) -> _Fit:
    """Find the mix of `terms` powers that is least uneven at a level of 1.

    Absolute values are summed, so that a faint inclusion within a region counts for little.
    """
    weights, used = sizes.astype(float), uneven[:, :terms]
    for _ in range(_ROUNDS):
        spread = (used.T * weights) @ used
        mix = np.linalg.solve(
            spread + (_RIDGE * spread.trace() + TINY) * np.eye(terms), level[:terms]
        )
        left = np.abs(used @ mix / (level[:terms] @ mix))
        weights = sizes / (left + _SOFTENING * left.mean() + _LEAST_OFFSET)
    # A first term that is not positive is no correction, and gives a square that is refused.
    mix = np.pad(mix / mix[0] * (mix[0] > 0), (0, 3 - terms))
    return _Fit(mix, float(sizes @ left / sizes.sum()) ** 2)
