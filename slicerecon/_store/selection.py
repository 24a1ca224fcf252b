"""Lets `.sel(method="ba-gkb")` choose along a comparison's `method` dimension.

xarray keeps that keyword for inexact lookups. With no other label it would select nothing, in
silence, and a mean over one method would be a mean over all.
"""

from collections.abc import Mapping
from typing import Any

import xarray as xr

from .._functions import UserFunction
from .comparisons import label

_OF_ONE_RUN = {"slice", "y", "x", "iteration"}
_LOOKUPS = (None, "nearest", "pad", "ffill", "backfill", "bfill")


def _as_labels(value: Any) -> Any:
    """Turn numbers, switches and functions into the text that a coordinate holds."""
    if isinstance(value, list):
        return list(map(_as_labels, value))
    if isinstance(value, bool | None):
        return label(value)
    if callable(value):
        return UserFunction("", value).name
    return str(float(value)) if isinstance(value, int | float) else value


class _SelectsMethod:
    __slots__ = ()

    def sel(
        self: Any,
        indexers: Mapping[Any, Any] | None = None,
        method: Any = None,
        tolerance: Any = None,
        drop: bool = False,
        **labels: Any,
    ) -> Any:
        labels = {**(indexers or {}), **labels}
        if not (isinstance(method, str | None) and method in _LOOKUPS):
            labels["method"], method = method, None
        for name, value in labels.items():
            if name in self.dims and name in self.coords and self[name].dtype.kind == "U":
                labels[name] = _as_labels(value)
        return super().sel(labels, method, tolerance, drop)  # type: ignore[misc]


class ComparisonArray(_SelectsMethod, xr.DataArray):
    """A variable of a comparison, whose `sel` takes `method` as a dimension."""

    __slots__ = ()


class Comparison(_SelectsMethod, xr.Dataset):
    """A comparison's dataset, whose `sel` takes `method` as a dimension."""

    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        has_runs = isinstance(found, xr.DataArray) and not set(found.dims) <= _OF_ONE_RUN
        return ComparisonArray(found) if has_runs else found
