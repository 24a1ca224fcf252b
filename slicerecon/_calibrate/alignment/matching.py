"""Finding each view's shift, by matching it to the projection of a coarse reconstruction.

A band of rows is moved back by the shifts so far, reconstructed by FDK and projected. What is left
of each view is fitted by its slopes. The reconstruction takes up part of any shift, and most of a
slow drift, so the rounds are extrapolated (Anderson, J. ACM 12, 1965).

The counts and gains are empirical. `make bench ONLY=shifts` measures the error and time they give.
"""

from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
import scipy.fft
import scipy.ndimage

from ..._common.cores import on_all_cores
from ..._geometry import coarser, in_wider_bins, widest_diagonal
from ..._preprocess.cupping import lacks_angles
from ..._preprocess.resampling import shifted
from ..._projectors.arrays import HOST, even_runs
from ..._projectors.cone.fdk import RampFilter, restore
from ..._projectors.cone.geometry import ConeGeometry
from ..._projectors.cone.projector import ConeProjector, filler
from ..._projectors.pair import Vector

# Bins are halved until they are at most so many. That grid reaches shifts of about three of them.
_MOST_COARSE_BINS = 96
# On the coarsest grid, on those between, and on the finest. Each starts from the last one's shifts,
# so the dearer grids need fewer.
_MOST_ROUNDS = (24, 8, 6)
# So many rounds are extrapolated from, once their steps are below this many pixels.
_ANDERSON_DEPTH, _LINEAR_STEP = 5, 0.15
# Rounds that nearly repeat each other would be extrapolated wildly, so singular values below this
# share of the largest are dropped.
_ANDERSON_CUTOFF = 1e-2
# The same for the fit of a translation, whose terms are nearly dependent over a narrow span.
_TRANSLATION_CUTOFF = 1e-3
# An object that is wider than the detector gets a grid so many times as wide.
_WIDENING = 1.5
# Where angles are missing, FDK's image gives the views back only after so many passes over what it
# leaves. The coarsest grid takes the first number, and the others the second.
_PASSES = (24, 3)
# At the full gain, those passes would swing to and fro.
_PASS_GAIN = 0.35
# Where rays are missing, a drift that is smooth over this angle is nearly another still object.
# So much of it is taken back in each round, which keeps the model's own errors from growing.
_DRIFT_ANGLE, _LEAK = np.radians(5), 0.3
# Only detail is then matched: what is left of a view after a mean over an eighth of its width.
_PARTS_FOR_DETAIL = 8
# In the grid's own bins and rows: the blur of the views, and the change at which rounds end.
_BLUR, _SETTLED = 1.0, 0.004
# Slopes describe a view only within about two blurs, so no step is longer.
_LONGEST_STEP = 2
# No view is moved by more than a third of the band, so that most of it is still compared.
_PARTS_FOR_A_SHIFT = 3
# The blur is inexact within so many pixels of an edge. A truncated object's model is poor further
# in, by a sixteenth of the detector.
_EDGE_MARGIN, _PARTS_FOR_AN_EDGE = 2, 16
# Tikhonov damping, as a share of the trace of the normal equations. With it, an object that is the
# same in every row leaves the shift along the axis as it is.
_DAMPING = 1e-3
# Two estimates, from alternate blocks of so many pixels, show how large their error is. Blocks are
# much wider than the blur, so that the two have nearly independent noise.
_BLOCK = 8
# The Wiener filter's spectrum is a mean over a twelfth of the terms, and over at least 8.
_PARTS_OF_A_SPECTRUM, _FEWEST_TERMS = 12, 8
# A drift has a few strong terms. One passes by itself from 3 sigma, which is 1 + 8 times the noise.
_LONE_TERM = 8
# A core projects so many views at a time. Their sum does not depend on the number of cores.
_VIEWS_A_PART = 128


@dataclass(frozen=True)
class RowBand:
    """Neighbouring rows of every view, as (view, row, bin), with their geometry."""

    values: np.ndarray
    cone: ConeGeometry
    is_truncated: bool

    def halved(self) -> "RowBand":
        """Average pairs of bins. Rows are few, and stay as they are."""
        cone = self.cone
        coarse = ConeGeometry.of(coarser(cone.fan, 2), cone.rows, cone.middle_row, cone.aspect / 2)
        return replace(self, values=in_wider_bins(self.values, 2), cone=coarse)


def find_shifts(band: RowBand) -> tuple[np.ndarray, np.ndarray] | None:
    """Find the views' shifts by projection matching, from coarse grids to fine.

    Returns them and a sample of their error, as (view, across or along) in the band's pixels. They
    include a wrong centre, but no translation of the whole object. None if they do not settle.
    """
    bands = [band]
    while bands[0].cone.fan.bins > _MOST_COARSE_BINS:
        bands.insert(0, bands[0].halved())
    shifts = np.zeros((band.cone.fan.views, 2))
    for level, one in enumerate(bands):
        most = _MOST_ROUNDS[0 if level == 0 else 2 if one is band else 1]
        shifts, errors, step = _iterate(_Matcher(one, level == 0), shifts * [2, 1], most)
    shifts = without_moves(
        shifts, np.array(band.cone.fan.angles_rad), not lacks_angles(band.cone.fan)
    )
    return (shifts, errors) if step < _LINEAR_STEP else None


def without_moves(shifts: np.ndarray, angles: np.ndarray, keeps_mean: bool = True) -> np.ndarray:
    """Subtract from the shifts what a translation of the whole object would give.

    Short of a full turn, part of a shift that all views share looks like a move too.
    """
    terms = np.column_stack(
        [np.cos(angles), np.sin(angles), np.full(len(angles), float(keeps_mean))]
    )
    move = terms[:, :2] @ np.linalg.lstsq(terms, shifts[:, 0], rcond=_TRANSLATION_CUTOFF)[0][:2]
    return np.column_stack([shifts[:, 0] - move, shifts[:, 1] - shifts[:, 1].mean()])


def wiener_filtered(shifts: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """Apply a Wiener filter along the views, so that a steady stage is not given a jitter."""
    terms = scipy.fft.dct(shifts, axis=0, norm="ortho")
    noise, width = (
        np.mean(errors**2, axis=0),
        max(len(shifts) // _PARTS_OF_A_SPECTRUM, _FEWEST_TERMS),
    )
    around = scipy.ndimage.uniform_filter1d(terms**2, width, axis=0)
    power = np.maximum(around - noise, terms**2 - _LONE_TERM * noise)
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
        self._ramp, angles = RampFilter(cone, band.is_truncated), cone.fan.angles_rad
        self._parts = [
            (
                slice(*run),
                ConeProjector(replace(cone, fan=replace(cone.fan, angles_rad=angles[slice(*run)]))),
            )
            for run in even_runs(cone.fan.views, -(-cone.fan.views // _VIEWS_A_PART))
        ]
        self._slant = cone.slant(range(rows))
        self._halves = (np.arange(rows)[:, None] // _BLOCK + np.arange(bins) // _BLOCK) % 2 == 0

    def corrections(self, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the update to the shifts, and half the difference of two such estimates."""
        block, (across, along) = self._values.swapaxes(0, 1), shifts.T
        block = shifted(HOST, block, along, 0, range(len(block)))
        block = shifted(HOST, block, across, 2, range(block.shape[2]))
        aligned = np.array(block.swapaxes(0, 1), order="C")
        model = self._model(aligned)
        found = np.array(
            [
                self._fit(measured, modelled, shift)
                for measured, modelled, shift in zip(aligned, model, shifts, strict=True)
            ]
        )
        return found[:, 0], found[:, 1]

    def _model(self, aligned: np.ndarray) -> np.ndarray:
        """Reconstruct the aligned views by FDK, and project the result."""
        cone, volume, model = self._cone, np.zeros(1, np.float32), np.zeros(1, np.float32)
        for _ in range(self._passes):
            filtered = self._ramp.of_block((aligned - model).transpose(1, 0, 2), 0)
            more = reduce(np.add, on_all_cores(partial(self._back, filtered), self._parts))
            if self._passes > 1:
                restore(HOST, cone, more.transpose(2, 0, 1), _PASS_GAIN)
            volume = np.maximum(volume + more, 0)
            views = np.concatenate(on_all_cores(partial(self._forward, volume), self._parts))
            model = views.transpose(0, 2, 1) * self._slant
        return model

    def _back(self, filtered: np.ndarray, part: tuple[slice, ConeProjector]) -> Vector:
        (views, projector), ramp = part, self._ramp
        return projector.back(
            filler(filtered[views]), ramp.bins, ramp.center, range(self._cone.rows)
        )

    def _forward(self, volume: np.ndarray, part: tuple[slice, ConeProjector]) -> Vector:
        return part[1].forward(filler(volume), range(self._cone.rows))

    def _fit(self, measured: np.ndarray, modelled: np.ndarray, shift: np.ndarray) -> np.ndarray:
        """Fit one view's residual by the model's gradients. Returns the update and its error."""
        rows, bins = measured.shape
        along = np.gradient(modelled, axis=0) if rows > 2 else np.zeros_like(modelled)
        parts = np.array([np.gradient(modelled, axis=1), along, modelled - measured])
        if not self.sees_drift:
            parts -= scipy.ndimage.uniform_filter1d(
                parts, bins // _PARTS_FOR_DETAIL | 1, axis=2, mode="nearest"
            )
        margin = _EDGE_MARGIN + bins // _PARTS_FOR_AN_EDGE * self.band.is_truncated
        inside = np.outer(
            _edge_weights(rows, shift[1], _EDGE_MARGIN),
            _edge_weights(bins, shift[0], margin),
        )
        sums = []
        for half in (self._halves, ~self._halves):
            flat = (parts * (inside * half)).reshape(3, -1)
            sums.append((flat @ flat.T).astype(float))
        normal = (sums[0] + sums[1])[:2, :2]
        inverse = np.linalg.inv(normal + (_DAMPING * normal.trace() + 1e-30) * np.eye(2))
        found = inverse @ (sums[0] + sums[1])[:2, 2]
        left = [half[:2, 2] - half[:2, :2] @ found for half in sums]
        return np.array([found, inverse @ (left[0] - left[1])])


def _edge_weights(count: int, shift: float, margin: int) -> np.ndarray:
    """Weigh pixels from 0, where a view was moved in from beyond its edge, to 1 further in."""
    # The two margins may take no more than half.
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
    limits = np.array(matcher.band.values.shape[:0:-1]) / _PARTS_FOR_A_SHIFT
    for _ in range(most):
        step, errors = matcher.corrections(shifts)
        if not matcher.sees_drift:
            width = min(_DRIFT_ANGLE / (np.ptp(matcher.angles) + 1e-9), 1) * len(order)
            drift = scipy.ndimage.gaussian_filter1d((shifts - start)[order], width, 0)
            # What all views share is the centre.
            step[order] -= _LEAK * (drift - drift.mean(axis=0))
        step = without_moves(
            np.clip(step, -_LONGEST_STEP, _LONGEST_STEP), matcher.angles, keeps_mean=False
        )
        if np.sqrt(np.mean(step**2)) > _LINEAR_STEP:
            tried, steps = [], []
        tried, steps = (
            [*tried, shifts.ravel()][-_ANDERSON_DEPTH:],
            [*steps, step.ravel()][-_ANDERSON_DEPTH:],
        )
        moves, changes = np.diff(tried, axis=0).T, np.diff(steps, axis=0).T
        mix = np.linalg.lstsq(changes, steps[-1], rcond=_ANDERSON_CUTOFF)[0]
        change = step - ((moves + changes) @ mix).reshape(-1, 2)
        shifts = np.clip(shifts + change, -limits, limits)
        if np.sqrt(np.mean(change**2)) < _SETTLED:
            break
    return shifts, errors, float(np.sqrt(np.mean(step**2)))
