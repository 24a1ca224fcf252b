"""Objects made of ellipses, whose sinograms are known in closed form."""

import numpy as np

from slicerecon._geometry import Geometry

# Density; centre x, y; semi-axes; turn in radians. Lengths are in the geometry's unit.
Ellipse = tuple[float, float, float, float, float, float]


def sinogram(ellipses: list[Ellipse], geometry: Geometry, rays_a_bin: int = 1) -> np.ndarray:
    """Exact line integrals, from the conventions alone and none of the projectors' code."""
    within = (np.arange(geometry.bins * rays_a_bin) + 0.5) / rays_a_bin - 0.5
    distance = (within - geometry.center) * geometry.bin_size
    normal = np.array(geometry.angles_rad)[:, None]
    if hasattr(geometry, "source_origin"):
        tilt = np.arctan(distance / geometry.source_detector)
        normal, distance = normal - tilt, geometry.source_origin * np.sin(tilt)
    total = np.zeros((geometry.views, len(within)))
    for density, x, y, a, b, turn in ellipses:
        reach = (a * np.cos(normal - turn)) ** 2 + (b * np.sin(normal - turn)) ** 2
        miss = distance - x * np.cos(normal) - y * np.sin(normal)
        total += 2 * density * a * b * np.sqrt(np.maximum(reach - miss**2, 0)) / reach
    return total.reshape(geometry.views, geometry.bins, -1).mean(axis=2).astype(np.float32)


def image(ellipses: list[Ellipse], geometry: Geometry, fine: int = 4) -> np.ndarray:
    rows, columns = geometry.shape
    xs = ((np.arange(columns * fine) + 0.5) / fine - columns / 2) * geometry.pixel_size
    ys = (rows / 2 - (np.arange(rows * fine) + 0.5) / fine)[:, None] * geometry.pixel_size
    total = np.zeros((rows * fine, columns * fine))
    for density, x, y, a, b, turn in ellipses:
        cos, sin = np.cos(turn), np.sin(turn)
        u, v = (xs - x) * cos + (ys - y) * sin, (ys - y) * cos - (xs - x) * sin
        total += density * ((u / a) ** 2 + (v / b) ** 2 <= 1)
    return total.reshape(rows, fine, columns, fine).mean(axis=(1, 3)).astype(np.float32)


def blobs(radius: float, seed: int) -> list[Ellipse]:
    """A shell around a dozen ellipses of low and high contrast."""
    random = np.random.default_rng(seed)
    a, b = radius * random.uniform(0.7, 0.8), radius * random.uniform(0.85, 0.95)
    found = [(1.0, 0, 0, a, b, 0), (-0.6, 0, 0, 0.92 * a, 0.93 * b, 0)]
    for _ in range(12):
        x, y = random.uniform(-0.45, 0.45, 2) * (a, b)
        sizes = radius * random.uniform(0.02, 0.2, 2)
        found.append((random.uniform(-0.1, 0.4), x, y, *sizes, random.uniform(0, np.pi)))
    return found


def foam(radius: float, seed: int) -> list[Ellipse]:
    """A solid disc with 60 holes."""
    random = np.random.default_rng(seed)
    holes: list[Ellipse] = []
    while len(holes) < 60:
        x, y = random.uniform(-0.9, 0.9, 2) * radius
        size = radius * random.uniform(0.015, 0.12)
        apart = all(np.hypot(x - h[1], y - h[2]) > size + h[3] + 0.01 * radius for h in holes)
        if apart and np.hypot(x, y) + size < 0.87 * radius:
            holes.append((-1.0, x, y, size, size, 0))
    return [(1.0, 0, 0, 0.9 * radius, 0.9 * radius, 0), *holes]
