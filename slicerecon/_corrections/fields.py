"""Flat and dark fields: their means, and the line integrals that they make of counts."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

# A zinger in a field is this many standard deviations above the other frames. Noise is measured
# over the whole frame, so this leaves room for brighter parts that have more.
_ZINGER_SIGMAS = 8
# It also adds these shares of its pixel's usual value, and of the beam, which matters in a dark.
# Less may be a change in the beam's shape, and does little harm to the mean of several frames.
_LEAST_SHARE_OF_A_PIXEL, _LEAST_SHARE_OF_THE_BEAM = 0.1, 0.02
# A normal variable's deviation is about this multiple of its median absolute value.
_MAD_TO_SIGMA = 1.5
# The median of so many pixels gives a frame's noise to 1%.
_SAMPLED_PIXELS = 20_000
# A pixel is dead if the flat field gives it less than this share of the row's usual counts.
# Dividing by so little would give mostly noise.
_DEAD_SHARE = 0.01


class Fields(NamedTuple):
    """The mean flat and dark fields of some detector rows."""

    # As (row, time, bin), with a mean flat for each time at which flats were taken.
    flats: np.ndarray | None = None
    # As (row, bin).
    dark: np.ndarray | None = None

    def of_rows(self, rows: int | slice) -> "Fields":
        """Select some rows. A single row loses that axis."""
        return Fields(*(None if part is None else part[rows] for part in self))

    def steady(self) -> "Fields":
        """Average the flats of all times into one."""
        if self.flats is None:
            return self
        return self._replace(flats=self.flats.mean(axis=1, keepdims=True))


def mean_frame(
    frames: Iterable[np.ndarray], reference: np.ndarray | None, beam: float = 0
) -> np.ndarray:
    """Average frames, leaving out zingers and values that are not finite.

    Zingers are told by the median of a few `reference` frames, and are kept if there are none.
    When darks are averaged, `beam` is the level of the flats.
    """
    typical = None
    if reference is not None and len(reference) > 1:
        # The lower median, so that one of two frames may have a zinger.
        typical = np.sort(reference, axis=0)[(len(reference) - 1) // 2]
    total, count = np.zeros(()), np.zeros((), np.float32)
    for frame in frames:
        usable = np.isfinite(frame)
        if typical is not None:
            usable &= ~_is_zinger(frame.astype(np.float32), typical.astype(np.float32), beam)
        total, count = total + np.where(usable, frame, 0), count + usable
    with np.errstate(invalid="ignore"):
        return np.asarray(total / count, np.float32)


def _is_zinger(frame: np.ndarray, typical: np.ndarray, beam: float) -> np.ndarray:
    """Mark the pixels of a flat or dark frame that are far brighter than in the `typical` one."""
    # An odd step does not keep to a few columns of a detector whose width is a power of two.
    step = frame.size // _SAMPLED_PIXELS | 1
    own, usual = (np.nan_to_num(values.reshape(-1)[::step]) for values in (frame, typical))
    # The beam may flicker from frame to frame.
    gain = np.float32(np.median(own) / np.median(usual) if np.median(usual) > 0 else 1)
    deviation = _MAD_TO_SIGMA * np.median(np.abs(own - gain * usual))
    least = np.maximum(
        _LEAST_SHARE_OF_A_PIXEL * typical,
        max(_ZINGER_SIGMAS * deviation, _LEAST_SHARE_OF_THE_BEAM * beam),
    )
    with np.errstate(invalid="ignore"):
        return np.asarray(frame - gain * typical > least)


def open_beam(fields: Fields) -> np.ndarray | None:
    """Return one row's counts with no object in the beam."""
    if fields.flats is None:
        return None
    return np.asarray(fields.flats.mean(axis=0) - (0 if fields.dark is None else fields.dark))


def transmission(raw: np.ndarray, fields: Fields, weights: np.ndarray | None) -> np.ndarray:
    """Compute (raw - dark) / (flat - dark) for one row, with NaN where a pixel is dead.

    `weights`, as (view, time), mix the flats of several times.
    """
    dark = np.float32(0) if fields.dark is None else fields.dark
    with np.errstate(all="ignore"):
        ratio = np.subtract(raw, dark, dtype=np.float32)
        if fields.flats is not None:
            gain = fields.flats - dark
            typical = np.median(gain[np.isfinite(gain)]) if np.isfinite(gain).any() else np.inf
            gain = np.where(gain > max(_DEAD_SHARE * typical, 0), gain, np.float32(np.nan))
            ratio /= gain if weights is None else np.einsum("vt,tb->vb", weights, gain)
    return ratio
