"""`export`, of one result or of many, with a cluster for the pyramids."""

import os
import re
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, as_completed

from .._clusters.cluster import Cluster
from .._clusters.local import LocalPlan, share_of_memory
from .._clusters.watchdog import TASK_PREFIX
from .._clusters.workers import wait_for_a_worker
from .._errors import JobError, SliceReconError, describe
from .._formats.stack import reading
from .._listener import WARNING, Listener, NamedListener
from .._recipe.fingerprints import digest
from .._settings import ClusterSettings, ExportSettings
from .._solvers.problem import Status
from .._store import folders, pyramids
from .._store.datasets import open_result
from .._store.excerpts import Volume, cropped
from .._store.export import ending_of, export_as, run_here
from .._store.greys import GreyScale, choose_range
from .._store.places import accessing, as_place, exists, shown
from .._text import Attributes, counted, size_text, so_many_are

# Up to this many bytes of images, the client is done before a cluster would have started.
_SMALL_VOLUME = 2**28


class Exported(NamedTuple):
    """The outcome of exporting many results."""

    grey: GreyScale | None
    # The outputs that are whole now, and why each result that has none has not.
    places: list[str]
    failures: list[str]


def export_one(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    overwrite: bool,
    settings: ExportSettings,
    cluster: Cluster,
    listener: Listener,
) -> GreyScale | None:
    """Export one result, and return the grey scale of its whole numbers if it has one."""
    images = result.get("reconstruction") if isinstance(result, xr.Dataset) else None
    # Images in the client's memory would take longer to send than to write.
    is_lazy = images is not None and bool(images.chunks)
    is_large = images is not None and images.nbytes > _SMALL_VOLUME
    if not (is_lazy and (is_large or cluster.is_asked_for)):
        return export_as(result, path, overwrite, settings, listener, run_here)

    def run(tasks: Sequence[pyramids.SlabTask], memory: float) -> Iterator[None]:
        client = cluster.client(None if cluster.is_external else _plan(cluster.settings, memory))
        wait_for_a_worker(client, listener)
        return _on_workers(client, tasks)

    return export_as(result, path, overwrite, settings, listener, run)


def _plan(settings: ClusterSettings, memory: float) -> LocalPlan:
    """Plan as many local workers as there are cores, and `memory` bytes for."""
    for workers in [settings.workers] if settings.workers else range(CPU_COUNT, 0, -1):
        if (share := share_of_memory(settings, workers)) >= memory:
            return LocalPlan("cpu", "for exporting", workers, share)
    raise SliceReconError(
        f"a worker needs {size_text(memory)} for this pyramid, but has {size_text(share)}; give a "
        "larger --memory-limit or fewer --workers, or export less with --bits, --bin or --region"
    )


def _on_workers(client: Client, tasks: Sequence[pyramids.SlabTask]) -> Iterator[None]:
    futures = [client.submit(task, key=f"{TASK_PREFIX}export-{uuid.uuid4().hex}") for task in tasks]
    try:
        for future in as_completed(futures, loop=client.loop):
            yield future.result()
    except SliceReconError:
        raise
    except KilledWorker as error:
        raise JobError("workers keep dying on the pyramid, perhaps for lack of memory") from error
    except Exception as error:
        raise JobError(f"the workers cannot write the pyramid: {describe(error)}") from error
    finally:
        if client.status == "running":
            client.cancel(futures)


def export_many(
    results: Mapping[str, xr.Dataset | str],
    path: str | os.PathLike[str],
    overwrite: bool,
    settings: ExportSettings,
    cluster: Cluster,
    listener: Listener,
) -> Exported:
    """Export each result, or the store at each place, to a folder under its name.

    `views.ome.zarr` gives `views/NAME.ome.zarr`. All get one range of greys. Those that an earlier
    export left there are kept if nothing has changed, and the others take their range.
    """
    ending, text = ending_of(path, settings), os.fspath(path)
    folder = as_place(re.sub(rf"{re.escape(ending)}/*$", "", text, flags=re.IGNORECASE) or ".")
    whole, failures, wanted = list[str](), list[str](), dict[str, tuple[xr.Dataset, Attributes]]()
    ranges = list[Sequence[float]]()

    def fail(name: str, error: SliceReconError) -> None:
        failures.append(f"{name}: {error}")

    for name, given in results.items():
        if isinstance(given, str) and (why := _why_never_begun(given)):
            listener.note(f"{WARNING}: {name} has no result: {why}")
            continue
        try:
            result, place = _finished(given), f"{folder}/{_as_file_name(name)}{ending.rstrip('/')}"
            identity, note = _identity(result, settings), folders.read_note(place)
            with accessing(place):
                is_kept = not overwrite and pyramids.is_taken(place)
            if is_kept and isinstance(given, str) and note.get("export") == identity:
                whole.append(place)
                ranges += [note["range"]] * bool(note.get("range"))
            else:
                wanted[name] = result, {"export": identity, "place": place}
        except SliceReconError as error:
            fail(name, error)
    if whole:
        listener.note(f"Resuming: {so_many_are(len(whole), len(results), 'result')} done already")
    if ranges and wanted and not settings.range:
        listener.note("Range: as the earlier exports have it; --overwrite chooses it afresh")
    elif (settings.bits and ending != ".csv") or ending == pyramids.ENDING:
        for name, (result, _) in list(wanted.items()):
            try:
                ranges.append(
                    choose_range(Volume.of(cropped(result, settings), settings.bin), settings)
                )
            except SliceReconError as error:
                fail(name, error)
                del wanted[name]
    if ranges:
        settings = replace(settings, range=(float(np.min(ranges)), float(np.max(ranges))))
    for name, (result, note) in wanted.items():
        place, note["range"] = note.pop("place"), settings.range
        try:
            # Before as well, lest a kill leave an output that no note tells of.
            with accessing(place):
                if not pyramids.is_taken(place):
                    folders.write_note(place, note)
            target = f"{shown(place)}/" if ending == "/" else shown(place)
            export_one(result, target, overwrite, settings, cluster, NamedListener(name, listener))
            folders.write_note(place, note)
            whole.append(place)
            listener.note(f"Exported: {target}")
        except SliceReconError as error:
            fail(name, error)
    low, high = map(float, settings.range or (0, 0))
    return Exported(
        GreyScale(settings.bits, low, high) if settings.bits and ranges else None, whole, failures
    )


def _as_file_name(name: str) -> str:
    if not isinstance(name, str) or name in ("", ".", "..") or "/" in name:
        raise SliceReconError(f"{name!r} cannot be the name of a file")
    return name


def _why_never_begun(place: str) -> str:
    return "" if exists(place) else str(folders.read_note(place).get("error", ""))


def _finished(given: xr.Dataset | str) -> xr.Dataset:
    result = open_result(given) if isinstance(given, str) else given
    with reading("the status"):
        pending = int(np.count_nonzero(np.asarray(result.get("status", ())) == Status.PENDING))
    if pending:
        raise SliceReconError(f"it has {counted(pending, 'slice')} still to solve")
    return result


def _identity(result: xr.Dataset, settings: ExportSettings) -> str:
    """Return a fingerprint that changes with the flags, and whenever a slice is solved again."""
    with reading("the diagnostics"):
        checksums = np.asarray(result.get("diagnostics_checksum", ()))
    return f"{digest(checksums)} {asdict(settings)}"
