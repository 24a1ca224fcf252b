"""What a cone beam adds to a recipe: its middle row, and the line on its angle and coverage."""

import math
from dataclasses import replace

import numpy as np

from ..._common.listener import Journal
from ..._common.text import plural, spans_text
from ..._errors import SliceReconError
from ..._geometry import convergence, field_radius
from ..._preprocess.chain import Corrections
from ..._preprocess.correction import CalibrationSample
from ..._preprocess.roll import Roll
from ..._projectors.cone.fans import usual_attenuation
from ..._solvers.truncation import is_truncated
from ..corrected import MOST_BYTES, CorrectedScan
from ..recipe import ConeBeam, Recipe
from .middle_row import find_middle_row, opposed_views

# In slices, at the rim of the field. A middle row that misplaces detail by less is good enough.
_HARMLESS = 0.15
# In standard errors: how far the row that is found must be from a guess to replace it, and how far
# from a scanner's calibration, which is given up only for clearer evidence.
_ERRORS_FROM_A_GUESS, _ERRORS_FROM_THE_FILE = 2, 4


def check_middle_row(row: float, height: int) -> None:
    """Refuse a middle row that is off the detector."""
    if not -0.5 <= row <= height - 0.5:
        raise SliceReconError(
            f"the middle row, {row:g}, is off the detector; --middle-row is a row from 0 to "
            f"{height - 1}, not an offset from the middle"
        )


def decide_middle_row(
    sample: CalibrationSample, scan: CorrectedScan, on_frames: Corrections, center: float
) -> float:
    """Decide the row that the source faces, counted after these steps and before binning."""
    geometry, height = replace(sample.geometry.of_slice, center=center), sample.height
    cone, is_told = sample.geometry.cone, sample.settings.middle_row is not None
    assert cone is not None
    check_middle_row(sample.middle_row, height)
    row = sample.middle_row
    how = "from --middle-row" if is_told else "as the file has it"
    if cone.middle_row is None:
        how = "the detector's middle, as the data shows no other; give --middle-row if it is known"
    said = row
    for roll in (step for step in on_frames if isinstance(step, Roll)):
        row = roll.row_after(row, center, (height, geometry.bins))
    # A middle row that is off by one misplaces detail at the rim of the field by so many slices.
    sensitivity = field_radius(geometry) * convergence(geometry)
    if not is_told and sample.sinograms and height * sensitivity > 2 * _HARMLESS:
        views = opposed_views(geometry, MOST_BYTES // (4 * height * geometry.bins))
        found = find_middle_row(lambda view: scan.frame(view, on_frames), views, geometry)
        is_stated = cone.middle_row is not None
        if found and is_stated and cone.may_count_upwards:
            upwards = row + height - 1 - 2 * said
            if abs(found.position - upwards) < abs(found.position - row) - found.error:
                how, row, said = "the file's, counted from the bottom", upwards, height - 1 - said
        errors = _ERRORS_FROM_THE_FILE if is_stated else _ERRORS_FROM_A_GUESS
        if found and abs(found.position - row) > max(errors * found.error, _HARMLESS / sensitivity):
            how = "found from the data" + (f", though the file has {said:g}" if is_stated else "")
            row = said = round(float(np.clip(found.position, 0, height - 1)), 1)
        elif found and not is_stated:
            how = "the detector's middle, which the data bears out"
    sample.journal.record("Middle row", f"{said:g}, {how}")
    return row


def with_cone(recipe: Recipe, sample: CalibrationSample) -> Recipe:
    """Add to a recipe its cone, from the middle row and centres that were decided."""
    (tall, wide), cone = recipe.measurement.binning, sample.geometry.cone
    assert cone is not None
    center = float(np.median(recipe.centers))
    whole = replace(sample.geometry.of_slice, center=(center + 0.5) * wide - 0.5)
    sinograms = sample.sinograms.values()
    beam = ConeBeam(
        center=center,
        middle_row=(sample.middle_row + 0.5) / tall - 0.5,
        aspect=cone.aspect * tall / wide,
        is_truncated=any(is_truncated(sinogram, whole) for sinogram in sinograms),
        attenuation=usual_attenuation(sinograms) * wide,
    )
    return with_cone_line(replace(recipe, cone=beam), sample.journal)


def with_cone_line(recipe: Recipe, journal: Journal) -> Recipe:
    """Add a line on its cone's angle and coverage to a recipe's decisions."""
    cone, slices = recipe.conversion().cone, range(recipe.count)
    slope = cone.aspect * convergence(cone.fan)
    ends = (cone.middle_row, recipe.count - 1 - cone.middle_row)
    degrees = math.degrees(sum(math.atan(slope * end) for end in ends))
    partly = np.flatnonzero(cone.coverage(slices) < 1).tolist()
    journal.record(
        "Cone",
        f"{degrees:.3g} degrees from the first row to the last"
        + (
            f"; it covers {plural('slice', len(partly))} {spans_text(partly)} only in part"
            if partly
            else ""
        ),
    )
    return replace(recipe, decisions=tuple(journal.decisions))
