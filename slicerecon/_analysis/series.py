"""A result or a comparison as a list of runs, each a dataset over slices."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import xarray as xr

from .._errors import SliceReconError
from .._settings import FBP
from .._store.comparisons import GRID
from .figures import run_label

Results = xr.Dataset | Mapping[str, xr.Dataset]


class Run(NamedTuple):
    label: str
    data: xr.Dataset
    method: str
    # Counts the choices of rules, which tell apart the runs of one method.
    variant: int


def runs_of(results: Results) -> list[Run]:
    """A mapping's results go by its keys."""
    if not isinstance(results, Mapping):
        raise SliceReconError(
            f"a result is needed, not a {type(results).__name__}; open_result opens one"
        )
    if not isinstance(results, xr.Dataset):
        runs = [(name, runs_of(result)) for name, result in results.items()]
        return [
            Run(
                f"{name}: {run.label}" if len(variants) > 1 else str(name),
                run.data,
                str(name),
                index,
            )
            for name, variants in runs
            for index, run in enumerate(variants)
        ]
    if "status" not in results:
        raise SliceReconError("this dataset is no result: it has no `status`")
    if "slice" not in results.dims:
        results = results.expand_dims("slice")
    axes = {name: results[name].values.tolist() for name in GRID if name in results.dims}
    found = []
    for method in axes.pop("method", [None]):
        part = results if method is None else results.sel({"method": method})
        name = (
            str(part["method"].item()) if "method" in part.coords else part.attrs.get("method", "")
        )
        name = "as planned" if "plan" in part.attrs else name
        cells = list(product(*axes.values()))[: 1 if name == FBP else None]
        for variant, cell in enumerate(cells):
            chosen = dict(zip(axes, cell, strict=True))
            label = run_label(
                name, {axis: value for axis, value in chosen.items() if len(axes[axis]) > 1}
            )
            found.append(Run(label, part.sel(chosen), name, variant))
    return found
