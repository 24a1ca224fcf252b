"""Small raw scans and time series, as a beamline writes them."""

from pathlib import Path

import h5py
import numpy as np

from benchmarks import ellipses
from slicerecon import ParallelGeometry

BINS, VIEWS = 40, 36


def scene(time=0):
    """A disc, in which a dense grain moves to the right as time passes."""
    return [(0.03, 0, 0, 14, 14, 0), (0.06, 3 * time - 5, 4, 3, 3, 0)]


def counts(degrees, time=0, center=19.5, slices=2, seed=0, photons=20_000):
    """As (view, row, bin)."""
    geometry = ParallelGeometry(angles_rad=np.radians(degrees), bins=BINS, center=center)
    lines = ellipses.sinogram(scene(time), geometry, 4)[:, None].repeat(slices, axis=1)
    return 100 + np.random.default_rng(seed).poisson(photons * np.exp(-lines)).astype("u2")


def write_scan(name, data=None, degrees=None, **options):
    degrees = np.arange(VIEWS) * 180 / VIEWS if degrees is None else degrees
    data = counts(degrees, **options) if data is None else data
    flat, dark = (np.full((2, *data.shape[-2:]), level, "u2") for level in (20_100, 100))
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(name, "w") as file:
        arrays = {"data": data, "data_white": flat, "data_dark": dark, "theta": degrees}
        file.create_group("exchange").update(arrays)
    return name


def half_turns(steps, center=20.7, **options):
    """The counts and the degrees of a stage that keeps turning, as (step, view, ...)."""
    degrees = np.arange(steps * VIEWS).reshape(steps, VIEWS) * 180 / VIEWS
    data = [counts(degrees[k], k, center, seed=k, **options) for k in range(steps)]
    return np.array(data), degrees
