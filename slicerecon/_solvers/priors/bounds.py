"""The constraints on an image: its least and greatest value, and its support."""

import math
from typing import NamedTuple

import numpy as np

from ..._projectors.pair import Vector
from ..._settings import DISC
from ..algorithm import Algorithm
from ..slices import Slice
from ..support import fit_disc

NO_DISC = "no shadow stands out from the noise, so --support disc is not applied"


class Bounds(NamedTuple):
    """The constraints on an image, per pixel and scaled as the slice's data is."""

    lowest: float = -math.inf
    highest: float = math.inf
    # 1 within the support and 0 outside, or None where there is no support.
    inside: Vector | None = None


def bounds_of(slice_: Slice, algorithm: Algorithm) -> Bounds:
    """Returns the slice's bounds, and fits its disc under `--support disc`."""
    problem, highest, inside = slice_.problem, math.inf, None
    if algorithm.upper is not None:
        highest = algorithm.upper * slice_.geometry.pixel_size / slice_.scale
        highest = min(highest, float(np.finfo(np.float32).max))
    if algorithm.mask:
        inside = algorithm.mask.on_grid(problem.shape)
    elif algorithm.support == DISC:
        deviation = slice_.scale * slice_.plain_noise.norm / math.sqrt(problem.data.size)
        inside = fit_disc(slice_.arrays.to_host(problem.data), slice_.geometry, deviation)
        if inside is None:
            slice_.remarks.append(NO_DISC)
    on_device = None if inside is None else slice_.arrays.to_device(inside.reshape(-1))
    return Bounds(0.0 if algorithm.nonnegative else -math.inf, highest, on_device)
