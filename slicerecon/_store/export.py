"""Results as files for other programs. Images are written a slice at a time."""

import importlib
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr

from .._errors import SliceReconError
from .._formats.stack import reading
from .._settings import FBP
from .._solvers.problem import Status
from .._units import in_millimetres, short_unit
from .comparisons import GRID
from .places import accessing, new_file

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
    figures = figures.map(lambda own: own.astype(object) if own.dtype.kind == "T" else own)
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


def export(result: xr.Dataset, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write a result as TIFF, NIfTI or netCDF, or its diagnostics as CSV, by the name's ending."""
    target = Path(path).expanduser()
    writer = next((w for end, w in _WRITERS.items() if target.name.lower().endswith(end)), None)
    if writer is None:
        raise SliceReconError(
            f"cannot export to {path}: the name must end in {', '.join(_WRITERS)}"
        )
    if not isinstance(result, xr.Dataset):
        raise SliceReconError(f"export takes a whole result, not a {type(result).__name__}")
    if "slice" not in result.dims:
        result = result.expand_dims("slice")
    if writer in (_tiff, _nifti) and result["reconstruction"].ndim != 3:
        raise SliceReconError(
            "a comparison holds several volumes; export one of the .zarr stores in its folder, or "
            "all of it as .nc or .csv"
        )
    with writing(target, overwrite) as partial:
        writer(result, partial)


@contextmanager
def writing(target: Path, overwrite: bool) -> Iterator[Path]:
    if os.path.lexists(target) and not overwrite:
        raise SliceReconError(f"{target} exists; give --overwrite to replace it")
    with accessing(str(target), "write"):
        target.parent.mkdir(parents=True, exist_ok=True)
        with new_file(target) as partial:
            yield partial


def _planes(result: xr.Dataset) -> Iterator[np.ndarray]:
    images = result["reconstruction"].transpose("slice", "y", "x")
    # Dask would take time in proportion to the whole volume to plan each single slice.
    step = max(1, 2**26 // images[0].nbytes)
    for first in range(0, len(images), step):
        with reading(f"slices from {int(images['slice'][first])} on"):
            block = images[first : first + step].compute(scheduler="synchronous").values
        yield from block.astype("<f4", copy=False)


def _voxel_size(result: xr.Dataset) -> list[float]:
    """As stored, times the stride with which each axis has since been thinned."""
    pixel, sizes = result.attrs["image_pixel_size"], []
    axes = {"slice": 1, "y": pixel, "x": pixel}
    for (name, step), size in zip(axes.items(), result.attrs["voxel_size"], strict=True):
        gaps = np.abs(np.diff(result[name].values))
        sizes.append(size * (round(float(np.median(gaps)) / step, 6) if gaps.size else 1))
    return sizes


def _tiff(result: xr.Dataset, path: Path) -> None:
    depth, height, width = _voxel_size(result)
    unit = short_unit(result.attrs.get("length_unit"))
    about = {"axes": "ZYX", "spacing": depth, "unit": unit or ("pixel" if width == 1 else "unit")}
    with warnings.catch_warnings():
        # Past 4 GB the file has one header for all its slices, which is how Fiji wants it.
        warnings.filterwarnings("ignore", ".*truncating ImageJ file")
        importlib.import_module("tifffile").imwrite(
            path,
            _planes(result),
            shape=tuple(result.sizes[name] for name in ("slice", "y", "x")),
            dtype="<f4",
            imagej=True,
            resolution=(1 / width, 1 / height),
            metadata=about,
        )


def _nifti(result: xr.Dataset, path: Path) -> None:
    nibabel = importlib.import_module("nibabel")
    shape = tuple(result.sizes[name] for name in ("x", "y", "slice"))
    millimetres = in_millimetres(result.attrs.get("length_unit"))
    sizes = np.array(_voxel_size(result)[::-1]) * (millimetres or 1)
    header = (nibabel.Nifti1Header if max(shape) < 2**15 else nibabel.Nifti2Header)(endianness="<")
    header.set_data_shape(shape)
    header.set_data_dtype(np.float32)
    affine = _affine(result, millimetres or 1) if "affine" in result.attrs else np.diag([*sizes, 1])
    header.set_qform(affine, code=int(result.attrs.get("affine_code", 2)))
    header.set_sform(affine, code=int(result.attrs.get("affine_code", 2)))
    header.set_xyzt_units("mm" if millimetres else "unknown")
    with nibabel.openers.Opener(str(path), "wb") as file:
        header.write_to(file)
        file.write(bytes(header.get_data_offset() - file.tell()))
        for plane in _planes(result):
            file.write(plane.tobytes())


def _affine(result: xr.Dataset, scale: float) -> np.ndarray:
    """From the voxels that are exported to where they were in the volume that came in."""
    pixel, indices = result.attrs["image_pixel_size"], np.eye(4)
    for axis, (name, unit) in enumerate({"x": pixel, "y": -pixel, "slice": 1}.items()):
        places = result[name].values / unit
        indices[axis, [axis, 3]] = np.median(np.diff(places)) if len(places) > 1 else 1, places[0]
    return np.vstack([scale * np.reshape(result.attrs["affine"], (3, 4)), [0, 0, 0, 1]]) @ indices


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


_WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {
    ".tif": _tiff,
    ".tiff": _tiff,
    ".nii": _nifti,
    ".nii.gz": _nifti,
    ".nc": _netcdf,
    ".csv": _csv,
}
