"""The Python forms of the commands."""

import atexit
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack, cast

import xarray as xr

from ._analysis.diagnostics import read_diagnostics
from ._analysis.summary import ranking_lines
from ._clusters.cluster import Cluster
from ._common.listener import Listener, PythonWarnings
from ._common.names import local_path
from ._common.text import counted
from ._console import Console
from ._errors import JobError, SliceReconError
from ._jobs.config import with_config
from ._jobs.exporting import export_many, export_one
from ._jobs.many_inputs import inputs_of_many, is_a_list_of_paths, make_requests
from ._jobs.request import Request, default_output, make_request
from ._jobs.start import submit_many, submit_one
from ._keywords import (
    CompareOptions,
    ImportOptions,
    Place,
    ReconstructOptions,
    SimulateOptions,
    Span,
    showing_keywords,
)
from ._settings import (
    ClusterSettings,
    ExportSettings,
    SolverSettings,
    refuse_unknown,
    speaking_python,
)
from ._store.datasets import open_result, open_scan
from ._store.output_status import read_output_status
from ._store.progress import read_warnings

if TYPE_CHECKING:
    from distributed import Client

    from ._report.preview import Preview

# A dataset or, for many inputs, a dict of them. Checkers let `Any` pass for the second.
Datasets: TypeAlias = xr.Dataset | Any


@showing_keywords
def reconstruct(
    data: object,
    output: Place | None = None,
    *,
    settings: SolverSettings | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    quiet: bool = False,
    watch: bool = False,
    **options: Unpack[ReconstructOptions],
) -> Datasets:
    """Reconstruct every slice, and return the result store as a lazy dataset.

    `data` is a path, an xarray object, or an array with `angles=`. With no angles it is an image
    volume, from which a scan is simulated. `options` are the flags of `slicerecon submit`, such as
    `method="ab-gmres"` or `max_iter=50`, and override `settings`. `geometry=` also takes a
    `ParallelGeometry` or a `FanGeometry`.

    `output` defaults to NAME.recon.zarr beside a path, and otherwise to a temporary store that
    lasts until Python exits. The same call again resumes. Without `client`, a local Dask cluster
    is started and stopped. `quiet` leaves out notices and progress.

    A list of paths gives a dict of results by name, and `output` is then their folder. A scan that
    fails is warned of, and is not in the dict. A time series has a `time` dimension. With `watch`,
    `data` is a pattern, and scans are reconstructed as they arrive until the call is interrupted.
    `config` names a TOML file of options, which those of the call override.
    """
    given = _with_settings(options, settings, ReconstructOptions)
    if watch:
        return _watch(data, output, client, overwrite, quiet, given)
    if inputs := inputs_of_many(data, output):
        return _run_many(inputs, output, client, overwrite, quiet, given, "submit")
    if output is None and isinstance(data, str | os.PathLike):
        output = default_output(data)
    return _run(data, output, client, overwrite, quiet, given, "submit")


@showing_keywords
def compare(
    data: object,
    output: Place | None = None,
    *,
    settings: SolverSettings | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Unpack[CompareOptions],
) -> xr.Dataset:
    """Reconstruct with each combination of several settings, and return them as one lazy dataset.

    The arguments are those of `reconstruct`, but `projector` and any solver setting take a list,
    which becomes a dimension. Functions go by their names, or by their keys in a mapping. `method`
    defaults to all four, and `fbp` and `fbp-auto` are added as baselines. `output` is a folder, by
    default a temporary one.
    """
    _refuse_many(data, "compare")
    given = _with_settings(options, settings, CompareOptions)
    return _run(data, output, client, overwrite, quiet, given, "compare")


@showing_keywords
def simulate(
    volume: object,
    output: Place | None = None,
    *,
    client: "Client | None" = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Unpack[SimulateOptions],
) -> xr.Dataset:
    """Project an image volume and add noise. Returns the scan store as a lazy dataset.

    `options` are the flags of `slicerecon simulate`. `output` defaults to a temporary store.
    """
    _refuse_many(volume, "simulate")
    with speaking_python():
        refuse_unknown(options, SimulateOptions.__annotations__, "simulate")
        given = with_config(options, SimulateOptions.__annotations__)
        return _store_scan(volume, output, client, overwrite, quiet, given, "simulate")


@showing_keywords
def import_scan(
    data: object,
    output: Place | None = None,
    *,
    client: "Client | None" = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Unpack[ImportOptions],
) -> Datasets:
    """Read and correct a scan, as `slicerecon import` does. Returns the store as a lazy dataset.

    `output` defaults to a temporary store. The same call again resumes. A list of paths gives a
    dict of scans by name, as in `reconstruct`.
    """
    with speaking_python():
        refuse_unknown(options, ImportOptions.__annotations__, "import_scan")
        given = with_config(options, ImportOptions.__annotations__)
        if inputs := inputs_of_many(data, output):
            folder = output or _temporary()
            return _run_many(inputs, folder, client, overwrite, quiet, given, "import")
        return _store_scan(data, output, client, overwrite, quiet, given, "import")


@showing_keywords
def preview(
    data: object,
    output: Place | None = None,
    *,
    settings: SolverSettings | None = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Unpack[ReconstructOptions],
) -> "Preview":
    """Show a scan and what `reconstruct` would make of it, on one page.

    The result displays in a notebook, and its `html` is the page. `output` names a file for it.
    """
    from ._report.preview import make_preview

    _refuse_many(data, "preview")
    with speaking_python(), _listener(quiet) as listener:
        refuse_unknown(options, ReconstructOptions.__annotations__, "preview")
        place = default_output(data) if isinstance(data, str | os.PathLike) else "result.zarr"
        given = _with_settings(options, settings, ReconstructOptions)
        request = make_request(data, place, False, given, "preview")
        path = None if output is None else local_path(output)
        page = make_preview(request, path, overwrite, listener)
    _raise_if_strict(request, page._warnings)
    return page


def export(
    result: xr.Dataset | Mapping[str, xr.Dataset],
    path: Place,
    overwrite: bool = False,
    *,
    bits: int | None = None,
    range: tuple[float, float] | None = None,
    slices: Span | None = None,
    region: str | tuple[Span, Span] | None = None,
    bin: int = 1,
    circle: bool = False,
    ome: str | None = None,
    client: "Client | None" = None,
    workers: int | None = None,
    memory_limit: str | int | None = None,
) -> None:
    """Write a result, or its diagnostics as CSV, in the format that the path's ending names.

    A `path` that ends in `/` is a folder with a TIFF for each slice. With `bits`, 8 or 16, images
    are whole numbers that span one `range` of values, which the file states. `slices` go by their
    numbers, `region` is rows and columns, and `bin` averages so many voxels along each axis.
    `circle` sets what lies outside the field of view to 0.

    A dict of results goes to a folder, with one range for all: `views.tif` gives `views/NAME.tif`.
    A large pyramid, of `ome` version 0.5 or 0.4, is written by local `workers` or by a `client`'s.
    """
    listener = PythonWarnings()
    with speaking_python():
        settings = ExportSettings(
            bits=bits, range=range, slices=slices, region=region, bin=bin, circle=circle, ome=ome
        )
        local = ClusterSettings(workers=workers, memory_limit=memory_limit)
        with Cluster(local, client, listener) as cluster:
            if isinstance(result, xr.Dataset) or not isinstance(result, Mapping):
                export_one(result, path, overwrite, settings, cluster, listener)
                return
            exported = export_many(cast(Any, result), path, overwrite, settings, cluster, listener)
        if exported.failures:
            raise SliceReconError("; and ".join(exported.failures))


def _with_settings(
    options: Mapping[str, object], settings: object, takes: type
) -> dict[str, object]:
    """Merge a call's config, `settings` and keywords. Each overrides those before it."""
    if settings is not None and not isinstance(settings, SolverSettings):
        raise SliceReconError(
            f"settings must be a SolverSettings, not a {type(settings).__name__}; each setting "
            "may also be given as a keyword"
        )
    with speaking_python():
        given = (settings._changed() if settings else {}) | dict(options)
        return with_config(given, takes.__annotations__)


def _watch(
    data: object,
    output: Place | None,
    client: "Client | None",
    overwrite: bool,
    quiet: bool,
    options: Mapping[str, object],
) -> dict[str, xr.Dataset]:
    from ._jobs.watching import watch
    from ._report.overview import keep_current

    patterns = data if is_a_list_of_paths(data) else [data]
    with speaking_python(), Console(is_endless=True) as console:
        if not is_a_list_of_paths(patterns):
            raise SliceReconError(f"--watch needs a pattern, not a {type(data).__name__}")
        names, listener = [os.fspath(p) for p in patterns], PythonWarnings() if quiet else console
        watch(names, output, overwrite, options, listener, client, keep_current)
    return {}


def _refuse_many(data: object, function: str) -> None:
    if is_a_list_of_paths(data):
        raise SliceReconError(
            f"{function} takes one input, but was given {counted(len(data), 'path')} in a "
            f"{type(data).__name__}; call it for each"
        )


def _run_many(
    inputs: Sequence[str],
    output: Place | None,
    client: "Client | None",
    overwrite: bool,
    quiet: bool,
    options: Mapping[str, object],
    command: str,
) -> dict[str, xr.Dataset]:
    """Run many inputs, and open their stores. A detached job gives only those it has begun."""
    with speaking_python(), _listener(quiet) as listener:
        requests = make_requests(inputs, output, overwrite, options, command, listener)
        scans = submit_many(requests, listener, client)
        failures = [f"{scan.name}: {scan.error}" for scan in scans if scan.errors]
        if len(failures) == len(scans):
            raise JobError(f"no scan has a result. {'; and '.join(failures)}")
    statuses = {s.name: read_output_status(s.request.place) for s in scans if not s.errors}.items()
    failures += [f"{name}: {counted(s.failed, 'slice')} failed" for name, s in statuses if s.failed]
    for failure in failures:
        warnings.warn(failure, stacklevel=3)
    _raise_if_strict(
        requests[0], failures + [f"{name}: {text}" for name, s in statuses for text in s.warnings]
    )
    if command == "import":
        return {name: open_scan(s.place) for name, s in statuses if s.state == "complete"}
    return {name: open_result(s.place) for name, s in statuses if s.total}


def _store_scan(
    data: object,
    output: Place | None,
    client: "Client | None",
    overwrite: bool,
    quiet: bool,
    options: Mapping[str, object],
    command: str,
) -> xr.Dataset:
    request = make_request(data, output or _temporary(), overwrite, options, command)
    with _listener(quiet) as listener:
        submit_one(request, listener, client)
    _raise_if_strict(request, read_warnings(request.place))
    return open_scan(request.place)


def _run(
    data: object,
    output: Place | None,
    client: "Client | None",
    overwrite: bool,
    quiet: bool,
    options: Mapping[str, object],
    command: str,
) -> xr.Dataset:
    if output is None and options.get("detach"):
        raise SliceReconError("a detached job needs an output that outlasts this process")
    with speaking_python(), _listener(quiet) as listener:
        request = make_request(data, output or _temporary(), overwrite, options, command)
        submit_one(request, listener, client)
        if request.grid and not request.cluster.detach:
            for line in ranking_lines(read_diagnostics(request.place)):
                listener.note("", line)
    status = read_output_status(request.place)
    if not request.cluster.detach and (failed := status.failed):
        warnings.warn(f"{counted(failed, 'slice')} failed; `message` says why", stacklevel=3)
    _raise_if_strict(request, status.warnings)
    return open_result(request.place)


def _raise_if_strict(request: Request, found: Sequence[str]) -> None:
    """Turn a finished job's warnings into an error under `strict`. Its output stays."""
    if request.warning.strict and found:
        raise SliceReconError(f"strict=True, and there is a warning: {'; and '.join(found)}")


@contextmanager
def _listener(quiet: bool) -> Iterator[Listener]:
    with Console() as console:
        yield PythonWarnings() if quiet else console


def _temporary() -> str:
    folder = tempfile.mkdtemp(prefix="slicerecon-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return os.path.join(folder, "store.zarr")
