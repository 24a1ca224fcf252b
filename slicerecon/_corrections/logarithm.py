"""From counts or transmission to line integrals: -log((raw - dark) / (flat - dark))."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage

from .fields import Fields, open_beam, transmission
from .step import Evidence, RowContext, SinogramStep

# An opaque shadow lasts for so many views, and is so many bins wide. A lost part of a frame is
# briefer, and a dead line of pixels is narrower.
_SMALLEST_SHADOW = (2, 3)
# A ray with no counts is given half a count: the usual continuity correction of a logarithm.
_COUNTS_OF_AN_OPAQUE_RAY = 0.5


@dataclass(frozen=True)
class Logarithm(SinogramStep):
    """Flat-field correction, followed by the negative logarithm of Beer and Lambert's law."""

    # When each mean flat was taken, counted in the views that are kept.
    flat_times: tuple[float, ...] = ()

    @classmethod
    def decide(cls, evidence: Evidence) -> Self | None:
        return None if evidence.signal == "attenuation" else cls(evidence.flat_times)

    def apply(self, sinogram: np.ndarray, row: RowContext) -> np.ndarray:
        ratio = transmission(
            sinogram, row.fields, self._flat_weights(row.first_view, len(sinogram))
        )
        if (is_dark := ratio <= 0).any():
            ratio[_opaque(is_dark, ratio > 0, row.fields)] = _least_transmission(ratio, row.fields)
        with np.errstate(all="ignore"):
            return np.negative(np.log(ratio, out=ratio), out=ratio)

    def _flat_weights(self, first_view: int, count: int) -> np.ndarray | None:
        """Weigh the flats as (view, time): linearly between them, and the nearest beyond."""
        if len(self.flat_times) < 2:
            return None
        views, times = first_view + np.arange(count), self.flat_times
        return np.array([np.interp(views, times, one) for one in np.eye(len(times))], np.float32).T


def _opaque(is_dark: np.ndarray, is_lit: np.ndarray, fields: Fields) -> np.ndarray:
    """Mark the dark rays that an object stopped: a lasting shadow on pixels that can measure."""
    can_measure = is_lit.any(axis=0) | (fields.flats is not None)
    is_dark = is_dark & can_measure & is_lit.any(axis=1, keepdims=True)
    cores = scipy.ndimage.binary_erosion(is_dark, np.ones(_SMALLEST_SHADOW, bool))
    return np.asarray(scipy.ndimage.binary_propagation(cores, np.ones((3, 3), bool), is_dark))


def _least_transmission(ratio: np.ndarray, fields: Fields) -> float:
    """Return the least transmission that was measured, or that of half a count if it is less."""
    beam, least = open_beam(fields), float(np.min(ratio, where=ratio > 0, initial=np.inf))
    counts = 1.0 if beam is None else max(float(np.nanmedian(beam)), 1.0)
    return min(least, _COUNTS_OF_AN_OPAQUE_RAY / counts)
