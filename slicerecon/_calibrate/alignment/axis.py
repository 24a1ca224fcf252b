"""Where the rotation axis stands: its centre and roll, the middle row and the stage's offset."""

import math
from dataclasses import replace

import numpy as np

from ..._geometry import is_full_turn
from ..._preprocess.correction import CalibrationSample, Correction
from ..._preprocess.roll import Roll
from ..._projectors.filters import view_weights
from ..corrected import CorrectedScan, Sinograms, without_strong_stripes
from ..survey import Survey
from .centering import RotationAxis, find_axis
from .cones import decide_middle_row
from .rolling import refine_roll
from .stage_offset import decide_stage_offset, resampled_row

# Rows, from a cone's middle one. Only there do opposite rays agree.
_NEAR_THE_MIDDLE = (-2, -1, 0, 1, 2)
# Views that are all alike need be no more than make a full turn.
_A_TURN = tuple(np.linspace(0, 2 * np.pi, 32, endpoint=False).tolist())
# In bins over the detector's height. A cone's outer rows can feign a smaller lean than this.
_LEAST_LEAN = 0.75


def decide_axis(
    found: Survey,
    sample: CalibrationSample,
    scan: CorrectedScan,
    added: list[Correction],
    is_given: bool,
) -> RotationAxis | None:
    """Find the rotation axis, and set the sample's centres and a cone's middle row.

    The axis is sought even if the centre `is_given`, so that a wrong one can be warned of. A roll
    and a stage's offset are appended to `added`, the steps on frames so far.
    """
    is_cone, first_bin = sample.geometry.beam == "cone", found.frames.first_bin
    if is_given and not (sample.is_judged or sample.settings.roll or is_cone):
        return None

    def find(sinograms: Sinograms) -> RotationAxis:
        return find_axis(sinograms, sample.geometry.of_slice, sample.height, first_bin)

    def center() -> float:
        return float((sample.centers if is_given else axis.centers)[(sample.height - 1) // 2])

    of_means = _axis_of_turn_means(sample, first_bin) if is_cone else None
    axis, rows = of_means or find(sample.sinograms), list(sample.sinograms)
    if is_cone:
        leans = axis.sure and abs(axis.slope) * sample.height > _LEAST_LEAN
        if leans and sample.settings.roll is None and not is_given:
            # A cone has one centre, so its axis must be upright.
            sample.settings = replace(sample.settings, roll="auto")
    if sample.settings.roll == "auto":
        axis = refine_roll(axis, found.frames, scan.measurement, sample.geometry.of_slice)
        sample.axis_slope = axis.slope
    roll = Roll.decide(sample)
    added += [roll] if roll else []
    if is_cone and (cone := sample.geometry.cone):
        middle = decide_middle_row(sample, scan, added, center())
        sample.geometry = replace(sample.geometry, cone=replace(cone, middle_row=middle))
        rows = sorted(
            {int(np.clip(round(middle) + k, 0, sample.height - 1)) for k in _NEAR_THE_MIDDLE}
        )
        near = without_strong_stripes(scan.corrected_rows(added, rows, middle))
        sample.sinograms, rows = sample.sinograms | near, list(near)
        axis = _upright(nearer, roll, sample) if (nearer := find(near)).sure else axis
    facing = (found.source.data.shape[found.axes.index("detector")] - 1) / 2 - first_bin
    may_resample = not found.is_preprocessed and (is_given or axis.sure)
    if may_resample and (stage := decide_stage_offset(sample, center(), facing)):
        added.append(replace(stage, middle_row=sample.middle_row if is_cone else None))
        sample.sinograms = {row: resampled_row(stage, s) for row, s in sample.sinograms.items()}
        sample.geometry = stage.geometry_after(sample.geometry)
        if (again := find({row: sample.sinograms[row] for row in rows})).sure:
            axis = _upright(again, roll, sample) if is_cone else again
    if not is_given:
        sample.centers = axis.centers
    return axis


def _axis_of_turn_means(sample: CalibrationSample, first_bin: int) -> RotationAxis | None:
    """Find a sure axis from each row's mean over a full turn, which is symmetric at any height."""
    geometry = sample.geometry.of_slice
    if not is_full_turn(geometry.angles_rad):
        return None
    weights = view_weights(geometry.angles_rad, 2 * np.pi)
    means = {
        row: np.tile(weights @ sinogram / len(weights), (len(_A_TURN), 1))
        for row, sinogram in sample.sinograms.items()
    }
    axis = find_axis(means, replace(geometry, angles_rad=_A_TURN), sample.height, first_bin)
    return axis if axis.sure else None


def _upright(axis: RotationAxis, roll: Roll | None, sample: CalibrationSample) -> RotationAxis:
    """Convert an axis found in rolled frames, so that its centre counts as `--center` does."""
    middle, degrees = (sample.geometry.bins - 1) / 2, roll.degrees if roll else 0
    center = float(axis.centers[round(sample.middle_row) % sample.height])
    center += (center - middle) * (1 / math.cos(math.radians(degrees)) - 1)
    return axis._replace(centers=np.full(sample.height, center), slope=0.0)
