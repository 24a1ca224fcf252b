"""Finding each view's shift, by matching it to the projection of a coarse reconstruction.

A band of rows is moved back by the shifts so far, reconstructed by FDK and projected. What is left
of each view is fitted by its slopes. The reconstruction takes up part of any shift, and most of a
slow drift, so the rounds are extrapolated (Anderson, J. ACM 12, 1965).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
import scipy.ndimage

from .._corrections.shifts import move_back
from .._projectors.cone.fdk import RampFilter, fdk
from .._projectors.cone.geometry import ConeGeometry
from .._projectors.cone.projector import ConeProjector, filler

# The first grid has at most so many bins, and reaches shifts of about three of them.
_FIRST_BINS = 64
# On the coarsest grid, on those between, and on the finest.
_MOST_ROUNDS = (12, 8, 6)
_MEMORY = 5
# In the grid's own bins and rows: the blur of the views, and the change at which rounds end.
_BLUR, _SETTLED = 1.0, 0.004
# Two estimates, from alternate blocks of so many pixels, show how large their error is.
_BLOCK = 8


@dataclass(frozen=True)
class Band:
    """Neighbouring rows of every view, as (view, row, bin)."""

    values: np.ndarray
    cone: ConeGeometry
    is_truncated: bool

    def halved(self) -> "Band":
        """With half as many bins. Rows are few, and stay."""
        fan, bins = self.cone.fan, self.cone.fan.bins // 2
        coarse = replace(
            fan,
            bins=bins,
            center=(fan.center - 0.5) / 2,
            bin_size=2 * fan.bin_size,
            pixel_size=2 * fan.pixel_size,
            shape=(bins, bins),
        )
        cone = ConeGeometry.of(coarse, self.cone.rows, self.cone.middle_row, self.cone.aspect / 2)
        values = (self.values[..., : 2 * bins : 2] + self.values[..., 1 : 2 * bins : 2]) / 2
        return replace(self, values=values, cone=cone)


def find_shifts(band: Band) -> tuple[np.ndarray, np.ndarray]:
    """As (view, across or along), in the band's pixels: the shifts, and a sample of their error.

    A move of the whole object is no part of them. A wrong centre is.
    """
    bands = [band]
    while bands[0].cone.fan.bins > 1.5 * _FIRST_BINS:
        bands.insert(0, bands[0].halved())
    shifts = np.zeros((band.cone.fan.views, 2))
    for level, one in enumerate(bands):
        most = _MOST_ROUNDS[0 if level == 0 else 2 if one is band else 1]
        shifts, errors = _settled(_Matcher(one), shifts * [2, 1], most)
    return shifts, errors


def without_moves(shifts: np.ndarray, angles: np.ndarray) -> np.ndarray:
    """Less what a move of the whole object, within its slices or along the axis, would give."""
    terms = np.column_stack([np.cos(angles), np.sin(angles), np.ones(len(angles))])
    move = terms[:, :2] @ np.linalg.lstsq(terms, shifts[:, 0], rcond=1e-3)[0][:2]
    return np.column_stack([shifts[:, 0] - move, shifts[:, 1] - shifts[:, 1].mean()])


def without_noise(shifts: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Wiener's filter along the views, so that a steady stage is not given a jitter."""
    terms = scipy.fft.dct(shifts, axis=0, norm="ortho")
    noise, width = np.mean(errors**2, axis=0), max(len(shifts) // 12, 8)
    around = scipy.ndimage.uniform_filter1d(terms**2, width, axis=0)
    # A drift has a few strong terms, which stand out by themselves.
    power = np.maximum(around - noise, terms**2 - 8 * noise)
    power *= power > noise
    return np.asarray(scipy.fft.idct(terms * power / (power + noise + 1e-30), axis=0, norm="ortho"))


class _Matcher:
    def __init__(self, band: Band) -> None:
        cone, (_, rows, bins) = band.cone, band.values.shape
        self.band, self.angles = band, np.array(cone.fan.angles_rad)
        self._values = scipy.ndimage.gaussian_filter(band.values, (0, _BLUR, _BLUR), mode="nearest")
        self._projector, self._ramp = ConeProjector(cone), RampFilter(cone, band.is_truncated)
        self._slant = cone.slant(range(rows))
        self._halves = (np.arange(rows)[:, None] // _BLOCK + np.arange(bins) // _BLOCK) % 2 == 0

    def corrections(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What is to be added to the shifts, and half the difference of two such estimates."""
        aligned, rows = np.empty_like(self._values), range(self.band.cone.rows)
        for frame, moved, (across, along) in zip(self._values, aligned, shifts, strict=True):
            move_back(frame, across, along, 0, moved)
        volume = fdk(self._projector, self._ramp, aligned.transpose(1, 0, 2), 0, rows)
        if not self.band.is_truncated:
            np.maximum(volume, 0, out=volume)
        model = self._projector.forward(filler(volume), rows)
        found = np.array(
            [
                self._fit(seen, np.ascontiguousarray(made.T) * self._slant, shift)
                for seen, made, shift in zip(aligned, model, shifts, strict=True)
            ]
        )
        return found[:, 0], found[:, 1]

    def _fit(self, seen: np.ndarray, made: np.ndarray, shift: np.ndarray) -> np.ndarray:
        rows, bins = seen.shape
        along = np.gradient(made, axis=0) if rows > 2 else np.zeros_like(made)
        parts = np.array([np.gradient(made, axis=1), along, made - seen])
        if self.band.is_truncated:
            # What lies outside the field adds smooth shadows that the model lacks.
            parts -= scipy.ndimage.uniform_filter1d(parts, bins // 8 | 1, axis=2, mode="nearest")
        inside = np.outer(
            _trust(rows, shift[1], 2),
            _trust(bins, shift[0], 2 + bins // 16 * self.band.is_truncated),
        )
        sums = []
        for half in (self._halves, ~self._halves):
            flat = (parts * (inside * half)).reshape(3, -1)
            sums.append((flat @ flat.T).astype(float))
        normal = (sums[0] + sums[1])[:2, :2]
        # An object that is the same in every row leaves the shift along the axis as it is.
        inverse = np.linalg.inv(normal + (1e-3 * normal.trace() + 1e-30) * np.eye(2))
        found = inverse @ (sums[0] + sums[1])[:2, 2]
        left = [half[:2, 2] - half[:2, :2] @ found for half in sums]
        return np.array([found, inverse @ (left[0] - left[1])])


def _trust(count: int, shift: float, margin: int) -> np.ndarray:
    """From 0 where a view has been moved in from beyond its edge, to 1 a little further in."""
    if count < 4 * margin:
        return np.ones(count, np.float32)
    places = np.arange(count)
    inside = np.minimum(places + min(shift, 0), count - 1 - places - max(shift, 0))
    return np.clip(inside / margin - 0.5, 0, 1).astype(np.float32)


def _settled(matcher: _Matcher, shifts: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    tried, steps = list[np.ndarray](), list[np.ndarray]()
    limits = np.array(matcher.band.values.shape[:0:-1]) / 3
    for _ in range(most):
        step, errors = matcher.corrections(shifts)
        step = without_moves(np.clip(step, -2, 2), matcher.angles)
        tried, steps = [*tried, shifts.ravel()][-_MEMORY:], [*steps, step.ravel()][-_MEMORY:]
        moves, changes = np.diff(tried, axis=0).T, np.diff(steps, axis=0).T
        mix = np.linalg.lstsq(changes, steps[-1], rcond=1e-2)[0]
        change = step - ((moves + changes) @ mix).reshape(-1, 2)
        shifts = np.clip(shifts + change, -limits, limits)
        if np.sqrt(np.mean(change**2)) < _SETTLED:
            break
    return shifts, errors
