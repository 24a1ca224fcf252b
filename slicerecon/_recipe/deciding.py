"""From a survey of an input, a sample of its values and the flags, to a recipe."""

import contextlib
from collections import Counter
from dataclasses import replace

import numpy as np

from .._corrections import stripes
from .._corrections.chain import correct_row, in_order, split, step_types
from .._corrections.roll import Roll
from .._corrections.step import Evidence, Repairs, Row, Step
from .._errors import SliceReconError
from .._listener import Journal
from .._settings import ReadingSettings, select
from .._text import counted
from .centering import contrast, find_axis
from .centers import corrected_centers, found_centers, known_centers, record_known_centers
from .direction import check_direction
from .judging import judge_scan
from .measurement import decide_measurement
from .recipe import Measurement, Recipe
from .rolling import refined
from .sample import Gather, Sample, rows_with_an_object, sample_rows
from .survey import Survey

Sinograms = dict[int, np.ndarray]


def decide(
    found: Survey,
    settings: ReadingSettings,
    span: str | None,
    journal: Journal,
    gather: Gather | None = None,
) -> Recipe:
    """`span` names the slices wanted.

    The sample is single rows. So the steps on sinograms are decided first, each on the sample as
    the earlier ones have left it. The rotation axis follows, and then the steps on frames.
    """
    if found.is_a_volume:
        return _of_a_volume(found, span, journal)
    (height, _, width), first_bin = found.frames.data.shape, found.frames.first_bin
    if width < settings.bin:
        raise SliceReconError(
            f"--bin is {settings.bin} but the scan has only {counted(width, 'bin')}"
        )
    count = height // min(settings.bin, height)
    rows = select(span, count)
    centers = known_centers(found, settings, count, rows)

    measurement, evidence = _decide_sinogram_steps(found, settings, journal, gather)
    sinograms = _rows_with_contrast(found, measurement, evidence.sinograms, gather)
    if not found.is_as_it_is:
        sinograms = _without_strong_stripes(sinograms)
    evidence.sinograms = sinograms
    check_direction(evidence, sinograms, may_turn=not found.is_as_it_is)
    geometry = evidence.geometry.of_slice

    # Even a centre that is given is held to the data.
    is_judged = evidence.is_judged = not found.source.simulated_shape
    axis = None
    if is_judged or centers is None or settings.roll == "auto":
        axis = find_axis(sinograms, geometry, height, first_bin)
    if axis and settings.roll == "auto":
        axis = refined(axis, found.frames, measurement, geometry)
        evidence.axis_slope = axis.slope
    if axis and is_judged:
        given = None if centers is None else centers - first_bin
        wanted = np.array(rows) * min(settings.bin, height)
        judge_scan(evidence, measurement.views, axis, given, wanted, first_bin)
    if centers is not None:
        wanted = np.array(rows) * min(settings.bin, height)
        evidence.centers = np.interp(np.arange(height), wanted, centers - first_bin)
    elif axis:
        evidence.centers = axis.centers
    later = [kind.decide(evidence) for kind in _kinds(needs_axis=True)]
    steps = in_order([*measurement.steps, *filter(None, later)])
    measurement = replace(measurement, steps=steps)
    roll = sum(step.degrees for step in steps if isinstance(step, Roll))
    if centers is None:
        assert axis is not None
        centers = first_bin + found_centers(axis, roll, measurement.binning[0], journal)[rows]
    else:
        record_known_centers(centers, settings, first_bin, width, journal)

    labels = found.source.labels if measurement.binning[0] == 1 else None
    truth, shape, on_parts = found.frames.truth, found.source.simulated_shape, bool(split(steps)[0])
    return Recipe(
        axes=found.axes,
        count=count,
        first=rows.start,
        labels=tuple(rows if labels is None else labels[rows].tolist()),
        centers=corrected_centers(centers - first_bin, width, roll, settings.bin),
        geometry=replace(evidence.geometry.binned(settings.bin), cone=None),
        decisions=tuple(journal.decisions),
        truth_shape=(truth.shape[1], truth.shape[2]) if truth else None,
        simulation=found.simulation,
        object_shape=shape if shape and max(shape) == width and not on_parts else None,
        measurement=measurement,
        input_centers=tuple(centers.tolist()),
    )


def _of_a_volume(found: Survey, span: str | None, journal: Journal) -> Recipe:
    count, height, width = found.frames.data.shape
    rows = select(span, count)
    return Recipe(
        axes=found.axes,
        count=count,
        first=rows.start,
        labels=tuple(rows),
        centers=((found.geometry.bins - 1) / 2,) * len(rows),
        geometry=found.geometry,
        decisions=tuple(journal.decisions),
        truth_shape=(height, width),
        object_shape=(height, width),
        simulation=found.simulation,
    )


def _kinds(needs_axis: bool) -> list[type[Step]]:
    return [kind for kind in step_types().values() if kind.needs_axis == needs_axis]


def _decide_sinogram_steps(
    found: Survey, settings: ReadingSettings, journal: Journal, gather: Gather | None
) -> tuple[Measurement, Evidence]:
    """The evidence has the sample as those steps leave it."""
    height, views, _ = found.frames.data.shape
    wanted = sample_rows(found.frames.data)
    if found.is_as_it_is:
        measurement = Measurement(views=tuple(range(views)))
        evidence = Evidence(settings, journal, found.geometry, height, measurement.signal)
        evidence.sinograms = _read_corrected(found, measurement, wanted, gather)
        return measurement, evidence
    sample = Sample.of(found.frames, wanted, gather)
    measurement, evidence = decide_measurement(found, sample, settings, journal)
    rows = _as_rows(sample, measurement, height, evidence.repairs)
    evidence.sinograms = {index: row.raw.astype(np.float32) for index, row in rows.items()}
    for kind in _kinds(needs_axis=False):
        if step := kind.decide(evidence):
            for index, row in rows.items():
                evidence.sinograms[index] = correct_row([step], evidence.sinograms[index], row)
            step.report(evidence)
            measurement = replace(measurement, steps=(*measurement.steps, step))
    return measurement, evidence


def _as_rows(
    sample: Sample, measurement: Measurement, height: int, repairs: Repairs
) -> dict[int, Row]:
    fields, views = sample.fields(measurement), list(measurement.views)
    return {
        index: Row((index + 0.5) / height, 0, raw[views], fields.of_rows(place), repairs)
        for place, (index, raw) in enumerate(zip(sample.rows, sample.data, strict=True))
    }


def _read_corrected(
    found: Survey, measurement: Measurement, wanted: list[int], gather: Gather | None
) -> Sinograms:
    """Of the rows that can be read. Workers will report the others, and solve the rest."""
    data, sinograms = found.frames.data, Sinograms()
    for part in [[row] for row in wanted] if data.storage_axis == 0 else [wanted]:
        with contextlib.suppress(SliceReconError):
            sample = Sample.of(found.frames, part, gather)
            for index, row in _as_rows(sample, measurement, data.shape[0], Counter()).items():
                sinograms[index] = correct_row(measurement.steps, row.raw.astype(np.float32), row)
    return sinograms


def _rows_with_contrast(
    found: Survey, measurement: Measurement, sample: Sinograms, gather: Gather | None
) -> Sinograms:
    """The sample's sinograms that show an object or, where those are few, others that do."""

    def showing(candidates: Sinograms) -> Sinograms:
        return {row: s for row, s in candidates.items() if contrast(s[:: len(s) // 200 + 1])}

    data, chosen = found.frames.data, showing(sample)
    if len(chosen) < 3 and data.shape[0] > len(sample):
        with contextlib.suppress(SliceReconError):
            if rows := rows_with_an_object(data, len(sample_rows(data))):
                chosen |= showing(_read_corrected(found, measurement, rows, gather))
    return dict(sorted(chosen.items()))


def _without_strong_stripes(sinograms: Sinograms) -> Sinograms:
    """Stripes would pull the centre their way."""
    if stripes.stripe_strength(sinograms.values()) <= stripes.STRONG:
        return sinograms
    return {row: stripes.remove_stripes(sinogram) for row, sinogram in sinograms.items()}
