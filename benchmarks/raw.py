"""Raw files of a rod with round pores and grains, in a parallel or a cone beam."""

from pathlib import Path

import h5py
import numba
import numpy as np

PHOTONS, DARK = 3000, 100


@numba.njit(fastmath=True)
def _chords(spheres, frame, angle, center, convergence):
    """Adds each sphere's chords. Its shadow is taken for a disc, as it nearly is."""
    rows, bins = frame.shape
    for value, x, y, z, radius in spheres:
        scale = 1 / (1 + convergence * (y * np.cos(angle) - x * np.sin(angle)))
        u, v = center + scale * (x * np.cos(angle) + y * np.sin(angle)), (rows - 1) / 2 + scale * z
        reach = scale * radius
        for row in range(max(int(v - reach), 0), min(int(v + reach) + 2, rows)):
            for at in range(max(int(u - reach), 0), min(int(u + reach) + 2, bins)):
                inside = max(reach**2 - (row - v) ** 2 - (at - u) ** 2, 0)
                frame[row, at] += 2 * value * np.sqrt(inside) / scale


def write(name, rows, bins=2048, views=1500, source=np.inf, degrees=None, radius=0.44, off=5.3):
    """A Data Exchange file. `source` is its distance in bins, and `radius` the rod's in widths."""
    if Path(name).exists():
        return name
    random, center, rod = np.random.default_rng(0), (bins - 1) / 2 + off, radius * bins
    angles = np.arange(views) * (degrees or (180 if np.isinf(source) else 360)) / views
    count = 400 + 3000 * rows // bins
    sizes = bins * np.geomspace(0.003, 0.025, count).clip(1.5 / bins)
    places = 0.9 * rod * np.sqrt(random.random(count)) * np.exp(2j * np.pi * random.random(count))
    heights = random.uniform(-1, 1, count) * (rows / 2 + sizes)
    values = random.choice([-0.7, 0.6], count)
    spheres = np.column_stack([values, places.real, places.imag, heights, sizes])
    across, along = np.arange(bins) - center, np.arange(rows)[:, None] - (rows - 1) / 2
    miss = across / np.hypot(1, across / source)
    slant = np.sqrt(1 + along**2 / (source**2 + across**2))
    plain = (2 * np.sqrt(np.maximum(rod**2 - miss**2, 0)) * slant).astype("f")
    # One sheet of noise is shifted from frame to frame, which no correction can tell.
    noise = random.standard_normal(rows * bins + 2**20, "f")

    def counted(mean: np.ndarray) -> np.ndarray:
        own = noise[(first := random.integers(2**20)) : first + mean.size].reshape(mean.shape)
        return (DARK + 0.5 + mean + np.sqrt(mean) * own).astype("u2")

    with h5py.File(name, "w") as file:
        data = file.create_dataset("exchange/data", (views, rows, bins), "u2")
        for view, angle in enumerate(np.radians(angles)):
            _chords(spheres, frame := plain.copy(), angle, center, 1 / source)
            data[view] = counted(PHOTONS * np.exp(frame * np.float32(-0.75 / rod)))
        beam = np.full((rows, bins), PHOTONS, "f")
        file["exchange/data_white"] = [counted(beam) for _ in range(20)]
        file["exchange/data_dark"] = [counted(0 * beam) for _ in range(2)]
        file["exchange/theta"] = angles
    return name
