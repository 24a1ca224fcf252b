"""Results as files for other programs."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
import pandas as pd
import xarray as xr

from .._errors import SliceReconError
from .._formats.stack import reading
from .._settings import FBP, ExportSettings, speaking_python
from .._solvers.problem import Status
from .comparisons import GRID
from .places import PARTIAL, accessing, new_file
from .volumes import SLICE_NAME, Grey, choose_grey, write_nifti, write_tiff, write_tiffs

_INTERNAL = ("input_checksum", "diagnostics_checksum", "projected_remainder")


def to_table(result: xr.Dataset) -> pd.DataFrame:
    """The diagnostics with a row for each slice and, in a comparison, each choice of rules."""
    index = [name for name in (*GRID, "slice") if name in result.dims]
    names = [
        n for n, v in result.data_vars.items() if set(v.dims) <= set(index) and n not in _INTERNAL
    ]
    first = ["method", "param", "stop", "slice", "status", "iterations", "rre", "psnr", "ssim"]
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
    if "method" in table:
        table.loc[table["method"] == FBP, [name for name in GRID[1:] if name in table]] = ""
    keys = [name for name in (*GRID, "slice") if name in table]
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
        export_as(result, path, overwrite, ExportSettings(bits=bits, range=range))


def export_as(
    result: xr.Dataset, path: str | os.PathLike[str], overwrite: bool, settings: ExportSettings
) -> Grey | None:
    target = Path(path).expanduser()
    ending = next((end for end in (*_VOLUMES, *_TABLES) if target.name.lower().endswith(end)), "")
    is_folder = os.fspath(path).endswith(("/", os.sep)) or (not ending and target.is_dir())
    if not ending and not is_folder:
        endings = ", ".join([*_VOLUMES, *_TABLES])
        raise SliceReconError(
            f"cannot export to {path}: the name must end in {endings}, or in / for a folder"
        )
    if not isinstance(result, xr.Dataset):
        raise SliceReconError(f"export takes a whole result, not a {type(result).__name__}")
    if "slice" not in result.dims:
        result = result.expand_dims("slice")
    if ending in _TABLES and not is_folder:
        if settings.bits:
            raise SliceReconError(f"--bits is for TIFF and NIfTI, not for {ending}")
        with writing(target, overwrite) as partial:
            _TABLES[ending](result, partial)
        return None
    if result["reconstruction"].ndim != 3:
        raise SliceReconError(
            "a comparison holds several volumes; export one of the .zarr stores in its folder, or "
            "all of it as .nc or .csv"
        )
    with (_filling if is_folder else writing)(target, overwrite) as partial:
        grey = choose_grey(result, settings)
        (write_tiffs if is_folder else _VOLUMES[ending])(result, partial, grey)
    return grey


@contextmanager
def writing(target: Path, overwrite: bool) -> Iterator[Path]:
    if os.path.lexists(target) and not overwrite:
        raise SliceReconError(f"{target} exists; give --overwrite to replace it")
    with accessing(str(target), "write"):
        target.parent.mkdir(parents=True, exist_ok=True)
        with new_file(target) as partial:
            yield partial


@contextmanager
def _filling(folder: Path, overwrite: bool) -> Iterator[Path]:
    """An earlier export's slices are replaced once all the new ones exist. Other files stay."""
    with accessing(str(folder), "write"):
        folder.mkdir(parents=True, exist_ok=True)
        earlier = {file.name for file in folder.iterdir() if SLICE_NAME.fullmatch(file.name)}
        if earlier and not overwrite:
            raise SliceReconError(f"{folder / min(earlier)} exists; give --overwrite to replace it")
        with tempfile.TemporaryDirectory(prefix=PARTIAL, dir=folder) as partial:
            yield Path(partial)
            written = set(os.listdir(partial))
            for name in written:
                os.replace(Path(partial, name), folder / name)
        for name in earlier - written:
            (folder / name).unlink()


def _netcdf(result: xr.Dataset, path: Path) -> None:
    result = result.drop_encoding()
    for name, variable in result.data_vars.items():
        if variable.dtype.kind in "OT":
            result[name] = variable.compute().astype(object)
    with dask.config.set(scheduler="synchronous"):
        result.to_netcdf(path, engine="h5netcdf")


def _csv(result: xr.Dataset, path: Path) -> None:
    def as_text(value: object) -> object:
        """A spreadsheet would run a cell that starts like a formula."""
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula or str(value).startswith(("\t", "\r")) else value

    to_table(result).map(as_text).to_csv(path, index=False, encoding="utf-8")


_VOLUMES = {".tif": write_tiff, ".tiff": write_tiff, ".nii": write_nifti, ".nii.gz": write_nifti}
_TABLES = {".nc": _netcdf, ".csv": _csv}
