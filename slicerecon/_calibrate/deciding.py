"""From a survey of an input, a sample of its values and the flags, to a recipe."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._common.listener import Journal, Listener
from .._common.text import counted
from .._errors import SliceReconError
from .._geometry import Geometry
from .._preprocess.chain import correct_rows, correction_types, in_order, split
from .._preprocess.correction import CalibrationSample, Correction, Strip
from .._preprocess.roll import Roll
from .._preprocess.stripes import kind_of_stripes
from .._projectors.arrays import HOST
from .._settings import ReadingSettings, select
from .._solvers.truncation import is_truncated
from .alignment.axis import decide_axis
from .alignment.centering import RotationAxis
from .alignment.centers import (
    check_centers,
    corrected_centers,
    found_centers,
    known_centers,
    record_known_centers,
)
from .alignment.cones import check_middle_row, with_cone, with_cone_line
from .alignment.direction import check_direction
from .alignment.shifting import decide_shifts
from .corrected import CorrectedScan, Sinograms, with_an_object, without_strong_stripes
from .judging import judge_scan
from .measurement import decide_measurement, refuse_unmeasured
from .proposals import Proposal, Signs, find_wall, propose
from .recipe import ConeBeam, Measurement, Recipe
from .sampling import (
    Gather,
    RawSample,
    read_rows,
    reader_of_runs,
    rows_with_an_object,
    sample_rows,
    spread,
)
from .signs.verdict import Verdict
from .survey import Survey

# With fewer rows that show an object, others are sought, since a tilt is fitted only to three.
_FEWEST_ROWS = 3
# A volume's usual attenuation only sets a scale, so a few slices are enough to measure it.
_SLICES_FOR_A_LEVEL = 3


@dataclass(frozen=True)
class Calibration:
    """A recipe, with what may improve it and the means to test that."""

    recipe: Recipe
    proposals: Sequence[Proposal] = ()
    # Chooses up to so many rows that show the object.
    rows: Callable[[int], list[int]] = lambda _: []
    # Reads those of some rows that show it, as far as they are aligned, each with its geometry.
    slices: Callable[[list[int]], list[tuple[np.ndarray, Geometry]]] = lambda _: []
    # Why the scan cannot be solved as it is described, with the flag that settles that.
    doubt: str = ""


def decide(
    found: Survey,
    settings: ReadingSettings,
    span: str | None,
    journal: Journal,
    gather: Gather | None = None,
) -> Calibration:
    """Decide the recipe of an input as its settings have it, for the slices that `span` names.

    The sample is single rows. So the steps on sinograms are decided first, each on the sample as
    the earlier ones have left it. The views' shifts and the rotation axis follow, and then the
    steps that need the axis.
    """
    if found.is_a_volume:
        return Calibration(_of_a_volume(found, span, journal))
    (height, _, width), first_bin = found.frames.data.shape, found.frames.first_bin
    if width < settings.bin:
        raise SliceReconError(
            f"--bin is {settings.bin} but the scan has only {counted(width, 'bin')}; give a "
            "smaller one"
        )
    count = height // min(settings.bin, height)
    rows = select(span, count)
    centers = known_centers(found, settings, count, rows)
    if centers is not None:
        check_centers(centers, first_bin, width)

    measurement, sample = _decide_sinogram_steps(found, settings, journal, gather)
    sinograms = _rows_with_contrast(found, measurement, sample.sinograms, gather)
    if not (sinograms or found.is_preprocessed or _has_a_value(sample.sinograms)):
        refuse_unmeasured(found, RawSample.of(found.frames, list(sample.sinograms), gather))
    sample.sinograms, sample.is_judged = sinograms, not found.source.simulated_shape
    stripes, verdict = kind_of_stripes(sinograms.values()), Verdict()
    scan, added = CorrectedScan(found.frames, measurement, gather), list[Correction]()
    if not found.is_preprocessed:
        if shifts := decide_shifts(found, sample, scan):
            added.append(shifts)
            # Rows at the ends are filled in from beyond the detector.
            inner = [
                row for row in sinograms if -min(shifts.along) <= row < height - max(shifts.along)
            ]
            sample.sinograms = scan.corrected_rows(
                added, inner or list(sinograms), sample.middle_row
            )
        sample.sinograms = without_strong_stripes(sample.sinograms)
    has_a_direction = check_direction(
        sample, sample.sinograms, may_negate=not found.is_preprocessed
    )

    wanted = np.array(rows) * min(settings.bin, height)
    given = None if centers is None else centers - first_bin
    if given is not None:
        sample.centers = np.interp(np.arange(height), wanted, given)
    axis = decide_axis(found, sample, scan, added, is_given=given is not None)
    is_a_wall, wall = find_wall(sinograms, sample) if axis and stripes else (False, None)
    # A thin wall's aliasing misleads the other estimates of the centre.
    if axis and is_a_wall and wall and given is None and not (added or axis.slope):
        sample.centers, note = np.full(height, wall), f"{first_bin + wall:g}, found from the data"
        axis = axis._replace(centers=sample.centers, note=note, topic="Center", doubt="")
    if axis and sample.is_judged:
        judged, upright = _as_upright(sample, axis, scan, added)
        verdict = judge_scan(judged, measurement.views, upright, given, wanted, first_bin)
    later = [kind.decide(sample) for kind in _step_kinds(needs_axis=True) if kind is not Roll]
    steps = in_order([*measurement.steps, *added, *filter(None, later)])
    measurement = replace(measurement, steps=steps)
    roll = sum(step.degrees for step in steps if isinstance(step, Roll))
    if centers is None:
        assert axis is not None
        centers = first_bin + found_centers(axis, roll, measurement.binning[0], journal)[rows]
    else:
        record_known_centers(centers, settings, journal)

    labels = found.source.labels if measurement.binning[0] == 1 else None
    truth, shape, on_parts = found.frames.truth, found.source.simulated_shape, bool(split(steps)[1])
    recipe = Recipe(
        axes=found.axes,
        count=count,
        first=rows.start,
        labels=tuple(rows if labels is None else labels[rows].tolist()),
        centers=corrected_centers(centers - first_bin, width, roll, settings.bin),
        geometry=sample.geometry.binned(settings.bin).as_fans,
        decisions=tuple(journal.decisions),
        truth_shape=(truth.shape[1], truth.shape[2]) if truth else None,
        simulation=found.simulation,
        object_shape=shape if shape and max(shape) == width and not on_parts else None,
        measurement=measurement,
        input_centers=tuple(centers.tolist()),
        is_truncated=_is_any_truncated(sample, wanted, centers - first_bin),
    )
    recipe = with_cone(recipe, sample) if sample.geometry.beam == "cone" else recipe
    if not (axis and sample.is_judged):
        return Calibration(recipe)
    is_found = given is None
    everywhere = found_centers(axis, roll, 1, Journal(Listener())) if is_found else sample.centers
    everywhere = np.array(corrected_centers(everywhere, width, roll, 1))

    def slices(rows: list[int]) -> list[tuple[np.ndarray, Geometry]]:
        read = scan.corrected_rows(added, rows, sample.middle_row).items()
        return [(s, replace(sample.geometry.of_slice, center=everywhere[r])) for r, s in read]

    signs = Signs(axis, verdict, "" if is_a_wall else stripes, has_a_direction)
    proposals = list(propose(found, sample, measurement.views, signs))
    doubt = f"the center: {axis.doubt}" if given is None and axis.doubt else ""
    return Calibration(recipe, proposals, sample.representative_rows, slices, doubt)


def _has_a_value(sinograms: Sinograms) -> bool:
    return any(np.isfinite(sinogram).any() for sinogram in sinograms.values())


def _as_upright(
    sample: CalibrationSample, axis: RotationAxis, scan: CorrectedScan, added: list[Correction]
) -> tuple[CalibrationSample, RotationAxis]:
    """Turn the sample as the frames will be, or a roll would be taken for a sample that moves."""
    roll = next((step for step in added if isinstance(step, Roll)), None)
    if roll is None or sample.geometry.cone or not sample.sinograms:
        return sample, axis
    # Rows at the ends are filled in from beyond the detector.
    reach = sample.geometry.bins / 2 * abs(math.sin(math.radians(roll.degrees)))
    inner = [row for row in sample.sinograms if reach <= row <= sample.height - 1 - reach]
    rows = scan.corrected_rows(added, inner or [sample.height // 2], sample.middle_row)
    centers = found_centers(axis, roll.degrees, 1, Journal(Listener()))
    return replace(sample, sinograms=without_strong_stripes(rows)), axis._replace(centers=centers)


def _is_any_truncated(sample: CalibrationSample, wanted: np.ndarray, centers: np.ndarray) -> bool:
    """Judge each wanted detector row, which has one of `centers`, by the nearest sampled one."""
    if not (sampled := list(sample.sinograms)):
        return False
    nearest = np.abs(np.subtract.outer(wanted, sampled)).argmin(axis=1)
    return any(
        is_truncated(
            sample.sinograms[sampled[place]], replace(sample.geometry.of_slice, center=center)
        )
        for place, center in dict(zip(nearest.tolist(), centers.tolist(), strict=True)).items()
    )


def _of_a_volume(found: Survey, span: str | None, journal: Journal) -> Recipe:
    count, height, width = found.frames.data.shape
    rows = select(span, count)
    cone, center = found.geometry.cone, (found.geometry.bins - 1) / 2
    recipe = Recipe(
        axes=found.axes,
        count=count,
        first=rows.start,
        labels=tuple(rows),
        centers=(center,) * len(rows),
        geometry=found.geometry.as_fans,
        decisions=tuple(journal.decisions),
        truth_shape=(height, width),
        object_shape=(height, width),
        simulation=found.simulation,
    )
    if cone is None:
        return recipe
    middle = (count - 1) / 2 if cone.middle_row is None else cone.middle_row
    check_middle_row(middle, count)
    images = np.nan_to_num(
        read_rows(found.frames.data, spread(count, _SLICES_FOR_A_LEVEL)), posinf=0, neginf=0
    )
    total = np.abs(images).sum(dtype=float)
    level = float(np.square(images, dtype=float).sum() / total) if total else 0.0
    beam = ConeBeam(center=center, middle_row=middle, aspect=cone.aspect, attenuation=level)
    return with_cone_line(replace(recipe, cone=beam), journal)


def _step_kinds(needs_axis: bool) -> list[type[Correction]]:
    return [kind for kind in correction_types().values() if kind.needs_axis == needs_axis]


def _decide_sinogram_steps(
    found: Survey, settings: ReadingSettings, journal: Journal, gather: Gather | None
) -> tuple[Measurement, CalibrationSample]:
    """Decide the steps on sinograms in turn, and apply each to the sample."""
    height, views, _ = found.frames.data.shape
    wanted = sample_rows(found.frames.data)
    if found.is_preprocessed:
        measurement = Measurement(views=tuple(range(views)))
        sample = CalibrationSample(settings, journal, found.geometry, height, measurement.signal)
        sample.sinograms = _read_corrected(found, measurement, wanted, gather)
        return measurement, sample
    raw_sample = RawSample.of(found.frames, wanted, gather)
    measurement, sample = decide_measurement(found, raw_sample, settings, journal)
    raw = (
        raw_sample.data
        if len(measurement.views) == views
        else raw_sample.data[:, measurement.views]
    )
    strip = Strip(HOST, wanted, height, sample.repairs, raw, raw_sample.fields(measurement))
    sample.sinograms = dict(zip(wanted, correct_rows((), raw, strip), strict=True))
    for kind in _step_kinds(needs_axis=False):
        if step := kind.decide(sample):
            for place, (row, sinogram) in enumerate(sample.sinograms.items()):
                own = strip.part(slice(place, place + 1))
                (sample.sinograms[row],) = correct_rows([step], sinogram[None], own)
            step.report(sample)
            measurement = replace(measurement, steps=(*measurement.steps, step))
    return measurement, sample


def _read_corrected(
    found: Survey, measurement: Measurement, wanted: list[int], gather: Gather | None
) -> Sinograms:
    """Read and correct the wanted rows. Workers will report any that cannot be read."""
    data, sinograms = found.frames.data, Sinograms()
    for part in [[row] for row in wanted] if data.storage_axis == 0 else [wanted]:
        with contextlib.suppress(SliceReconError):
            runs = [range(row, row + 1) for row in part]
            reader = reader_of_runs(found.frames, measurement, runs, gather)
            sinograms |= {run.start: next(reader.sinograms(run)) for run in runs}
    return sinograms


def _rows_with_contrast(
    found: Survey, measurement: Measurement, sinograms: Sinograms, gather: Gather | None
) -> Sinograms:
    """Return the sample's sinograms that show an object, and others if those are few."""
    data, chosen = found.frames.data, with_an_object(sinograms)
    if len(chosen) < _FEWEST_ROWS and data.shape[0] > len(sinograms):
        with contextlib.suppress(SliceReconError):
            if rows := rows_with_an_object(data, len(sample_rows(data))):
                chosen |= with_an_object(_read_corrected(found, measurement, rows, gather))
    return dict(sorted(chosen.items()))
