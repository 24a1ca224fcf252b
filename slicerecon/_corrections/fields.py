"""Flat and dark fields: their means, and the line integrals that they make of counts."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

# A zinger in a field is this many standard deviations above the other frames, and this share of
# the beam.
_DEVIATIONS, _LEAST_SHARE = 8, 0.1


class Fields(NamedTuple):
    """The mean flat and dark fields of some detector rows."""

    # As (row, time, bin), with a mean flat for each time at which flats were taken.
    flats: np.ndarray | None = None
    # As (row, bin).
    dark: np.ndarray | None = None

    def of_rows(self, rows: int | slice) -> "Fields":
        return Fields(*(None if part is None else part[rows] for part in self))

    def steady(self) -> "Fields":
        """Average the flats of all times into one."""
        if self.flats is None:
            return self
        return self._replace(flats=self.flats.mean(axis=1, keepdims=True))


def mean_frame(
    frames: Iterable[np.ndarray], some: np.ndarray | None, beam: float = 0
) -> np.ndarray:
    """Average frames, without values that are not finite or zingers that `some` frames reveal.

    `beam` is the level of the flats, where these are darks.
    """
    typical = None if some is None or len(some) < 2 else np.sort(some, axis=0)[(len(some) - 1) // 2]
    total, count = np.zeros(()), np.zeros((), np.float32)
    for frame in frames:
        usable = np.isfinite(frame)
        if typical is not None:
            usable &= ~_is_zinger(frame.astype(np.float32), typical.astype(np.float32), beam)
        total, count = total + np.where(usable, frame, 0), count + usable
    with np.errstate(invalid="ignore"):
        return np.asarray(total / count, np.float32)


def _is_zinger(frame: np.ndarray, typical: np.ndarray, beam: float) -> np.ndarray:
    step = frame.size // 20_000 | 1
    ones, others = (np.nan_to_num(values.reshape(-1)[::step]) for values in (frame, typical))
    # The beam may flicker from frame to frame.
    gain = np.float32(np.median(ones) / np.median(others) if np.median(others) > 0 else 1)
    deviation = 1.5 * np.median(np.abs(ones - gain * others))
    least = np.maximum(
        _LEAST_SHARE * typical, max(_DEVIATIONS * deviation, 0.2 * _LEAST_SHARE * beam)
    )
    with np.errstate(invalid="ignore"):
        return np.asarray(frame - gain * typical > least)


def open_beam(fields: Fields) -> np.ndarray | None:
    """Return one row's counts with no object in the beam."""
    if fields.flats is None:
        return None
    return np.asarray(fields.flats.mean(axis=0) - (0 if fields.dark is None else fields.dark))


def transmission(raw: np.ndarray, fields: Fields, weights: np.ndarray | None) -> np.ndarray:
    """Compute (raw - dark) / (flat - dark) for one row, with NaN where a pixel is dead."""
    dark = np.float32(0) if fields.dark is None else fields.dark
    with np.errstate(all="ignore"):
        ratio = np.subtract(raw, dark, dtype=np.float32)
        if fields.flats is not None:
            gain = fields.flats - dark
            typical = np.median(gain[np.isfinite(gain)]) if np.isfinite(gain).any() else np.inf
            gain = np.where(gain > max(0.01 * typical, 0), gain, np.float32(np.nan))
            ratio /= gain if weights is None else np.einsum("vt,tb->vb", weights, gain)
    return ratio
