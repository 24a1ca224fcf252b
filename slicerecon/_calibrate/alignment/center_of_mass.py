"""The centre from the views' centres of mass, which follow a sinusoid about it.

This works at any angles, but only if the whole object stays on the detector.
"""

import numpy as np
import scipy.ndimage

from ..._common.robust import NORMAL_MAD
from .estimates import Estimate

# The sinusoid has three unknowns, and two more views are needed to show its error.
_FEWEST_VIEWS = 5
# An object that stays in view keeps its mass. If the mass varies by over a tenth, once its noise is
# averaged over a twentieth of the scan, then the object leaves the detector or the air is wrong.
_MOST_MASS_CHANGE, _MASS_WINDOW = 0.1, 1 / 20
# The object's shadow is where the mean of 7 x 7 values is four times its own noise, which air is
# once in 30,000 values. It is then widened to 9 x 9, to take in its faint edges.
_WINDOW, _SIGNIFICANT, _WIDENING = 7, 4, 9


def center_by_mass(sinogram: np.ndarray, angles: np.ndarray) -> Estimate | None:
    """Find the centre by fitting a sinusoid to the centres of mass; None if mass is not kept."""
    mass = sinogram.sum(axis=1)
    if len(angles) < _FEWEST_VIEWS or mass.min() <= 0:
        return None
    smooth = scipy.ndimage.uniform_filter1d(mass, int(_MASS_WINDOW * len(mass)) + 1)
    if np.std(smooth) > _MOST_MASS_CHANGE * mass.mean():
        return None
    positions = sinogram @ np.arange(sinogram.shape[1]) / mass
    terms = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    inverse = np.linalg.pinv(terms)
    fit = inverse @ positions
    deviation = np.sqrt(np.sum((positions - terms @ fit) ** 2) / (len(angles) - len(fit)))
    return Estimate(float(fit[0]), float(deviation * np.linalg.norm(inverse[0])))


def with_air_zeroed(sinogram: np.ndarray) -> np.ndarray:
    """Set the air to zero, since its noise would outweigh a faint object's mass."""
    smooth = scipy.ndimage.uniform_filter(sinogram, _WINDOW)
    noise = np.median(np.abs(np.diff(sinogram))) / NORMAL_MAD / np.sqrt(2) / _WINDOW
    is_shadow = scipy.ndimage.maximum_filter(smooth > _SIGNIFICANT * noise, _WIDENING)
    return np.asarray(sinogram * is_shadow)
