"""Beam hardening, measured: the polynomial of the line integrals that makes them consistent.

Reconstruction is linear, so the image of b + C b^2 + D b^3 is a sum of three images. C and D are
those that leave each uniform region flat (after Kachelriess, Sourbelle and Kalender, Med. Phys. 33,
2006). Where angles are missing, their streaks hide the cupping, and nothing is found.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from .._geometry import Geometry, bins_per_pixel, convergence, fan_angles, field_radius
from .._projectors.filters import padded_length, ram_lak
from .._projectors.jit import kernel
from .._projectors.redundancy import ray_weights, scanned_arc
from .._solvers.truncation import is_truncated

# Cupping is smooth, so sinograms are averaged down to about these.
_BINS, _VIEWS = 128, 180
# A smaller image has too few patches, and fewer views leave streaks that hide the cupping.
_FEWEST_BINS, _FEWEST_VIEWS = 48, 24
# Regions are averaged over squares of the first side in pixels or, if noise is left, the second.
# With each goes the share of the unevenness that the correction must remove. An object's own
# texture seldom has that shape, though in larger squares it more easily comes near.
_EXPLAINED = {6: 0.6, 16: 0.85}
# A pixel is in a uniform region if the image's slope there is below this share of its level.
_FLAT = 0.025
# A curve that adds less than this share to the longest path is not worth applying.
_LEAST_BEND = 0.03
# With fewer patches, an object's own unevenness could have that shape by chance.
_FEWEST_PATCHES = 48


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
    return bool(scanned_arc(geometry)[1] < 0.98 * np.pi + 0.5 * np.ptp(fan_angles(geometry)))


def find_curve(
    sinograms: Sequence[np.ndarray], geometry: Geometry, centers: Sequence[float] | None = None
) -> Curve | None:
    """Fit the hardening curve to sinograms with air at zero; None unless it is clear."""
    if geometry.bins < _FEWEST_BINS or geometry.views < _FEWEST_VIEWS or lacks_angles(geometry):
        return None
    centers = [geometry.center] * len(sinograms) if centers is None else centers
    # An object that is wider than the detector has a bright rim anyway.
    whole = [
        (sinogram, own)
        for sinogram, center in zip(sinograms, centers, strict=True)
        if np.isfinite(sinogram).all()
        and not is_truncated(sinogram, own := replace(geometry, center=center))
    ]
    reach = max((float(np.quantile(s[:: len(s) // 50 + 1], 0.999)) for s, _ in whole), default=0)
    if reach <= 0:
        return None
    coarse = [_coarse_powers(sinogram / np.float32(reach), own) for sinogram, own in whole]
    images = [_images(*one) for one in coarse]
    mixes = (_by_flatness(images, side) for side in _EXPLAINED)
    found = next((mix for mix in mixes if mix is not None), None)
    if found is None or found.sum() < _LEAST_BEND:
        return None
    return Curve(float(f"{found[0] / reach:.3g}"), float(f"{found[1] / reach**2:.3g}"), reach)


def _coarse_powers(sinogram: np.ndarray, geometry: Geometry) -> tuple[np.ndarray, Geometry]:
    """Return the first three powers, binned, as (power, view, bin), and their geometry."""
    wide, step = max(round(geometry.bins / _BINS), 1), max(geometry.views // _VIEWS, 1)
    views, bins = np.argsort(geometry.angles_rad)[::step], geometry.bins // wide
    values = sinogram[views, : bins * wide].reshape(len(views), bins, wide)
    powers = np.array([values, values * values, values * values * values]).mean(axis=3)
    return powers, replace(
        geometry,
        angles_rad=np.array(geometry.angles_rad)[views].tolist(),
        bins=bins,
        shape=(bins, bins),
        center=(geometry.center - (wide - 1) / 2) / wide,
        bin_size=geometry.bin_size * wide,
        pixel_size=geometry.bin_size * wide / geometry.magnification,
    )


def _images(powers: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Reconstruct each power by FBP, as (power, y, x), with NaN outside the field."""
    radius, bins = field_radius(geometry) / bins_per_pixel(geometry) - 1, geometry.bins
    length, axis = padded_length(2 * bins), np.arange(-int(radius), int(radius) + 1, dtype="f")
    gains = ram_lak(length) * np.cos(np.pi * np.fft.rfftfreq(length)) ** 2
    weighted = powers * ray_weights(geometry) * np.cos(fan_angles(geometry))
    filtered = scipy.fft.irfft(scipy.fft.rfft(weighted, length) * gains, length)
    # An offset scan's filtered views reach past the detector's edge.
    filtered = np.roll(filtered, bins, axis=2).transpose(1, 2, 0).astype(np.float32, "C")
    rows, columns = np.nonzero(np.hypot(axis, axis[:, None]) <= radius)
    x, y, total = axis[columns], -axis[rows], np.zeros((len(rows), 3), np.float32)
    angles = np.array(geometry.angles_rad)
    _back_project(total, filtered, angles, x, y, convergence(geometry), geometry.center + bins)
    images = np.full((3, len(axis), len(axis)), np.nan)
    images[:, rows, columns] = total.T
    return images


@kernel
def _back_project(
    total: np.ndarray,
    views: np.ndarray,
    angles: np.ndarray,
    x: np.ndarray,
    y: np.ndarray,
    convergence: float,
    center: float,
) -> None:
    """Adds (view, bin, power) to (point, power), with a fan beam's weights."""
    for view in range(len(angles)):
        cos, sin = np.cos(angles[view]), np.sin(angles[view])
        for point in range(len(x)):
            zoom = 1 / (1 + (y[point] * cos - x[point] * sin) * convergence)
            place = (x[point] * cos + y[point] * sin) * zoom + center
            left = min(max(int(place), 0), views.shape[1] - 2)
            for power in range(total.shape[1]):
                low, high = views[view, left, power], views[view, left + 1, power]
                total[point, power] += (low + (high - low) * (place - left)) * zoom * zoom


def _by_flatness(images: list[np.ndarray], side: int) -> np.ndarray | None:
    """Find the mix of powers that flattens uniform regions, if it explains their unevenness.

    The regions are found again in the corrected image, where they reach nearer to the rim.
    """
    mix = np.array([1.0, 0, 0])
    for _ in range(3):
        parts = [part for one in images if (part := _unevenness(one, mix, side))]
        if not parts:
            return None
        uneven, sizes, levels = (np.concatenate(values) for values in zip(*parts, strict=True))
        if len(sizes) < _FEWEST_PATCHES:
            return None
        level = sizes @ levels / sizes.sum()
        plain, square, cube = (_flattest(uneven, sizes, level, terms) for terms in (1, 2, 3))
        if square[0][1] <= 0:
            return None
        # A third term must earn its place, and keep the curve bending upwards.
        is_better = cube[1] < 0.5 * square[1] and min(cube[0][1], cube[0] @ [0, 1, 2]) > 0
        mix, left = cube if is_better else square
    return mix[1:] if left < (1 - _EXPLAINED[side]) * plain[1] else None


def _unevenness(images: np.ndarray, mix: np.ndarray, side: int) -> tuple[np.ndarray, ...]:
    """Return each uniform patch's offsets from its region, its size and its values."""
    image = np.tensordot(mix, images, 1)
    known = np.nan_to_num(image).clip(0)
    level = (known**2).sum() / max(known.sum(), 1e-30)
    is_solid = image > 0.25 * level
    if not is_solid.any():
        return ()
    slope = np.hypot(*np.gradient(scipy.ndimage.gaussian_filter(image, 0.7, truncate=2)))
    # Noise alone must not break the regions up.
    limit = max(_FLAT * level, 2 * np.quantile(np.nan_to_num(slope[is_solid]), 0.25))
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


def _flattest(
    uneven: np.ndarray, sizes: np.ndarray, level: np.ndarray, terms: int
) -> tuple[np.ndarray, float]:
    """Find the mix of `terms` powers that is least uneven at a level of 1, and its unevenness.

    Absolute values are summed, so that a faint inclusion within a region counts for little.
    """
    weights, used = sizes.astype(float), uneven[:, :terms]
    for _ in range(8):
        spread = (used.T * weights) @ used
        mix = np.linalg.solve(
            spread + (1e-9 * spread.trace() + 1e-30) * np.eye(terms), level[:terms]
        )
        left = np.abs(used @ mix / (level[:terms] @ mix))
        weights = sizes / (left + 0.3 * left.mean() + 1e-12)
    # A first term that is not positive is no correction, and gives a square that is refused.
    return np.pad(mix / mix[0] * (mix[0] > 0), (0, 3 - terms)), float(
        sizes @ left / sizes.sum()
    ) ** 2
