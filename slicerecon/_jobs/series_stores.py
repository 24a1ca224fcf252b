"""The root of a time series: made once, with what all its steps share, and checked on resuming."""

from .._clusters.cluster import Cluster
from .._common.listener import Listener
from .._common.text import counted
from .._errors import JobError, SliceReconError
from .._io.versions import FORMAT
from .._store import metadata, places, scans
from .._store.destination import Destination
from .._store.series import STEPS
from .reconstruction import Reconstruction
from .records import other_job, output_attributes, refuse_differences, with_stored_defaults
from .request import Request
from .result_stores import job_to_resume
from .series_input import SharedRecipe, TimeSeries
from .submit import choose_local_device, size_check

_SHARED_STEP = "series_shared_step"


def open_root(
    series: TimeSeries,
    request: Request,
    destination: Destination,
    cluster: Cluster,
    listener: Listener,
) -> SharedRecipe:
    """Make or reopen a series' folder, and return the recipe that its steps share.

    Whatever is there is replaced only once the centre and the tuning are decided.
    """
    if not (stored := job_to_resume(request, destination, is_a_series=True)):
        return _create(series, request, destination, cluster, listener)
    if series.steps < stored[STEPS]:
        steps = counted(stored[STEPS], "step")
        raise other_job(request.place, f"it has {steps}, but the input now has {series.steps}")
    request, step = with_stored_defaults(request, stored), stored[_SHARED_STEP]
    given = series.open_step(step, None, request, stored, cluster, Listener(), lambda _: None)
    job = Reconstruction.of(request, given, None)
    refuse_differences(request.place, stored, _attributes(job))
    if series.steps > stored[STEPS]:
        destination.sign()
        with places.accessing(request.place, "write"):
            places.write_attributes(request.place, stored | {STEPS: series.steps})
            metadata.keep_spare(request.place)
    return SharedRecipe(given.recipe, step)


def _create(
    series: TimeSeries,
    request: Request,
    destination: Destination,
    cluster: Cluster,
    listener: Listener,
) -> SharedRecipe:
    job, step = _soundest_step(series, request, cluster)
    for decision in job.all_decisions:
        listener.note(*decision)
    with destination.building() as building:
        scans.write_recipe(building, job.input.recipe)
        ours = {"slicerecon_format": FORMAT, STEPS: series.steps, _SHARED_STEP: step}
        places.write_attributes(building, _attributes(job) | ours)
        metadata.keep_spare(building)
    return SharedRecipe(job.input.recipe, step)


def _soundest_step(
    series: TimeSeries, request: Request, cluster: Cluster
) -> tuple[Reconstruction, int]:
    """Choose the step to decide on: the middle one, unless the first or last has fewer warnings."""
    found, errors = [], []
    for step in dict.fromkeys((series.steps // 2, series.steps - 1, 0)):
        try:
            check = size_check(request, cluster)
            given = series.open_step(step, None, request, None, cluster, Listener(), check)
        except JobError:
            raise
        except SliceReconError as error:
            errors.append(error)
            continue
        device = choose_local_device(request, cluster, given)
        found.append((Reconstruction.of(request, given, device), step))
        if not given.recipe.warnings:
            break
    if not found:
        raise errors[0]
    return min(found, key=lambda pair: len(pair[0].recipe.warnings))


def _attributes(job: Reconstruction) -> dict[str, object]:
    split = job.request.volume.split
    return output_attributes(job, job.outputs()[0]) | ({"split": split} if split else {})
