"""A solid rod with pores of three pixels, as a threshold at half its value sees them."""

import numpy as np
import scipy.ndimage

from . import ellipses
from .common import parallel_beam, solve_all
from .detectors import counted

GEOMETRY, SOLID, PHOTONS = parallel_beam(224, 360), 1 / 180, 1600


def found(count: int, seed: int, **options) -> tuple[float, float, float]:
    """The share of pores found, that of the solid taken for void, and porosity over the true."""
    random = np.random.default_rng([3, seed])
    grid = [(x, y) for x in range(-77, 78, 7) for y in range(-77, 78, 7) if np.hypot(x, y) < 78]
    places = random.permutation(grid)[:count] + random.uniform(-1, 1, (count, 2))
    shapes = [(SOLID, 2, -3, 92, 92, 0), *((-SOLID, x, y, 1.5, 1.5, 0) for x, y in places)]
    data, flat = counted(ellipses.sinogram(shapes, GEOMETRY, 4), PHOTONS, 0, random)
    is_void = solve_all([data], GEOMETRY, open_beam=flat, **options)[0].image < SOLID / 2
    truth, axis = ellipses.image(shapes, GEOMETRY), np.arange(224) - 111.5
    inside = np.hypot(axis, axis[:, None]) < 84
    pores, _ = scipy.ndimage.label(inside & (truth < 0.9 * SOLID))
    return (
        len(set(pores[is_void].tolist()) - {0}) / count,
        is_void[inside & (pores == 0)].mean(),
        is_void[inside].sum() / (truth[inside] < SOLID / 2).sum(),
    )
