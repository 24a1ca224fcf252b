"""Stores as lazy xarray datasets. Workers need none of this, and are spared importing xarray."""

import contextlib
import os

import numpy as np
import xarray as xr

from .._calibrate.axes import SCAN
from .._common.text import listed
from .._common.urls import zarr_store
from .._errors import SliceReconError
from .._io.stack import reading
from .._io.versions import check_format, stored_warnings
from .._settings import FBP
from .comparisons import USED, cells, grid_axes, member_name, members
from .folders import outputs_in
from .metadata import is_ours, refuse_damaged
from .places import as_place, exists, read_attributes, shown
from .results import check_result
from .selection import Comparison
from .series import STEPS, gathered_warnings, is_begun, step_places


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a result store, or the folder of a comparison or a time series, as a lazy dataset."""
    place = as_place(path)
    refuse_damaged(place)
    if steps := step_places(place):
        return _open_series(place, steps)
    if (stores := members(place)) == [place]:
        return _open_single(place)
    attributes = read_attributes(place) or {}
    check_format(attributes, str(path))
    for store in stores:
        refuse_damaged(store)
    opened = {store.rpartition("/")[2]: _open_single(store) for store in stores}
    axes = grid_axes(attributes)
    first = next(member for member in opened.values() if member.attrs["method"] == FBP)
    longest = max(opened.values(), key=lambda member: member.sizes["iteration"])["iteration"]
    found = [
        opened[member_name(cell)].reindex(iteration=longest, copy=False) for cell in cells(axes)
    ]
    sizes = tuple(map(len, axes.values()))
    used = {
        n: (tuple(axes), np.reshape([one.attrs.get(n, "") for one in found], sizes)) for n in USED
    }
    labels = {name: _coordinate(name, values) for name, values in axes.items()}
    gathered = Comparison(coords={**found[0].coords, **labels, **used}, attrs=attributes)
    gathered.attrs["warnings"] = stored_warnings(attributes)
    for name, variable in first.data_vars.items():
        if name in ("truth", "center"):
            gathered[name] = variable
        else:
            values = np.stack([one[name].data for one in found])
            values = values.reshape((*sizes, *values.shape[1:]))
            gathered[name] = ((*axes, *variable.dims), values, variable.attrs)
    gathered.encoding["source"] = place
    return gathered


def _coordinate(name: str, labels: list[str]) -> list[str] | list[float]:
    """Turn a numeric setting's labels into numbers. Those of `param` stay text, among its rules."""
    with contextlib.suppress(ValueError):
        if name in ("max_iter", "tau", "rns_tol", "noise_level", "upper"):
            return [int(text) if name == "max_iter" else float(text) for text in labels]
    return labels


def open_scan(path: str | os.PathLike[str]) -> xr.Dataset:
    """Open a scan store as a lazy dataset, with `sinogram` as (slice, angle, detector)."""
    refuse_damaged(place := as_place(path))
    if place.endswith("/scan") and not exists(place) and is_ours(place.removesuffix("/scan")):
        raise SliceReconError(f"{path} was not kept; repeat the job's command with --keep-scan")
    scan = _open_dataset(place)
    if "sinogram" not in scan or "angle" not in scan.variables:
        raise SliceReconError(
            f"{path} is no scan store, since it lacks `sinogram` or `angle`; "
            "`slicerecon import` and `slicerecon simulate` make one"
        )
    return scan.transpose(*SCAN, ..., missing_dims="ignore")


def _open_dataset(place: str) -> xr.Dataset:
    with reading(shown(place)):
        try:
            dataset: xr.Dataset = xr.open_zarr(zarr_store(place), consolidated=False)
        except FileNotFoundError:
            raise SliceReconError(f"there is no Zarr store at {shown(place)}") from None
    check_format(dataset.attrs, shown(place))
    if "slicerecon_format" in dataset.attrs:
        dataset.attrs["warnings"] = stored_warnings(dataset.attrs)
    dataset.encoding["source"] = place
    return dataset


def _open_series(place: str, steps: list[str]) -> xr.Dataset:
    """Stack a series' steps along `time`. One that is not begun is blank, as pending slices are."""
    attributes = read_attributes(place) or {}
    check_format(attributes, shown(place))
    opened = {step: open_result(step) for step in steps if is_begun(step)}
    if not opened:
        raise SliceReconError(
            f"no step of {shown(place)} is begun; wait for its job, or run its command again"
        )
    first = next(iter(opened.values()))
    series = xr.Dataset(coords={"time": np.arange(len(steps)), **first.coords}, attrs=attributes)
    del series.attrs[STEPS]
    series["time"].attrs["long_name"] = "step of the series"
    series.attrs["warnings"] = gathered_warnings(
        [opened[step].attrs["warnings"] if step in opened else [] for step in steps]
    )
    for name, variable in first.data_vars.items():
        fill = {"f": np.nan, "O": "", "T": ""}.get(variable.dtype.kind, 0)
        blank = np.full_like(variable.data, fill)
        values = np.stack([opened[step][name].data if step in opened else blank for step in steps])
        series[name] = (("time", *variable.dims), values, variable.attrs)
    series.encoding["source"] = place
    return series


def _open_single(place: str) -> xr.Dataset:
    if inner := outputs_in(place):
        names = listed((output.rpartition("/")[2] for output in inner), 3)
        raise SliceReconError(f"{shown(place)} is a folder of results; name one of {names}")
    check_result(place)
    result = _open_dataset(place)
    # Viewers read it from the store. Here it would only stop `to_netcdf`.
    result.attrs.pop("ome", None)
    return result
