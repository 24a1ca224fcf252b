"""The Python forms of `submit`, `compare` and `simulate`."""

import atexit
import os
import shutil
import tempfile
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import xarray as xr

from ._console import Console
from ._errors import SliceReconError
from ._jobs.importing import make_scan
from ._jobs.request import default_output, make_request
from ._jobs.submit import submit
from ._listener import Listener
from ._settings import ClusterSettings, SimulationSettings, SolverSettings, refuse_unknown
from ._store.datasets import open_result, open_scan
from ._store.progress import read_progress
from ._text import counted

if TYPE_CHECKING:
    from distributed import Client

Place = str | os.PathLike[str]


def reconstruct(
    data: Any,
    output: Place | None = None,
    *,
    settings: SolverSettings | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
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


def compare(
    data: Any,
    output: Place | None = None,
    *,
    settings: SolverSettings | None = None,
    client: "Client | None" = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> xr.Dataset:
    """As `reconstruct`, but `method`, `param` and `stop` are lists and become dimensions.

    `method` defaults to all four, and FBP is added as a baseline. `output` is a folder, by
    default a temporary one.
    """
    return _run(data, output, settings, client, overwrite, quiet, options, "compare")


def simulate(
    volume: Any,
    output: Place | None = None,
    *,
    client: "Client | None" = None,
    overwrite: bool = False,
    quiet: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Project an image volume and add noise. Returns the scan store as a lazy dataset.

    `options` are the flags of `slicerecon simulate`. `output` defaults to a temporary store.
    """
    known = [*SimulationSettings._names(), *ClusterSettings._names(), "axes", "dataset", "slices"]
    refuse_unknown(options, set(known) - {"detach"}, "simulate")
    request = make_request(volume, output or _temporary(), overwrite, options, "simulate")
    with _listener(quiet) as listener:
        make_scan(request, listener, client)
    return open_scan(request.place)


def _run(
    data: Any,
    output: Place | None,
    settings: SolverSettings | None,
    client: "Client | None",
    overwrite: bool,
    quiet: bool,
    options: dict[str, Any],
    command: str,
) -> xr.Dataset:
    if output is None and options.get("detach"):
        raise SliceReconError("a detached job needs an output that outlasts this process")
    options = (asdict(settings) if settings else {}) | options
    request = make_request(data, output or _temporary(), overwrite, options, command)
    with _listener(quiet) as listener:
        submit(request, listener, client)
    if not request.cluster.detach and (failed := read_progress(request.place).counts["failed"]):
        warnings.warn(f"{counted(failed, 'slice')} failed; `message` says why", stacklevel=3)
    return open_result(request.place)


class _WarningsOnly(Listener):
    def note(self, line: str) -> None:
        if line.startswith("Warning: "):
            warnings.warn(line.removeprefix("Warning: "), stacklevel=2)


@contextmanager
def _listener(quiet: bool) -> Iterator[Listener]:
    with Console() as console:
        yield _WarningsOnly() if quiet else console


def _temporary() -> str:
    folder = tempfile.mkdtemp(prefix="slicerecon-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return os.path.join(folder, "store.zarr")
