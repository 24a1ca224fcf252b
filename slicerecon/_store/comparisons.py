"""A comparison on disk: a folder with one result store for each choice of method and rules."""

import os
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from .._scans.readers.containers import check_format
from .places import accessing, as_place, read_attributes
from .results import open_single

GRID = ("method", "param", "stop")
FBP = "fbp"


def member_name(method: str, param: object, stop: str) -> str:
    return f"{FBP}.zarr" if method == FBP else f"{method}_{param}_{stop}.zarr"


def members(place: str) -> list[str]:
    """The result stores at `place`: itself, or those of its comparison."""
    with accessing(place):
        attributes = read_attributes(place) or {}
    if "compared_method" not in attributes:
        return [place]
    names = (member_name(*choice) for choice in product(*_axes(attributes).values()))
    return [f"{place}/{name}" for name in dict.fromkeys(names)]


def open_result(path: str | os.PathLike[str]) -> xr.Dataset:
    """A result store, or the folder of a comparison, as a lazy dataset."""
    place = as_place(path)
    if (stores := members(place)) == [place]:
        return open_single(path)
    attributes = read_attributes(place) or {}
    check_format(attributes, str(path))
    opened = {store.rpartition("/")[2]: open_single(store) for store in stores}
    axes, first = _axes(attributes), opened[member_name(FBP, "", "")]
    # FBP has no rules, so its one result stands in every cell of its row.
    cells = [opened[member_name(*choice)] for choice in product(*axes.values())]
    gathered = xr.Dataset(coords={**first.coords, **axes}, attrs=attributes)
    for name, variable in first.data_vars.items():
        if name in ("truth", "center"):
            gathered[name] = variable
        else:
            values = np.stack([cell[name].data for cell in cells])
            shape = (*map(len, axes.values()), *variable.shape)
            gathered[name] = ((*GRID, *variable.dims), values.reshape(shape), variable.attrs)
    return gathered


def _axes(attributes: dict[str, Any]) -> dict[str, list[str]]:
    return {name: attributes[f"compared_{name}"].split(",") for name in GRID}
