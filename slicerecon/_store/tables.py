"""A result's diagnostics as a table, in pandas or as CSV."""

from collections.abc import Mapping
from typing import BinaryIO

import numpy as np
import pandas as pd
import xarray as xr

from .._io.stack import reading
from .._settings import SolverSettings
from .._solvers.problem import Solution, Status
from .comparisons import GRID, grid_axes, relevant
from .solutions import as_results

_INTERNAL = ("input_checksum", "diagnostics_checksum", "projected_remainder")


def to_table(result: xr.Dataset | Solution | Mapping[str, xr.Dataset | Solution]) -> pd.DataFrame:
    """Tabulate the diagnostics, with a row for each slice and, in a comparison, each run.

    A `Solution` is one slice. The names of a mapping of results become the column `run`.
    """
    if isinstance(found := as_results(result), xr.Dataset):
        return _table(found)
    tables = {name: to_table(one) for name, one in found.items()}
    return pd.concat(tables, names=["run", None]).reset_index(0).reset_index(drop=True)


def _table(result: xr.Dataset) -> pd.DataFrame:
    axes = [name for name in (*GRID, *grid_axes(result.attrs)) if name in result.variables]
    axes = [*dict.fromkeys([*axes, *(str(n) for n in result["status"].dims if n != "slice")])]
    index = [name for name in (*axes, "slice") if name in result.dims]
    names = [
        n for n, v in result.data_vars.items() if set(v.dims) <= set(index) and n not in _INTERNAL
    ]
    first = [*axes, "slice", "status", "iterations", "rre", "psnr", "ssim", "validation_error"]
    with reading("the diagnostics"):
        figures = result[names].compute(scheduler="synchronous")
    figures = figures.map(lambda array: array.astype(object) if array.dtype.kind == "T" else array)
    table = (
        (figures.expand_dims("slice") if "slice" not in index else figures)
        .to_dataframe()
        .reset_index()
    )
    table["status"] = [str(Status(code)) for code in table["status"]]
    for name in axes if "method" in table else ():
        unused = [name not in relevant({"method": method, name: ""}) for method in table["method"]]
        if name in (*SolverSettings._names(), "projector") and any(unused):
            table[name] = table[name].mask(
                unused, "" if table[name].dtype.kind not in "if" else np.nan
            )
    keys = [name for name in (*axes, "slice") if name in table]
    order = [name for name in first if name in table] + sorted(set(table) - set(first))
    return table.drop_duplicates(keys)[order].reset_index(drop=True)


def write_csv(result: xr.Dataset, file: BinaryIO) -> None:
    """Write the table of a result's diagnostics as CSV."""

    def as_text(value: object) -> object:
        """Quote a cell that starts like a formula, which a spreadsheet would run."""
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula or str(value).startswith(("\t", "\r")) else value

    to_table(result).map(as_text).to_csv(file, index=False, encoding="utf-8")
