"""Stores as lazy xarray datasets. Workers need none of this, and are spared importing xarray."""

import os
from itertools import product

import numpy as np
import xarray as xr

from .._errors import SliceReconError
from .._formats.stack import reading
from .._formats.versions import check_format, stored_warnings
from .._recipe.axes import SCAN
from .._settings import FBP
from .._urls import zarr_store
from .comparisons import GRID, grid_axes, member_name, members
from .metadata import refuse_damaged
from .places import as_place, read_attributes, shown
from .results import check_result
from .selection import Comparison


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """A result store, or the folder of a comparison, as a lazy dataset."""
    place = as_place(path)
    refuse_damaged(place)
    if (stores := members(place)) == [place]:
        return _open_single(place)
    attributes = read_attributes(place) or {}
    check_format(attributes, str(path))
    for store in stores:
        refuse_damaged(store)
    opened = {store.rpartition("/")[2]: _open_single(store) for store in stores}
    axes, first = grid_axes(attributes), opened[member_name(FBP, "", "")]
    # FBP has no rules, so its one result stands in every cell of its row.
    cells = [opened[member_name(*choice)] for choice in product(*axes.values())]
    gathered = Comparison(coords={**first.coords, **axes}, attrs=attributes)
    gathered.attrs["warnings"] = stored_warnings(attributes)
    for name, variable in first.data_vars.items():
        if name in ("truth", "center"):
            gathered[name] = variable
        else:
            values = np.stack([cell[name].data for cell in cells])
            shape = (*map(len, axes.values()), *variable.shape)
            gathered[name] = ((*GRID, *variable.dims), values.reshape(shape), variable.attrs)
    gathered.encoding["source"] = place
    return gathered


def open_scan(path: str | os.PathLike[str]) -> xr.Dataset:
    """A scan store as a lazy dataset, with `sinogram` as (slice, angle, detector)."""
    refuse_damaged(place := as_place(path))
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


def _open_single(place: str) -> xr.Dataset:
    check_result(place)
    result = _open_dataset(place)
    # Viewers read it from the store. Here it would only stop `to_netcdf`.
    result.attrs.pop("ome", None)
    return result
