"""A slice of real size, and the unit in which its costs are given."""

from functools import cache

import numpy as np
import scipy.fft

from slicerecon._geometry import Geometry

from .common import best_time, parallel_beam

BINS, VIEWS = 2048, 1500
GEOMETRY = parallel_beam(BINS, VIEWS)
# Density; centre x, y; radius. Lengths are in pixels.
Disc = tuple[float, float, float, float]


def fft_seconds() -> float:
    """The unit: a real 2D FFT of 2048 x 2048 float32 values, on one core."""
    image = np.random.default_rng(0).random((2048, 2048), "f")
    return best_time(lambda: scipy.fft.rfft2(image), 15)


@cache
def sandstone(seed: int, width: int = BINS) -> list[Disc]:
    """A core with pores and grains of all sizes, whose thickest path has a line integral near 2."""
    random, rim, matrix = np.random.default_rng(seed), 0.46 * width, 2.2 / width
    found = [(matrix, 0.0, 0.0, rim)]
    for radius in np.geomspace(0.04, 0.0015, 500) * width * random.uniform(0.7, 1, 500):
        for reach, turn in random.random((20, 2)):
            place = np.sqrt(reach) * (0.98 * rim - radius) * np.exp(2j * np.pi * turn)
            if all(abs(place - complex(x, y)) > radius + r for _, x, y, r in found[1:]):
                contrast = random.choice([-1, -0.4, 0.15, 0.8], p=[0.45, 0.2, 0.2, 0.15])
                found.append((contrast * matrix, place.real, place.imag, radius))
                break
    return found


def sinogram(discs: list[Disc], geometry: Geometry = GEOMETRY) -> np.ndarray:
    """Chords at four rays a bin, over just the bins that each disc shades."""
    total = np.zeros((geometry.views, 4 * geometry.bins), np.float32)
    for view, angle in zip(total, geometry.angles_rad, strict=True):
        density, x, y, radius = np.transpose(discs)
        middles = 4 * (x * np.cos(angle) + y * np.sin(angle) + geometry.center) + 1.5
        counts = (8 * radius).astype(int) + 2
        disc = np.repeat(np.arange(len(discs)), counts)
        within = np.arange(len(disc)) - np.repeat(np.cumsum(counts) - counts, counts)
        rays = (middles - 4 * radius).astype(int)[disc] + within
        half_chords = np.sqrt(np.maximum(radius[disc] ** 2 - ((rays - middles[disc]) / 4) ** 2, 0))
        view[:] = np.bincount(rays, 2 * density[disc] * half_chords, len(view))
    return total.reshape(geometry.views, -1, 4).mean(axis=2)


def image(discs: list[Disc], width: int = BINS) -> np.ndarray:
    total, middle = np.zeros((width, width), np.float32), (width - 1) / 2
    for density, x, y, radius in discs:
        box = tuple(
            slice(int(at - radius), int(at + radius) + 2) for at in (middle - y, middle + x)
        )
        rows, columns = np.ogrid[box]
        depth = radius - np.hypot(middle - y - rows, middle + x - columns)
        total[box] += density * np.clip(depth + 0.5, 0, 1)
    return total


def measured(clean: np.ndarray, seed: int, photons: float = 3000) -> np.ndarray:
    """Line integrals with the noise of counting."""
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-clean))
    return -np.log(np.maximum(counts, 0.5) / photons).astype(np.float32)
