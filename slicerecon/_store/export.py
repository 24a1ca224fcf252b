"""Results as files for other programs."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import BinaryIO

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import SliceReconError
from .._formats.stack import reading
from .._listener import Journal, Listener, PythonWarnings
from .._names import local_path
from .._settings import ExportSettings, SolverSettings, speaking_python
from .._solvers.problem import Solution, Status
from .._text import counted
from . import protection
from .comparisons import GRID, grid_axes, relevant
from .losses import damaged_slices, describe_damage
from .metadata import is_ours
from .netcdf import write_netcdf
from .new_files import filling, writing
from .protection import inputs_of
from .solutions import as_result
from .volumes import (
    Grey,
    choose_grey,
    slice_names,
    unlike_neighbour,
    write_gzipped_nifti,
    write_nifti,
    write_tiff,
    write_tiffs,
)

_INTERNAL = ("input_checksum", "diagnostics_checksum", "projected_remainder")


def to_table(result: xr.Dataset | Solution | Mapping[str, xr.Dataset | Solution]) -> pd.DataFrame:
    """The diagnostics with a row for each slice and, in a comparison, each run.

    A `Solution` is one slice. The names of a mapping of results become the column `run`.
    """
    if isinstance(result, Solution):
        result = as_result(result)
    if not isinstance(result, xr.Dataset):
        tables = {name: to_table(one) for name, one in result.items()}
        return pd.concat(tables, names=["run", None]).reset_index(0).reset_index(drop=True)
    axes = [name for name in (*GRID, *grid_axes(result.attrs)) if name in result.variables]
    axes = [*dict.fromkeys([*axes, *(str(n) for n in result["status"].dims if n != "slice")])]
    index = [name for name in (*axes, "slice") if name in result.dims]
    names = [
        n for n, v in result.data_vars.items() if set(v.dims) <= set(index) and n not in _INTERNAL
    ]
    first = [*axes, "slice", "status", "iterations", "rre", "psnr", "ssim"]
    first.append("validation_error")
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


def export(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    overwrite: bool = False,
    *,
    bits: int | None = None,
    range: tuple[float, float] | None = None,
) -> None:
    """Write a result as TIFF, NIfTI or netCDF, or its diagnostics as CSV, by the name's ending.

    A `path` that ends in `/` is a folder with a TIFF for each slice. With `bits`, 8 or 16, images
    are whole numbers that span one `range` of values, which the file states.
    """
    with speaking_python():
        export_as(result, path, overwrite, ExportSettings(bits=bits, range=range), PythonWarnings())


def export_as(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    overwrite: bool,
    settings: ExportSettings,
    listener: Listener,
) -> Grey | None:
    target = local_path(path)
    ending = next((end for end in (*_VOLUMES, *_TABLES) if target.name.lower().endswith(end)), "")
    is_folder = os.fspath(path).endswith(("/", os.sep)) or (not ending and os.path.isdir(target))
    if not ending and not is_folder:
        endings = ", ".join([*_VOLUMES, *_TABLES])
        raise SliceReconError(
            f"cannot export to {path}: the name must end in {endings}, or in / for a folder"
        )
    if not isinstance(result, xr.Dataset):
        raise SliceReconError(f"export takes a whole result, not a {type(result).__name__}")
    inputs, journal = inputs_of(result.attrs, result.encoding.get("source")), Journal(listener)
    result = result if "slice" in result.dims else result.expand_dims("slice")
    if ending in _TABLES and not is_folder:
        if settings.bits:
            raise SliceReconError(f"--bits is for TIFF and NIfTI, not for {ending}")
        kind, write_table = _TABLES[ending]
        with writing(target, kind, inputs, overwrite) as file, warning_of_blanks(result, journal):
            write_table(result, file)
        return None
    if result["reconstruction"].ndim != 3:
        raise SliceReconError(
            "a comparison holds several volumes; export one of the .zarr stores in its folder, or "
            "all of it as .nc or .csv"
        )
    blanks = warning_of_blanks(result, journal, "black" if settings.bits else "NaN")
    if not is_folder:
        kind, write_volume = _VOLUMES[ending]
        with writing(target, kind, inputs, overwrite) as file, blanks:
            write_volume(result, file, grey := choose_grey(result, settings))
        return grey
    names = slice_names(result)
    with filling(target, names, protection.TIFF, inputs, overwrite) as partial, blanks:
        write_tiffs(result, partial, grey := choose_grey(result, settings))
    if other := unlike_neighbour(target, names):
        journal.warn(
            f"{target / other}, from an earlier export, differs from the new slices in its size, "
            "type or range of greys; give both exports the same --bits and --range"
        )
    return grey


@contextmanager
def warning_of_blanks(
    result: xr.Dataset, journal: Journal, blank: str = "NaN"
) -> Iterator[list[str]]:
    """Warns of the slices that lack an image, and yields what there is to say of damage.

    If a damaged slice cannot be read, the error names it.
    """
    place, damaged = result.encoding.get("source", ""), []
    if place and is_ours(place):
        numbers = set(result["slice"].values.tolist())
        damaged = [number for number in damaged_slices(place) if number in numbers]
    damage = [describe_damage(place, damaged)] if damaged else []
    try:
        # Counted first, since a running job may finish a slice after its blank is written.
        with reading("the status"):
            statuses = np.asarray(result.get("status", ()))
        yield damage
    except SliceReconError as error:
        if damage:
            raise SliceReconError(f"cannot read all of the result: {damage[0]}") from error
        raise
    if damage:
        journal.warn(f"{damage[0]}. Images that are lost are {blank}")
    if missing := int(np.isin(statuses, (Status.PENDING, Status.FAILED)).sum()):
        journal.warn(f"no image yet for {counted(missing, 'slice')}; they are {blank}")


def _csv(result: xr.Dataset, file: BinaryIO) -> None:
    def as_text(value: object) -> object:
        """A spreadsheet would run a cell that starts like a formula."""
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula or str(value).startswith(("\t", "\r")) else value

    to_table(result).map(as_text).to_csv(file, index=False, encoding="utf-8")


_VOLUMES = {
    ".tif": (protection.TIFF, write_tiff),
    ".tiff": (protection.TIFF, write_tiff),
    ".nii": (protection.NIFTI, write_nifti),
    ".nii.gz": (protection.NIFTI, write_gzipped_nifti),
}
_TABLES = {".nc": (protection.NETCDF, write_netcdf), ".csv": (protection.TABLE, _csv)}
