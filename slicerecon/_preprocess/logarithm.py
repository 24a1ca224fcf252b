"""From counts or transmission to line integrals: -log((raw - dark) / (flat - dark))."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import scipy.ndimage

from .._projectors.arrays import Arrays
from .._projectors.pair import Vector
from .correction import CalibrationSample, SinogramCorrection, Strip
from .fields import Fields, transmission

# An opaque shadow lasts for so many views, and is so many bins wide. A lost part of a frame is
# briefer, and a dead line of pixels is narrower.
_SMALLEST_SHADOW = (2, 3)
# In views. A shadow may keep its width for fewer.
_DEAD_FOR = 8
# A ray with no counts is given half a count: the usual continuity correction of a logarithm.
_COUNTS_OF_AN_OPAQUE_RAY = 0.5


@dataclass(frozen=True)
class Logarithm(SinogramCorrection):
    """Flat-field correction, followed by the negative logarithm of Beer and Lambert's law."""

    # When each mean flat was taken, counted in the views that are kept.
    flat_times: tuple[float, ...] = ()

    @classmethod
    def decide(cls, sample: CalibrationSample) -> Self | None:
        return None if sample.signal == "attenuation" else cls(sample.flat_times)

    def apply(self, block: Vector, strip: Strip) -> Vector:
        arrays, xp, fields = strip.arrays, strip.arrays.xp, strip.fields
        block = transmission(block, self._for_each_view(arrays, fields, block.shape[1]))
        has_dark = arrays.to_host((block <= 0).any(axis=1)).any(axis=1)
        for row in np.flatnonzero(has_dark).tolist():
            _darken_shadows(arrays, block[row], None if fields.gains is None else fields.gains[row])
        return xp.negative(xp.log(block, out=block), out=block)

    def _for_each_view(self, arrays: Arrays, fields: Fields, views: int) -> Fields:
        """Mix the flats of several times: linearly between them, and the nearest beyond."""
        if len(times := self.flat_times) < 2:
            return fields
        ranks = np.interp(np.arange(views), times, np.arange(len(times)))
        before, after = (
            fields.gains.take(arrays.table(rounded(ranks), np.intp), axis=1)
            for rounded in (np.floor, np.ceil)
        )
        after -= before
        after *= arrays.to_device(ranks[:, None] % 1)
        after += before
        return fields._replace(gains=after)


def _darken_shadows(arrays: Arrays, ratio: Vector, gains: Vector) -> None:
    """Give a transmission to the rays of one row that an object stopped.

    Those are a lasting shadow on pixels that can measure. They get the least transmission that was
    measured, or that of half a count if it is less. Other dark rays are filled in as dead.
    """
    xp, is_lit = arrays.xp, ratio > 0
    is_dark = (ratio <= 0) & is_lit.any(axis=1, keepdims=True)
    if gains is None:
        is_dark &= is_lit.any(axis=0)
    cores = arrays.ndimage.binary_erosion(is_dark, xp.ones(_SMALLEST_SHADOW, dtype=bool))
    if not cores.any():
        return
    # CuPy would wait for the device at each pixel of the way.
    seeds, mask = map(arrays.to_host, (cores, is_dark))
    shadows = scipy.ndimage.binary_propagation(seeds, np.ones((3, 3)), mask)
    for box in scipy.ndimage.find_objects(scipy.ndimage.label(shadows)[0]):
        # Columns that die go dark all at once and stay so, where a shadow swells and moves.
        if 0 < box[0].start <= len(mask) - _DEAD_FOR < box[0].stop == len(mask) and mask[box].all():
            shadows[box] = False
    is_opaque = arrays.table(shadows, bool)
    counts = 1.0 if gains is None else float(arrays.median(xp.nan_to_num(gains.mean(axis=0))))
    least = float(xp.where(is_lit, ratio, np.inf).min())
    ratio[is_opaque] = min(least, _COUNTS_OF_AN_OPAQUE_RAY / max(counts, 1.0))
