"""The Python forms of the commands."""

import atexit
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Unpack

import xarray as xr

from ._analysis.figures import read_figures
from ._analysis.summary import ranking_lines
from ._console import Console
from ._errors import SliceReconError
from ._jobs.importing import make_scan
from ._jobs.request import Request, default_output, make_request
from ._jobs.submit import submit
from ._keywords import (
    CompareOptions,
    ImportOptions,
    Place,
    ReconstructOptions,
    SimulateOptions,
    showing_keywords,
)
from ._listener import Listener, PythonWarnings
from ._names import local_path
from ._settings import SolverSettings, refuse_unknown, speaking_python
from ._store.datasets import open_result, open_scan
from ._store.progress import read_progress, read_warnings
from ._text import counted

if TYPE_CHECKING:
    from distributed import Client

    from ._report.preview import Preview


@showing_keywords
def reconstruct(
    data: object,
    output: Place | None = None,
    *,
    settings: SolverSettings | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Unpack[ReconstructOptions],
) -> xr.Dataset:
    """Reconstruct every slice, and return the result store as a lazy dataset.

    `data` is a path, an xarray object, or an array with `angles=`. With no angles it is an image
    volume, from which a scan is simulated. `options` are the flags of `slicerecon submit`, such as
    `method="ab-gmres"` or `max_iter=50`, and override `settings`. `geometry=` also takes a
    `ParallelGeometry` or a `FanGeometry`.

    `output` defaults to NAME.recon.zarr beside a path, and otherwise to a temporary store that
    lasts until Python exits. The same call again resumes. Without `client`, a local Dask cluster
    is started and stopped. `quiet` leaves out notices and progress.
    """
    if output is None and isinstance(data, str | os.PathLike):
        output = default_output(data)
    return _run(data, output, settings, client, overwrite, quiet, options, "submit")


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
    """As `reconstruct`, but any solver setting takes a list, and becomes a dimension.

    So does `projector`. Functions go by their names, or by their keys in a mapping. `method`
    defaults to all four, and `fbp` and `fbp-auto` are added as baselines. `output` is a folder, by
    default a temporary one.
    """
    return _run(data, output, settings, client, overwrite, quiet, options, "compare")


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
    with speaking_python():
        refuse_unknown(options, SimulateOptions.__annotations__, "simulate")
        return _store_scan(volume, output, client, overwrite, quiet, options, "simulate")


@showing_keywords
def import_scan(
    data: object,
    output: Place | None = None,
    *,
    client: "Client | None" = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Unpack[ImportOptions],
) -> xr.Dataset:
    """Read and correct a scan, as `slicerecon import` does. Returns the store as a lazy dataset.

    `output` defaults to a temporary store. The same call again resumes.
    """
    with speaking_python():
        refuse_unknown(options, ImportOptions.__annotations__, "import_scan")
        return _store_scan(data, output, client, overwrite, quiet, options, "import")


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

    with speaking_python(), _listener(quiet) as listener:
        refuse_unknown(options, ReconstructOptions.__annotations__, "preview")
        place = default_output(data) if isinstance(data, str | os.PathLike) else "result.zarr"
        request = make_request(
            data, place, False, (asdict(settings) if settings else {}) | {**options}, "preview"
        )
        path = None if output is None else local_path(output)
        page = make_preview(request, path, overwrite, listener)
    _be_strict(request, page._warnings)
    return page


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
        make_scan(request, listener, client)
    _be_strict(request, read_warnings(request.place))
    return open_scan(request.place)


def _run(
    data: object,
    output: Place | None,
    settings: SolverSettings | None,
    client: "Client | None",
    overwrite: bool,
    quiet: bool,
    options: Mapping[str, object],
    command: str,
) -> xr.Dataset:
    if output is None and options.get("detach"):
        raise SliceReconError("a detached job needs an output that outlasts this process")
    options = (settings._changed() if settings else {}) | dict(options)
    with speaking_python(), _listener(quiet) as listener:
        request = make_request(data, output or _temporary(), overwrite, options, command)
        submit(request, listener, client)
        if request.grid and not request.cluster.detach:
            for line in ranking_lines(read_figures(request.place)):
                listener.note(line)
    progress = read_progress(request.place)
    if not request.cluster.detach and (failed := progress.counts["failed"]):
        warnings.warn(f"{counted(failed, 'slice')} failed; `message` says why", stacklevel=3)
    _be_strict(request, progress.warnings)
    return open_result(request.place)


def _be_strict(request: Request, found: Sequence[str]) -> None:
    """Whatever was written stays."""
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
