"""Whether a sinogram shows an object, and how clearly."""

import numpy as np
import scipy.ndimage

from .._common.robust import stride
from .alignment.estimates import SECOND_DIFFERENCE_GAIN

# A mean over so many bins leaves a fifth of the variance of white noise, and of fine stripes.
_WINDOW = 5
# Twice that is taken off, so that an empty sinogram does not show contrast by chance.
_NOISE_LEFT = 2 / _WINDOW
# The views that `quick_contrast` looks at. This bounds its time.
_MOST_VIEWS = 200


def contrast(sinogram: np.ndarray) -> float:
    """Measure how much a sinogram varies across the detector beyond its noise; 0 if empty."""
    if min(sinogram.shape) < 3 or not np.isfinite(sinogram).all():
        return 0.0
    sinogram = sinogram.astype(float)
    smooth = scipy.ndimage.uniform_filter1d(sinogram, _WINDOW, axis=1)
    # A thin fibre is as rough as noise and stripes, but lasts from view to view and then moves on.
    bends = np.diff(sinogram, 2, axis=1)
    moving = bends - bends.mean(axis=0)
    of_fibres = max(np.mean(moving[1:] * moving[:-1]), 0)
    noise = (np.mean(bends**2) - of_fibres) / SECOND_DIFFERENCE_GAIN
    return float(np.sqrt(max(smooth.var(axis=1).mean() - _NOISE_LEFT * noise, 0)))


def quick_contrast(sinogram: np.ndarray) -> float:
    """Measure the `contrast` of evenly spread views."""
    return contrast(sinogram[:: stride(len(sinogram), _MOST_VIEWS)])
