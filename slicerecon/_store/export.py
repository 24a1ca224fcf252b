"""Results as files for other programs."""

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import partial
from typing import BinaryIO

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import SliceReconError
from .._formats.stack import reading
from .._listener import Journal, Listener
from .._names import local_path
from .._settings import ExportSettings, SolverSettings
from .._solvers.problem import Solution, Status
from .._text import counted
from .._urls import is_url
from . import protection, pyramids
from .comparisons import GRID, grid_axes, relevant
from .excerpts import Volume, binned_dataset, cropped
from .greys import GreyScale, as_stored, choose_grey, choose_range, dtype_of
from .losses import damaged_slices, describe_damage
from .metadata import is_ours
from .netcdf import write_netcdf
from .new_files import filling, writing
from .places import as_place
from .protection import inputs_of
from .solutions import as_result
from .volumes import (
    slice_names,
    unlike_neighbour,
    write_gzipped_nifti,
    write_nifti,
    write_tiff,
    write_tiffs,
)

_INTERNAL = ("input_checksum", "diagnostics_checksum", "projected_remainder")


def to_table(result: xr.Dataset | Solution | Mapping[str, xr.Dataset | Solution]) -> pd.DataFrame:
    """Tabulate the diagnostics, with a row for each slice and, in a comparison, each run.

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


def ending_of(path: str | os.PathLike[str], settings: ExportSettings) -> str:
    """Return the ending that tells the kind of export, or `/` for a folder of TIFFs."""
    text, endings = os.fspath(path), (pyramids.ENDING, *_VOLUMES, *_TABLES)
    ending = next((end for end in endings if text.lower().endswith(end)), "")
    if text.lower().rstrip("/").endswith(pyramids.ENDING) or (settings.ome and not ending):
        ending = pyramids.ENDING
    elif not ending and (text.endswith(("/", os.sep)) or os.path.isdir(local_path(text))):
        ending = "/"
    if not ending:
        raise SliceReconError(
            f"cannot export to {path}: the name must end in {', '.join(endings)}, or in / for a "
            "folder"
        )
    if ending != pyramids.ENDING:
        if is_url(text):
            raise SliceReconError(f"only a pyramid, NAME{pyramids.ENDING}, can go to a URL")
        if settings.ome:
            raise SliceReconError(f"--ome is for a name that ends in {pyramids.ENDING}")
        if settings.range and not settings.bits:
            raise SliceReconError("--range goes with --bits 8 or --bits 16")
    if settings.bits and ending == ".csv":
        raise SliceReconError("--bits is for images, not for .csv")
    return ending


def run_here(tasks: Sequence[pyramids.SlabTask], memory: float) -> Iterator[None]:
    """Run a pyramid's tasks one by one in this process."""
    return (task() for task in tasks)


def export_as(
    result: xr.Dataset,
    path: str | os.PathLike[str],
    overwrite: bool,
    settings: ExportSettings,
    listener: Listener,
    run: pyramids.Runner = run_here,
) -> GreyScale | None:
    """Write a result in the format that the path's ending names.

    `run` does the tasks of a pyramid. Returns the grey scale of whole numbers, if there is one.
    """
    target, ending = local_path(path), ending_of(path, settings)
    if not isinstance(result, xr.Dataset):
        raise SliceReconError(f"export takes a whole result, not a {type(result).__name__}")
    inputs, journal = inputs_of(result.attrs, result.encoding.get("source")), Journal(listener)
    result = cropped(result, settings)
    blanks = warning_of_blanks(result, journal, "black" if settings.bits else "NaN")
    if ending in _TABLES:
        kind, write_table = _TABLES[ending]
        with writing(target, kind, inputs, overwrite) as file, blanks:
            grey = choose_grey(Volume.of(result, settings.bin), settings) if settings.bits else None
            write_table(result if ending == ".csv" else _packed(result, settings.bin, grey), file)
        return grey
    if set(result["reconstruction"].dims) - {"time"} != {"slice", "y", "x"}:
        raise SliceReconError(
            "a comparison holds several volumes; export one of the .zarr stores in its folder, or "
            "all of it as .nc or .csv"
        )
    volume = Volume.of(result, settings.bin)
    if ending == pyramids.ENDING:
        place = as_place(path)
        name = place.rpartition("/")[2].removesuffix(ending)
        with pyramids.replacing(place, inputs, overwrite) as building, blanks:
            window = choose_range(volume, settings)
            grey = GreyScale(settings.bits, *window) if settings.bits else None
            pyramid = pyramids.Pyramid.of(volume, building, settings.ome or "0.5", grey)
            progress = partial(listener.progress, "Exporting")
            pyramids.write_pyramid(volume, pyramid, window, name, run, progress)
        return grey
    if ending != "/":
        kind, write_volume = _VOLUMES[ending]
        with writing(target, kind, inputs, overwrite) as file, blanks:
            write_volume(volume, file, grey := choose_grey(volume, settings))
        return grey
    names = slice_names(volume)
    with filling(target, names, protection.TIFF, inputs, overwrite) as hidden, blanks:
        write_tiffs(volume, hidden, grey := choose_grey(volume, settings))
    if other := unlike_neighbour(target, names):
        journal.warn(
            f"{target / other}, from an earlier export, differs from the new slices in its size, "
            "type or range of greys; give both exports the same --bits and --range"
        )
    return grey


def _packed(result: xr.Dataset, factor: int, grey: GreyScale | None) -> xr.Dataset:
    """Bin a result, and pack its reconstruction into whole numbers that netCDF's readers unpack."""
    result = binned_dataset(result, factor)
    if grey is None:
        return result
    images = result["reconstruction"]
    numbers = xr.apply_ufunc(
        partial(as_stored, grey=grey), images, dask="parallelized", output_dtypes=[dtype_of(grey)]
    )
    scale = {"scale_factor": grey.step, "add_offset": grey.low}
    return result.assign(reconstruction=numbers.assign_attrs(images.attrs | scale))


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
        they_are = "it is" if missing == 1 else "they are"
        journal.warn(f"no image yet for {counted(missing, 'slice')}; {they_are} {blank}")


def _csv(result: xr.Dataset, file: BinaryIO) -> None:
    def as_text(value: object) -> object:
        """Quote a cell that starts like a formula, which a spreadsheet would run."""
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
