"""Views that are left out of a solve, and how well its image predicts them."""

import math
from dataclasses import replace

import numpy as np

from .._errors import SliceReconError
from .._geometry import Geometry
from .._projectors.arrays import Arrays, at_once
from .._projectors.filters import padded_length, ram_lak, view_filter
from .fbp import Window, sampled
from .truncation import smooth_terms, smooth_views

# Leaving out more views would measure the error better, but of an image less like the job's.
_EVERY = 8


def check_views(views: int) -> None:
    """Refuse a scan with too few views to leave any out."""
    if views < _EVERY:
        raise SliceReconError(
            f"--validate leaves out one view in {_EVERY}, but the scan has only {views}"
        )


def left_out(geometry: Geometry) -> np.ndarray:
    """Mark every eighth view in the order of the angles, however the scan was interlaced."""
    chosen = np.zeros(geometry.views, bool)
    chosen[np.argsort(geometry.angles_rad, kind="stable")[_EVERY // 2 :: _EVERY]] = True
    return chosen


def with_views(geometry: Geometry, chosen: np.ndarray) -> Geometry:
    return replace(geometry, angles_rad=np.array(geometry.angles_rad)[chosen].tolist())


def prediction_error(
    predicted: np.ndarray, measured: np.ndarray, is_widened: bool = False
) -> float:
    """Measure the relative error of predicted views."""
    total = ramp_norm(measured)
    return ramp_norm(misfit(predicted, measured, is_widened)) / total if total > 0 else math.nan


def misfit(predicted: np.ndarray, measured: np.ndarray, is_widened: bool) -> np.ndarray:
    """Subtract the measured views from the predicted ones.

    On a widened grid, the smooth part does not count: it may be the shadow of what lies beyond the
    grid, which a better image leaves unexplained.
    """
    arrays, views = Arrays(float), predicted.reshape(measured.shape) - measured.astype(float)
    if is_widened:
        views -= smooth_views(arrays, smooth_terms(arrays, views), views.shape[1])
    return views


def ramp_norm(views: np.ndarray, window: Window = np.ones_like) -> float:
    """Return the norm of views, ramp-weighted as an image's would be."""
    arrays, bins, values = Arrays(float), views.shape[1], views.astype(float).ravel()
    length = padded_length(bins)
    ramp = view_filter(arrays, bins, (ram_lak(length) * sampled(window, length))[None])
    (energy,) = at_once(arrays.dots((values, at_once(ramp(values)))))
    return math.sqrt(max(energy, 0))
