"""`export`, of one result or of many, with a cluster for the pyramids."""

import contextlib
import os
import re
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr
from dask.system import CPU_COUNT
from distributed import Client, KilledWorker, as_completed

from .._calibrate.fingerprints import digest
from .._clusters.cluster import Cluster
from .._clusters.local import LocalPlan, share_of_memory
from .._clusters.watchdog import TASK_PREFIX
from .._clusters.workers import IF_MEMORY_IS_SHORT, wait_for_a_worker
from .._common.listener import WARNING, Listener, NamedListener
from .._common.text import Attributes, counted, listed, size_text, so_many_are
from .._errors import JobError, SliceReconError, describe
from .._export import pyramids
from .._export.excerpts import Volume, cropped
from .._export.files import check_dataset, ending_of, export_as, run_here
from .._export.greys import GreyScale, choose_range
from .._export.volumes import other_slices, slice_names
from .._io.stack import reading
from .._settings import ClusterSettings, ExportSettings
from .._solvers.problem import Status
from .._store import folders
from .._store.datasets import open_result
from .._store.losses import damaged_slices
from .._store.places import accessing, as_place, children, exists, shown
from .._store.protection import TIFF, inputs_of, refuse_replacing

# Up to this many bytes of images, the client is done before a cluster would have started.
_SMALL_VOLUME = 2**28
# With less than this share of the greys, a scan looks blank until a viewer's contrast is reset.
_LEAST_SHARE = 0.1
# One that loses more than this share of its own range has lost a material, and not only noise.
_MOST_CLIPPED = 0.25


class Exported(NamedTuple):
    """The outcome of exporting many results."""

    grey: GreyScale | None
    # The outputs that are whole now.
    places: list[str]
    # For each result that could not be exported, its name and the reason.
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
        raise JobError(f"workers keep dying on the pyramid{IF_MEMORY_IS_SHORT}") from error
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
    ending, failures = ending_of(path, settings), list[str]()
    stem = re.sub(rf"{re.escape(ending)}/*$", "", os.fspath(path), flags=re.IGNORECASE)
    folder, whole = as_place(stem or "."), list[str]()
    # The results that are to be exported, each with its output's place and its identity.
    wanted: dict[str, tuple[xr.Dataset, str, str]] = {}
    # The notes of the outputs that an earlier export of these very results has made, or begun.
    earlier: dict[str, Attributes] = {}

    @contextlib.contextmanager
    def failing_alone(name: str) -> Iterator[None]:
        try:
            yield
        except SliceReconError as error:
            failures.append(f"{name}: {error}")
            wanted.pop(name, None)

    for name, given in results.items():
        if isinstance(given, str) and (why := _why_never_begun(given)):
            listener.note(WARNING, f"{name} has no result: {why}")
            continue
        with failing_alone(name):
            result, place = _finished(given), f"{folder}/{_as_file_name(name)}{ending.rstrip('/')}"
            identity, note = _identity(result, settings), folders.read_note(place)
            wanted[name] = result, place, identity
            if isinstance(given, str) and not overwrite and note.get("export") == identity:
                earlier[name] = note
    # An export that was cut short has left the latest range in only some of the outputs.
    latest = max(earlier.values(), key=lambda note: note.get("time", 0), default={}).get("range")
    for name, note in earlier.items():
        result, place, _ = wanted[name]
        with failing_alone(name):
            is_done = note.get("range") == latest and not note.get("unfinished")
            if is_done and _is_whole(place, ending, result, settings) and not note.get("damaged"):
                whole.append(wanted.pop(name)[1])
    if whole:
        listener.note("Resuming", f"{so_many_are(len(whole), len(results), 'result')} done already")
    ranges: list[Sequence[float]] = [latest] if latest else []
    if is_kept := bool(ranges and wanted and not settings.range):
        listener.note("Range", "as the earlier exports have it; --overwrite chooses it afresh")
    own: dict[str, tuple[float, float]] = {}
    if settings.bits or (ending == pyramids.ENDING and not is_kept):
        for name, (result, _, _) in list(wanted.items()):
            with failing_alone(name):
                own[name] = choose_range(_volume(result, replace(settings, slices=None)), settings)
    if ranges := ranges if is_kept else [*ranges, *own.values()]:
        shared = float(np.min(ranges)), float(np.max(ranges))
        if settings.bits and not settings.range:
            _warn_of_misfits(own, GreyScale(settings.bits, *shared), listener)
        settings = replace(settings, range=shared)
    for name, (result, place, identity) in list(wanted.items()):
        note = {"export": identity, "range": settings.range, "time": time.time()}
        target, replaces = f"{shown(place)}/" if ending == "/" else shown(place), name in earlier
        with failing_alone(name):
            # Written before as well, so that a kill leaves no output without its note.
            with accessing(place):
                if overwrite or replaces or not pyramids.is_taken(place):
                    folders.write_note(place, note | {"unfinished": True})
            if ending == "/" and (overwrite or replaces) and not settings.slices:
                _remove_stale_slices(place, result, settings)
            named, source = NamedListener(name, listener), result.encoding.get("source", "")
            export_one(result, target, overwrite or replaces, settings, cluster, named)
            # It is made again until its result is mended, with the warning each time.
            folders.write_note(place, note | {"damaged": bool(source and damaged_slices(source))})
            whole.append(place)
            listener.note("Exported", target)
    low, high = map(float, settings.range or (0, 0))
    grey = GreyScale(settings.bits, low, high) if settings.bits and ranges else None
    return Exported(grey, whole, failures)


def _remove_stale_slices(place: str, result: xr.Dataset, settings: ExportSettings) -> None:
    """Remove the TIFFs of slices that a result no longer has, which would pass for its own."""
    stale = other_slices(Path(place), slice_names(_volume(result, settings)))
    inputs = inputs_of(result.attrs, result.encoding.get("source"))
    with accessing(place, "write"):
        refuse_replacing(stale, TIFF, inputs, True)
        for path in stale:
            path.unlink()


def _warn_of_misfits(
    own: Mapping[str, tuple[float, float]], grey: GreyScale, listener: Listener
) -> None:
    """Warn of the results whose own ranges get little of the shared one, or reach beyond it."""
    squeezed, clipped = [], []
    for name, (low, high) in own.items():
        first, last = np.clip((low, high), grey.low, grey.high)
        if last - first < (1 - _MOST_CLIPPED) * (high - low):
            clipped.append(f"{name} ({low:.3g} to {high:.3g})")
        elif last - first < _LEAST_SHARE * (grey.high - grey.low):
            greys = (round((end - grey.low) / grey.step) for end in (first, last))
            squeezed.append(f"{name} ({' to '.join(map(str, greys))})")
    if squeezed:
        listener.note(
            WARNING,
            f"all results share one range, and few of its {grey.most + 1} greys go to "
            f"{listed(squeezed)}; export unlike samples one by one, or give --overwrite "
            "without --bits",
        )
    if clipped:
        listener.note(
            WARNING,
            f"the earlier exports' range, {grey.low:.3g} to {grey.high:.3g}, clips "
            f"{listed(clipped)}; give --overwrite, or export unlike samples one by one",
        )


def _volume(result: xr.Dataset, settings: ExportSettings) -> Volume:
    return Volume.of(cropped(result, settings), settings.bin)


def _is_whole(place: str, ending: str, result: xr.Dataset, settings: ExportSettings) -> bool:
    """Whether all of an export is there. Only a folder of TIFFs exists before it is whole."""
    with accessing(place):
        if ending == "/":
            return set(children(place)).issuperset(slice_names(_volume(result, settings)))
        return pyramids.is_taken(place)


def _as_file_name(name: str) -> str:
    if not isinstance(name, str) or name in ("", ".", "..") or "/" in name:
        raise SliceReconError(f"{name!r} cannot be the name of a file; give its result another key")
    return name


def _why_never_begun(place: str) -> str:
    return "" if exists(place) else str(folders.read_note(place).get("error", ""))


def _finished(given: xr.Dataset | str) -> xr.Dataset:
    result = open_result(given) if isinstance(given, str) else given
    check_dataset(result)
    with reading("the status"):
        pending = int(np.count_nonzero(np.asarray(result.get("status", ())) == Status.PENDING))
    if pending:
        raise SliceReconError(
            f"it has {counted(pending, 'slice')} still to solve; wait for its job, or resume it"
        )
    return result


def _identity(result: xr.Dataset, settings: ExportSettings) -> str:
    """Return a fingerprint that changes with the flags, and whenever a slice is solved again."""
    with reading("the diagnostics"):
        checksums = np.asarray(result.get("diagnostics_checksum", ()))
    told = {name: value for name, value in asdict(settings).items() if value is not False}
    return f"{digest(checksums)} {told}"
