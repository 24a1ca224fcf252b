"""Arrays in memory, xarray objects, and classic netCDF files, which xarray opens."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import SliceReconError
from ..containers import from_container
from ..entries import Container, Entry
from ..source import Source
from ..stack import Stack


def read(given: Any, dataset: str | None) -> Source:
    if isinstance(given, Path):
        opened = xr.open_dataset(given, engine="scipy", decode_times=False, cache=False)
        # areaDetector numbers its types, and the odd ones are unsigned.
        if "array_data" in opened and opened.attrs.get("dataType") in (1, 3, 5):
            opened["array_data"].attrs["_Unsigned"] = "true"
        return from_container(_container(str(given), opened), dataset)
    if isinstance(given, xr.DataArray):
        name = "sinogram" if given.name is None and "angle" in given.dims else str(given.name)
        return from_container(_container("the DataArray", given.to_dataset(name=name)), name)
    if isinstance(given, xr.Dataset):
        return from_container(_container("the Dataset", given), dataset)
    if not hasattr(given, "shape") and not isinstance(given, list | tuple):
        raise SliceReconError(
            f"the input is a {type(given).__name__}; give a path, an xarray object or an array"
        )
    if isinstance(given, np.ma.MaskedArray):
        given = np.ma.filled(given.astype(float), np.nan)
    array = given if hasattr(given, "shape") else np.asarray(given)
    chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)
    return Source(Stack.of("the array", array, chunks))


def _container(name: str, dataset: xr.Dataset) -> Container:
    entries = {}
    for key, variable in dataset.variables.items():
        if isinstance(variable.dtype, np.dtype):
            chunks = [max(sizes) for sizes in variable.chunks] if variable.chunks else None
            stack = Stack.of(f"{key} in {name}", variable, chunks)
            entries[str(key)] = Entry(stack, variable.attrs, tuple(map(str, variable.dims)))
    return Container(name, entries, dataset.attrs)
