"""A result or a comparison as a list of runs, each a dataset over slices."""

from collections.abc import Mapping
from typing import NamedTuple

import xarray as xr

from .._solvers.problem import Solution
from .._store.comparisons import cells
from .._store.solutions import as_results
from .diagnostics import run_label

Results = xr.Dataset | Solution | Mapping[str, xr.Dataset | Solution]


class Run(NamedTuple):
    """One choice of settings in a comparison, with its results over the slices."""

    label: str
    data: xr.Dataset
    method: str
    # Counts the runs of one method.
    variant: int


def runs_of(results: Results) -> list[Run]:
    """List the runs of a result, a comparison or a mapping, whose keys become their labels."""
    results = as_results(results)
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
    if "slice" not in results.dims:
        results = results.expand_dims("slice")
    dimensions = [str(name) for name in results["status"].dims if name != "slice"]
    axes = {name: results[name].values.tolist() for name in dimensions}
    found: dict[str, Run] = {}
    for cell in cells(axes):
        part = results.sel(cell)
        name = (
            str(part["method"].item()) if "method" in part.coords else part.attrs.get("method", "")
        )
        name = "as planned" if "plan" in part.attrs else name
        variant = sum(run.method == name for run in found.values())
        label = run_label({"method": name} | cell, axes)
        found.setdefault(label, Run(label, part, name, variant))
    return list(found.values())
