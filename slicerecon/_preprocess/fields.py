"""Flat and dark fields: their means, and the line integrals that they make of counts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._projectors.arrays import Arrays
from .._projectors.pair import Vector

# A zinger in a field is this many standard deviations above the other frames. Noise is measured
# over a whole row, so this leaves room for brighter parts that have more.
_ZINGER_SIGMAS = 8
# It also adds these shares of its pixel's usual value, and of the beam, which matters in a dark.
# Less may be a change in the beam's shape, and does little harm to the mean of several frames.
_LEAST_SHARE_OF_A_PIXEL, _LEAST_SHARE_OF_THE_BEAM = 0.1, 0.02
# A normal variable's deviation is about this multiple of its median absolute value.
_MAD_TO_SIGMA = 1.5
# Zingers are found beside the median of this many frames, which outvotes two in one pixel.
_FOR_A_MEDIAN = 5
# A pixel is dead if the flat field gives it less than this share of the row's usual counts.
# Dividing by so little would give mostly noise.
_DEAD_SHARE = 0.01
# Counting detectors mark gaps and bad pixels with the greatest 32-bit number, which rounds to this.
_MARK = np.float32(2**32)


class Fields(NamedTuple):
    """The mean flat and dark fields of some detector rows."""

    # Flat less dark, as (row, time, bin) for each time at which flats were taken. NaN is dead.
    gains: Vector = None
    # As (row, 1, bin).
    dark: Vector = None

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, arrays: Arrays, flats: Sequence[Vector], darks: Vector, sifts: bool) -> "Fields":
        """Average frames as (row, frame, bin), each row by itself. `sifts` leaves out zingers."""
        xp = arrays.xp
        if not flats:
            return cls(None, None if darks is None else _mean_frame(arrays, darks, sifts, 0))
        gains = xp.concatenate([_mean_frame(arrays, group, sifts, 0) for group in flats], axis=1)
        dark = None
        if darks is not None:
            dark = _mean_frame(arrays, darks, sifts, _usual(arrays, gains[:, :1]))
            gains -= dark
        least = xp.maximum(_DEAD_SHARE * _usual(arrays, gains.reshape(len(gains), 1, -1)), 0)
        return cls(arrays.to_device(xp.where(gains > least, gains, np.float32(np.nan))), dark)

    def of_rows(self, rows: slice) -> "Fields":
        return Fields(*(None if part is None else part[rows] for part in self))

    def steady(self) -> "Fields":
        """Average the flats of all times into one."""
        if self.gains is None:
            return self
        return self._replace(gains=self.gains.mean(axis=1, keepdims=True))


def _usual(arrays: Arrays, frames: Vector) -> Vector:
    """Return the median of each row of each frame, as (row, frame, 1). NaN counts as 0."""
    return arrays.median(arrays.xp.nan_to_num(frames))[..., None]


def _mean_frame(arrays: Arrays, frames: Vector, sifts: bool, beam: Vector) -> Vector:
    """Average the finite values. When darks are averaged, `beam` is the level of the flats."""
    xp, frames = arrays.xp, frames.astype(np.float32)
    usable = xp.isfinite(frames) & (frames != _MARK)
    if sifts and frames.shape[1] > 1:
        usable &= ~_is_zinger(arrays, frames, beam)
    total = arrays.mean_view(xp.where(usable, frames, np.float32(0)))
    return (total / arrays.mean_view(usable.astype(np.float32)))[:, None]


def _is_zinger(arrays: Arrays, frames: Vector, beam: Vector) -> Vector:
    """Mark the pixels of flats or darks that are far brighter than in a typical one."""
    xp, some = arrays.xp, frames[:, :_FOR_A_MEDIAN]
    # The lower median, so that one of two frames may have a zinger.
    typical = arrays.sort(some.swapaxes(1, 2).copy())[:, None, :, (some.shape[1] - 1) // 2]
    # The beam may flicker from frame to frame.
    level = _usual(arrays, typical)
    excess = frames - xp.where(level > 0, _usual(arrays, frames) / level, np.float32(1)) * typical
    noise = _ZINGER_SIGMAS * _MAD_TO_SIGMA * _usual(arrays, xp.abs(excess))
    least = xp.maximum(noise, _LEAST_SHARE_OF_THE_BEAM * beam)
    return excess > xp.maximum(_LEAST_SHARE_OF_A_PIXEL * typical, least)


@np.errstate(all="ignore")
def transmission(block: Vector, fields: Fields) -> Vector:
    """Turn float32 counts into (raw - dark) / (flat - dark) in place, with NaN where dead.

    The fields have one flat for all views, or one for each.
    """
    if fields.dark is not None:
        block -= fields.dark
    if fields.gains is not None:
        block /= fields.gains
    return block
