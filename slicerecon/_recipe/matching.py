"""Finding each view's shift, by matching it to the projection of a coarse reconstruction.

A band of rows is moved back by the shifts so far, reconstructed by FDK and projected. What is left
of each view is fitted by its slopes. The reconstruction takes up part of any shift, and most of a
slow drift, so the rounds are extrapolated (Anderson, J. ACM 12, 1965).
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.fft
import scipy.ndimage

from .._corrections.cupping import lacks_angles
from .._corrections.shifts import move_back
from .._geometry import widest_diagonal
from .._projectors.cone.fdk import RampFilter, fdk, restore
from .._projectors.cone.geometry import ConeGeometry
from .._projectors.cone.projector import ConeProjector, filler

# The first grid has at most so many bins, and reaches shifts of about three of them.
_FIRST_BINS = 64
# On the coarsest grid, on those between, and on the finest.
_MOST_ROUNDS = (24, 8, 6)
# So many rounds are extrapolated from, once their steps are below this many pixels.
_MEMORY, _LINEAR = 5, 0.15
# Of the grid, for an object that is wider than the detector.
_WIDENING = 1.5
# Where angles are missing, FDK's image gives the views back only after so many passes over what it
# leaves. The coarsest grid takes the first number, and the others the second.
_PASSES = (24, 3)
# Where rays are missing, a drift that is smooth over this angle is nearly another still object.
# So much of it is taken back in each round, which keeps the model's own errors from growing.
_SLOW, _LEAK = np.radians(5), 0.3
# In the grid's own bins and rows: the blur of the views, and the change at which rounds end.
_BLUR, _SETTLED = 1.0, 0.004
# Two estimates, from alternate blocks of so many pixels, show how large their error is.
_BLOCK = 8


@dataclass(frozen=True)
class RowBand:
    """Neighbouring rows of every view, as (view, row, bin), with their geometry."""

    values: np.ndarray
    cone: ConeGeometry
    is_truncated: bool

    def halved(self) -> "RowBand":
        """Average pairs of bins. Rows are few, and stay as they are."""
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


def find_shifts(band: RowBand) -> tuple[np.ndarray, np.ndarray] | None:
    """Find the views' shifts by projection matching, from coarse grids to fine.

    Returns them and a sample of their error, as (view, across or along) in the band's pixels. A
    move of the whole object is no part of them. A wrong centre is. None if they do not settle.
    """
    bands = [band]
    while bands[0].cone.fan.bins > 1.5 * _FIRST_BINS:
        bands.insert(0, bands[0].halved())
    shifts = np.zeros((band.cone.fan.views, 2))
    for level, one in enumerate(bands):
        most = _MOST_ROUNDS[0 if level == 0 else 2 if one is band else 1]
        shifts, errors, step = _iterate(_Matcher(one, level == 0), shifts * [2, 1], most)
    shifts = without_moves(
        shifts, np.array(band.cone.fan.angles_rad), not lacks_angles(band.cone.fan)
    )
    return (shifts, errors) if step < _LINEAR else None


def without_moves(shifts: np.ndarray, angles: np.ndarray, keeps_mean: bool = True) -> np.ndarray:
    """Subtract from the shifts what a translation of the whole object would give.

    Short of a full turn, part of a shift that all views share looks like a move too.
    """
    terms = np.column_stack(
        [np.cos(angles), np.sin(angles), np.full(len(angles), float(keeps_mean))]
    )
    move = terms[:, :2] @ np.linalg.lstsq(terms, shifts[:, 0], rcond=1e-3)[0][:2]
    return np.column_stack([shifts[:, 0] - move, shifts[:, 1] - shifts[:, 1].mean()])


def wiener_filtered(shifts: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Apply a Wiener filter along the views, so that a steady stage is not given a jitter."""
    terms = scipy.fft.dct(shifts, axis=0, norm="ortho")
    noise, width = np.mean(errors**2, axis=0), max(len(shifts) // 12, 8)
    around = scipy.ndimage.uniform_filter1d(terms**2, width, axis=0)
    # A drift has a few strong terms, which stand out by themselves.
    power = np.maximum(around - noise, terms**2 - 8 * noise)
    power *= power > noise
    return np.asarray(scipy.fft.idct(terms * power / (power + noise + 1e-30), axis=0, norm="ortho"))


class _Matcher:
    """One round of projection matching on one grid."""

    def __init__(self, band: RowBand, is_first: bool) -> None:
        cone, (_, rows, bins) = band.cone, band.values.shape
        self.band, self.angles = band, np.array(cone.fan.angles_rad)
        self._values = scipy.ndimage.gaussian_filter(band.values, (0, _BLUR, _BLUR), mode="nearest")
        has_gap = lacks_angles(cone.fan) and not band.is_truncated
        self._passes = _PASSES[not is_first] if has_gap else 1
        # Otherwise the model lacks smooth shadows, and only detail is matched.
        self.sees_drift = not band.is_truncated and (is_first or not has_gap)
        if band.is_truncated:
            width = int(min(_WIDENING * cone.fan.shape[0], widest_diagonal(cone.fan) / 2))
            cone = replace(cone, fan=replace(cone.fan, shape=(width, width)), radius=width / 2)
        self._cone = cone
        self._projector, self._ramp = ConeProjector(cone), RampFilter(cone, band.is_truncated)
        self._slant = cone.slant(range(rows))
        self._halves = (np.arange(rows)[:, None] // _BLOCK + np.arange(bins) // _BLOCK) % 2 == 0

    def corrections(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the update to the shifts, and half the difference of two such estimates."""
        aligned = np.empty_like(self._values)
        for frame, moved, (across, along) in zip(self._values, aligned, shifts, strict=True):
            move_back(frame, across, along, 0, moved)
        model = self._model(aligned)
        found = np.array(
            [
                self._fit(seen, made, shift)
                for seen, made, shift in zip(aligned, model, shifts, strict=True)
            ]
        )
        return found[:, 0], found[:, 1]

    def _model(self, aligned: np.ndarray) -> np.ndarray:
        """Reconstruct the aligned views by FDK, and project the result."""
        cone, volume, model = self._cone, np.zeros(1, np.float32), np.zeros(1, np.float32)
        rows = range(cone.rows)
        for _ in range(self._passes):
            more = fdk(self._projector, self._ramp, (aligned - model).transpose(1, 0, 2), 0, rows)
            if self._passes > 1:
                # At the full gain, passes would swing to and fro.
                restore(cone, more, 0.35)
            volume = np.maximum(volume + more, 0)
            model = self._projector.forward(filler(volume), rows).transpose(0, 2, 1) * self._slant
        return model

    def _fit(self, seen: np.ndarray, made: np.ndarray, shift: np.ndarray) -> np.ndarray:
        rows, bins = seen.shape
        along = np.gradient(made, axis=0) if rows > 2 else np.zeros_like(made)
        parts = np.array([np.gradient(made, axis=1), along, made - seen])
        if not self.sees_drift:
            parts -= scipy.ndimage.uniform_filter1d(parts, bins // 8 | 1, axis=2, mode="nearest")
        inside = np.outer(
            _edge_weights(rows, shift[1], 2),
            _edge_weights(bins, shift[0], 2 + bins // 16 * self.band.is_truncated),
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


def _edge_weights(count: int, shift: float, margin: int) -> np.ndarray:
    """Weigh pixels from 0, where a view was moved in from beyond its edge, to 1 further in."""
    if count < 4 * margin:
        return np.ones(count, np.float32)
    places = np.arange(count)
    inside = np.minimum(places + min(shift, 0), count - 1 - places - max(shift, 0))
    return np.clip(inside / margin - 0.5, 0, 1).astype(np.float32)


def _iterate(
    matcher: _Matcher, shifts: np.ndarray, most: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Iterate with Anderson acceleration. Returns the shifts, their error and the last step."""
    start, order = shifts, np.argsort(matcher.angles)
    tried, steps = list[np.ndarray](), list[np.ndarray]()
    limits = np.array(matcher.band.values.shape[:0:-1]) / 3
    for _ in range(most):
        step, errors = matcher.corrections(shifts)
        if not matcher.sees_drift:
            width = min(_SLOW / (np.ptp(matcher.angles) + 1e-9), 1) * len(order)
            drift = scipy.ndimage.gaussian_filter1d((shifts - start)[order], width, 0)
            # What all views share is the centre.
            step[order] -= _LEAK * (drift - drift.mean(axis=0))
        step = without_moves(np.clip(step, -2, 2), matcher.angles, keeps_mean=False)
        if np.sqrt(np.mean(step**2)) > _LINEAR:
            tried, steps = [], []
        tried, steps = [*tried, shifts.ravel()][-_MEMORY:], [*steps, step.ravel()][-_MEMORY:]
        moves, changes = np.diff(tried, axis=0).T, np.diff(steps, axis=0).T
        mix = np.linalg.lstsq(changes, steps[-1], rcond=1e-2)[0]
        change = step - ((moves + changes) @ mix).reshape(-1, 2)
        shifts = np.clip(shifts + change, -limits, limits)
        if np.sqrt(np.mean(change**2)) < _SETTLED:
            break
    return shifts, errors, float(np.sqrt(np.mean(step**2)))
