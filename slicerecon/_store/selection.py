"""Lets `.sel(method="ba-gkb")` choose along a comparison's `method` dimension.

xarray keeps that keyword for inexact lookups. With no other label it would select nothing, in
silence, and a mean over one method would be a mean over all.
"""

from collections.abc import Mapping
from typing import Any

import xarray as xr

_LOOKUPS = (None, "nearest", "pad", "ffill", "backfill", "bfill")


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
        # Numbers share the `param` axis with the names of rules, so they are held as text.
        if isinstance(labels.get("param"), int | float):
            labels["param"] = str(float(labels["param"]))
        return super().sel(labels, method, tolerance, drop)  # type: ignore[misc]


class ComparisonArray(_SelectsMethod, xr.DataArray):
    __slots__ = ()


class Comparison(_SelectsMethod, xr.Dataset):
    __slots__ = ()

    def __getitem__(self, key: Any) -> Any:
        found = super().__getitem__(key)
        has_methods = isinstance(found, xr.DataArray) and "method" in found.dims
        return ComparisonArray(found) if has_methods else found
