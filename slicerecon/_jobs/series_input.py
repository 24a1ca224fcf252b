"""An input that is a time series, and each of its steps as the input of an ordinary job."""

import contextlib
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._calibrate import time_steps
from .._calibrate.angles import find_angles
from .._calibrate.fingerprints import fingerprint
from .._calibrate.recipe import Recipe
from .._calibrate.sampling import Gather
from .._calibrate.survey import Survey, survey, survey_scan
from .._clusters.cluster import Cluster
from .._common.listener import Decision, Journal, Listener
from .._common.names import is_url, local_path
from .._common.text import Attributes, counted, plural, spans_text
from .._errors import SliceReconError
from .._io.opening import ZARR_FILES, open_source
from .._io.registry import format_of
from .._io.source import Source
from .._io.stack import reading
from .._io.stamps import Stamp
from .._preprocess.chain import in_order
from .._preprocess.hardening import Hardening
from .._preprocess.roll import Roll
from .._settings import ReadingSettings, SolverSettings
from .._store import places, scans
from .._tasks.input_ref import InputRef, StretchRef, TimePointRef
from .capacity import check_reading, draft_recipe
from .files_read import files_of_values, other_files
from .request import Request
from .scan_input import ScanInput, decided
from .tuning import tuned
from .unfinished_inputs import refuse_unwritten, warn_of_writers

# The formats that can hold an array of four axes, and are quick to open.
_HOLD_FOUR_AXES = ("hdf5", "npy", "labelled", "tiff", "matlab")


class SurveyedTimePoint(NamedTuple):
    """One step of a time series, surveyed as a scan of its own."""

    found: Survey
    input_ref: InputRef | None
    settings: ReadingSettings


class SharedRecipe(NamedTuple):
    """The recipe whose centre and tuning all steps take, and the step that it was decided on."""

    recipe: Recipe
    step: int


@dataclass(frozen=True)
class TimeSeries:
    """An input that holds several scans in turn, which are its steps."""

    steps: int
    survey_step: Callable[[int, Journal], SurveyedTimePoint]
    # The decisions that hold for every step.
    decisions: tuple[Decision, ...]
    stamp: Stamp
    files: tuple[str, ...]

    def open_step(
        self,
        step: int,
        shared: SharedRecipe | None,
        request: Request,
        stored: Attributes | None,
        cluster: Cluster,
        listener: Listener,
        check_sizes: Callable[[ScanInput], object],
    ) -> ScanInput:
        """Open one step as `open_input` opens a scan. With nothing `shared`, decide that too."""
        journal = _StepJournal(listener, shared, request.reading.center)
        for decision in self.decisions:
            journal.record(*decision)
        with self.stamp.unchanged():
            found, input_ref, settings = self.survey_step(step, journal)
            draft = draft_recipe(found, request)
            given = ScanInput(
                found, draft, "", input_ref, None, self.stamp, self.files, request.cluster.device
            )
            with reading(request.name):
                check_reading(found, request)
            given = replace(given, fingerprint=fingerprint(found, False))
            if stored is not None:
                with reading(f"{places.shown(request.place)} (--overwrite starts afresh)"):
                    return replace(given, recipe=scans.read_recipe(request.place) or draft)
            check_sizes(given)

            def tune(recipe: Recipe, choices: list[SolverSettings], gather: Gather) -> Recipe:
                if shared:
                    return _with_shared(recipe, shared.recipe)
                even = [replace(c, tuning="volume") if c.tuning == "auto" else c for c in choices]
                own = tuned(recipe, found.frames, even, False, gather, request.python.correction)
                return _with_shared(recipe, own)

            return decided(given, request, _as_shared(settings, shared), cluster, journal, tune)


class _StepJournal(Journal):
    """Credits shared decisions to the step that they came from, and not to flags."""

    def __init__(self, listener: Listener, shared: SharedRecipe | None, told: object) -> None:
        super().__init__(listener)
        self._is_a_follower = shared is not None
        self._shared = shared if told in (None, "auto") else None

    def record(self, topic: str, text: str) -> None:
        if topic == "Hardening" and self._is_a_follower:
            return
        if topic == "Center" and self._shared:
            text = text.replace("from --center", f"as in step {self._shared.step}")
            for warning in self._shared.recipe.warnings:
                self.warn(warning if warning.startswith("the center") else "")
        super().record(topic, text)


def _as_shared(settings: ReadingSettings, shared: SharedRecipe | None) -> ReadingSettings:
    """Give a step the shared centre, roll and middle row as if by flags."""
    if shared is None:
        return settings
    steps = shared.recipe.measurement.steps
    roll = sum(step.degrees for step in steps if isinstance(step, Roll)) or None
    hardening = settings.hardening and 0.0
    if cone := shared.recipe.cone:
        tall = shared.recipe.measurement.binning[0]
        settings = replace(settings, middle_row=(cone.middle_row + 0.5) * tall - 0.5)
    return replace(settings, center=shared.recipe.input_centers, roll=roll, hardening=hardening)


def _with_shared(recipe: Recipe, shared: Recipe) -> Recipe:
    """Give a step the shared tuning and beam-hardening curve, on which grey values depend."""
    own = [step for step in recipe.measurement.steps if not isinstance(step, Hardening)]
    curve = [step for step in shared.measurement.steps if isinstance(step, Hardening)]
    said = [line for line in shared.decisions if line.topic == "Hardening"]
    return replace(
        recipe,
        measurement=replace(recipe.measurement, steps=in_order([*own, *curve])),
        decisions=tuple(dict.fromkeys([*recipe.decisions, *said])),
        tuning=shared.tuning,
        couplings=shared.couplings,
        is_one_volume=True,
        cone=shared.cone,
    )


def find_series(request: Request, listener: Listener) -> TimeSeries | None:
    """Return the input as a time series, or None if it is a single scan."""
    degrees, source = request.volume.split, None
    if degrees:
        source = open_source(request.given, request.reading.dataset, request.reading.raw_frame)
    elif _may_have_a_time_axis(request):
        # The job itself will say what is wrong with it.
        with contextlib.suppress(SliceReconError):
            source = open_source(request.given, request.reading.dataset, request.reading.raw_frame)
    if source is None:
        return None
    journal = Journal(Listener())
    if (axis := time_steps.time_axis(source, request.reading)) is not None:
        if not _has_angles(source, request.reading, axis):
            return None
        count, survey_step = source.data.shape[axis], _along_an_axis(request, source, axis, journal)
    elif degrees:
        settings = time_steps.for_many_turns(source, request.reading)
        whole = survey(request.given, settings, request.simulation, journal, request.command)
        stretches = [] if whole.is_a_volume else time_steps.stretches(whole.angles_rad, degrees)
        if (count := len(stretches)) < 2:
            listener.note(
                "Series", f"none, since fewer than two stretches span {degrees:g} degrees"
            )
            return None
        survey_step = _by_stretches(request, whole, stretches, journal)
    else:
        return None
    first = survey_step(0, Journal(Listener())).found
    with reading(request.name):
        stamp = Stamp.of(request.name, patterns := files_of_values(request, first))
        refuse_unwritten(first)
    warn_of_writers(first, stamp, journal)
    files = tuple(dict.fromkeys([*patterns, *other_files(request)]))
    return TimeSeries(count, survey_step, tuple(journal.decisions), stamp, files)


def _may_have_a_time_axis(request: Request) -> bool:
    given = request.given
    if not isinstance(given, str | os.PathLike) or is_url(given) or request.reading.axes:
        return True
    path = local_path(given)
    with contextlib.suppress(SliceReconError):
        if os.path.isfile(path):
            return getattr(format_of(path), "module", "") in _HOLD_FOUR_AXES
    return any(os.path.exists(path / name) for name in ZARR_FILES)


def _has_angles(source: Source, settings: ReadingSettings, axis: int) -> bool:
    return bool(time_steps.angles_at(source, settings, axis, 0) or find_angles(source, settings))


def _by_stretches(
    request: Request, whole: Survey, stretches: list[range], journal: Journal
) -> Callable[[int, Journal], SurveyedTimePoint]:
    settings, count = request.reading, len(whole.angles_rad)
    text = f"{counted(len(stretches), 'step')} of {request.volume.split:g} degrees"
    if left := sorted(set(range(count)).difference(*stretches)):
        text += f"; no whole stretch has {plural('view', len(left))} {spans_text(left)}"
    journal.record("Series", text)
    input_ref = InputRef.of(request.given, settings, whole.axes, whole.frames)

    def survey_step(step: int, journal: Journal) -> SurveyedTimePoint:
        views = stretches[step]
        first, last = np.degrees(whole.angles_rad[[views[0], views[-1]]])
        journal.record("Step", f"views {views[0]}-{views[-1]}, {first:.6g} to {last:.6g} degrees")
        shifts = whole.shifts and replace(whole.shifts, values=whole.shifts.values[views])
        found = replace(
            whole,
            source=whole.source if whole.has_given_shifts else replace(whole.source, shifts=shifts),
            shifts=shifts,
            frames=time_steps.frames_of(whole.frames, views),
            geometry=whole.geometry.with_angles(whole.angles_rad[views]),
        )
        skipped = time_steps.skipped_within(settings.skip_views, count, views)
        of_step = input_ref and StretchRef(**vars(input_ref), views=views)
        return SurveyedTimePoint(found, of_step, replace(settings, skip_views=skipped))

    return survey_step


def _along_an_axis(
    request: Request, source: Source, axis: int, journal: Journal
) -> Callable[[int, Journal], SurveyedTimePoint]:
    def survey_step(settings: ReadingSettings, step: int, journal: Journal) -> SurveyedTimePoint:
        angles = time_steps.angles_at(source, settings, axis, step) or find_angles(source, settings)
        assert angles is not None
        found = survey_scan(time_steps.source_at(source, axis, step), angles, settings, journal)
        input_ref = InputRef.of(request.given, settings, found.axes, found.frames)
        return SurveyedTimePoint(
            found, input_ref and TimePointRef(**vars(input_ref), axis=axis, time=step), settings
        )

    for line in source.notes:
        journal.record(*line.split(": ", 1))
    how = "" if request.reading.axes or source.axes else " (assumed; --axes says otherwise)"
    journal.record("Series", f"{counted(source.data.shape[axis], 'step')} along axis {axis}{how}")
    # The data may tell the order of the other axes, but must not tell each step another.
    of_middle = Journal(Listener())
    middle = survey_step(request.reading, source.data.shape[axis] // 2, of_middle)
    axes = ",".join(role or "time" for role in middle.found.axes)

    def survey_like_the_middle(step: int, journal: Journal) -> SurveyedTimePoint:
        said = Journal(Listener())
        try:
            return survey_step(replace(request.reading, axes=axes), step, said)
        finally:
            # The axes are known as the middle step's were, and not from a flag.
            for topic, text in said.decisions:
                journal.record(topic, dict(of_middle.decisions)[topic] if topic == "Axes" else text)

    return survey_like_the_middle
