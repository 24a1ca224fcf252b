"""Whether it is the stage that is off the central ray of a fan or a cone, or the detector.

Either moves the centre. But a stage's offset turns the detector against the ray through the axis,
so that opposite rays miss each other by the square of their distance from the centre.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._common.cores import on_all_cores
from ..._geometry import Geometry, convergence
from ..._preprocess.correction import CalibrationSample, Strip
from ..._preprocess.stage import StageOffset
from ..._projectors.arrays import HOST
from .opposite_rays import BLURS, Misfit, OppositeRays, has_opposite_rays, rows_needed

# In bins. A centre this near to the detector's middle is on the central ray.
_LEAST_OFFSET = 0.5
# In bins, at the detector's edge. A smaller distortion can neither be told nor seen.
_LEAST_DISTORTION = 0.05
# The stage must fit better by this many standard errors.
_SIGNIFICANT = 5
# Each row costs nine misfits, and a cone's opposite rays agree only near its middle row.
_MOST_ROWS = 4
# The misfit is a parabola in the detector's turn. If the true turn is t times the stage's, then the
# opposite turn costs 4 t / (2 t - 1) times what no turn does. These bounds admit t from 2.5 to 0.7.
_COST_RATIOS = (2.5, 7)
# The distortion also moves the best centre. So three are tried, half the distortion apart but at
# least a quarter of a bin, and the parabola through them is trusted up to two such steps away.
_LEAST_CENTER_STEP, _MOST_CENTER_STEPS = 0.25, 2


def decide_stage_offset(
    sample: CalibrationSample, center: float, facing: float
) -> StageOffset | None:
    """Decide the step that resamples the views of a stage that is off the central ray.

    `facing` is the middle of the whole detector, in the bins that are kept.
    """
    geometry, scan = sample.geometry.of_slice, sample.geometry
    told = sample.settings.offset
    moved = scan.offset_part if told == "auto" else told
    if not convergence(geometry) or moved == "detector" or abs(center - facing) < _LEAST_OFFSET:
        return None
    step = StageOffset(center, facing, 1 / convergence(geometry))
    how = "as the file has it" if told == "auto" else "from --offset"
    if moved is None:
        chosen = sample.representative_rows(rows_needed(geometry, _MOST_ROWS))
        rows = [sample.sinograms[row] for row in chosen]
        if not _fits_better(step, rows, geometry):
            return None
        how = "found from the data"
    sample.journal.record(
        "Offset",
        f"the stage is {abs(center - facing):.1f} bins off the central ray ({how}), and the views "
        "are resampled for that; --offset detector takes it for the detector's",
    )
    return step


def resampled_row(step: StageOffset, sinogram: np.ndarray) -> np.ndarray:
    """Resample one row for a stage's offset, as if it lay in the source's plane."""
    strip, block = Strip(HOST, range(1), 1, Counter()), HOST.to_device(sinogram)[None]
    return np.asarray(replace(step, middle_row=None).apply(block, strip, range(1))[0])


def _fits_better(step: StageOffset, sinograms: Sequence[np.ndarray], geometry: Geometry) -> bool:
    """Whether opposite rays agree clearly better once the views are resampled for the stage."""
    distortion = abs(step.turn) * (geometry.bins / 2) ** 2 / step.distance
    if distortion < _LEAST_DISTORTION or not has_opposite_rays(geometry) or not len(sinograms):
        return False
    # A turn the other way costs the same interpolation, and the two have no turn midway.
    mirrored = replace(step, facing=2 * step.center - step.facing)
    (stage, pairs), (against, _), (plain, _) = (
        _least_misfit(rows, geometry, step.center, max(distortion / 2, _LEAST_CENTER_STEP))
        for rows in (
            *([resampled_row(one, s) for s in sinograms] for one in (step, mirrored)),
            sinograms,
        )
    )
    is_clear = (plain - stage) * pairs > _SIGNIFICANT**2 * stage
    low, high = (ratio * (plain - stage) for ratio in _COST_RATIOS)
    return is_clear and low < against - stage < high


def _least_misfit(
    sinograms: Sequence[np.ndarray], geometry: Geometry, center: float, apart: float
) -> tuple[float, float]:
    """Return opposite rays' relative misfit at the best centre nearby, and their count."""

    def misfits(sinogram: np.ndarray) -> list[Misfit]:
        rays = OppositeRays.of(sinogram, geometry, BLURS[0])
        return [rays.misfit(center + k * apart, 1) for k in (-1, 0, 1)]

    sums = np.sum(on_all_cores(misfits, sinograms), axis=0)
    if not sums[:, 1].all():
        return math.inf, 0.0
    before, middle, after = sums[:, 0] / sums[:, 1]
    bend = max(before - 2 * middle + after, 1e-12)
    place = float(np.clip((before - after) / (2 * bend), -_MOST_CENTER_STEPS, _MOST_CENTER_STEPS))
    least = middle + place * (after - before) / 2 + place**2 * bend / 2
    return max(float(least), 0.0), float(sums[1, 3])
