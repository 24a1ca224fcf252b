"""Results as files for other programs."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from .._common.listener import Journal, Listener
from .._common.names import is_url, local_path
from .._common.text import counted
from .._common.units import short_unit
from .._errors import SliceReconError
from .._io.stack import reading
from .._settings import ExportSettings
from .._solvers.problem import Status
from .._store import protection
from .._store.losses import damaged_slices, describe_damage
from .._store.metadata import is_ours
from .._store.new_files import filling, writing
from .._store.places import as_place
from .._store.protection import inputs_of
from .._store.tables import write_csv
from . import pyramids
from .excerpts import AXES, Volume, binned_dataset, cropped, images_of
from .greys import CLIPPED, GreyScale, as_stored, choose_range, dtype_of
from .netcdf import write_netcdf
from .volumes import (
    metaimage_header,
    slice_names,
    unlike_neighbour,
    write_gzipped_nifti,
    write_hdf5,
    write_mrc,
    write_nifti,
    write_raw,
    write_tiff,
    write_tiffs,
)


def ending_of(path: str | os.PathLike[str], settings: ExportSettings) -> str:
    """Return the ending that tells the kind of export, or `/` for a folder of TIFFs."""
    text, endings = os.fspath(path), (pyramids.ENDING, *_VOLUMES, ".raw", *_DATASETS)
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


def check_dataset(result: object) -> None:
    """Refuse to export anything but a dataset."""
    if not isinstance(result, xr.Dataset):
        raise SliceReconError(
            f"export takes a whole result, not a {type(result).__name__}; open_result opens one"
        )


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
    check_dataset(result)
    inputs, journal = inputs_of(result.attrs, result.encoding.get("source")), Journal(listener)
    # Any range of slices gets the greys of the whole volume, so that ranges fit together.
    whole, result = cropped(result, replace(settings, slices=None)), cropped(result, settings)

    def choose_grey() -> GreyScale | None:
        if not settings.bits:
            return None
        grey = GreyScale(settings.bits, *choose_range(Volume.of(whole, settings.bin), settings))
        if settings.bits == 8 and not settings.range:
            listener.note("Clipped", f"{CLIPPED}; --bits 16 or --range keeps them")
        return grey

    blanks = warning_of_blanks(result, journal, "black" if settings.bits else "NaN")
    if ending in _DATASETS:
        kind, write_dataset = _DATASETS[ending]
        with writing(target, kind, inputs, overwrite) as file, blanks:
            grey = choose_grey()
            write_dataset(result if ending == ".csv" else _packed(result, settings.bin, grey), file)
        return grey
    if set(images_of(result).dims) - {"time"} != set(AXES):
        raise SliceReconError(
            "a comparison holds several volumes; export one of the .zarr stores in its folder, or "
            "all of it as .nc or .csv"
        )
    volume = Volume.of(result, settings.bin)
    if ending == pyramids.ENDING:
        place = as_place(path)
        name = place.rpartition("/")[2].removesuffix(ending)
        with pyramids.replacing(place, inputs, overwrite) as building, blanks:
            grey = choose_grey()
            window = (grey.low, grey.high) if grey else choose_range(volume, settings)
            pyramid = pyramids.Pyramid.of(volume, building, settings.ome or "0.5", grey)
            progress = partial(listener.progress, "Exporting")
            pyramids.write_pyramid(volume, pyramid, window, name, run, progress)
        return grey
    if ending in _OWN_UNITS:
        listener.note("Units", _on_units(volume, _OWN_UNITS[ending]))
    if ending == ".raw":
        listener.note("Header", f"{target.with_suffix('.mhd')}, which is the file to open")
        beside = writing(target.with_suffix(".mhd"), protection.MARKED, inputs, overwrite)
        with beside as header, writing(target, protection.RAW, inputs, overwrite) as file, blanks:
            write_raw(volume, file, grey := choose_grey())
            header.write(metaimage_header(volume, target.name, grey))
        return grey
    if ending != "/":
        kind, write_volume = _VOLUMES[ending]
        with writing(target, kind, inputs, overwrite) as file, blanks:
            write_volume(volume, file, grey := choose_grey())
        return grey
    names = slice_names(volume)
    with filling(target, names, protection.TIFF, inputs, overwrite) as hidden, blanks:
        write_tiffs(volume, hidden, grey := choose_grey())
    if other := unlike_neighbour(target, names):
        journal.warn(
            f"{target / other}, from an earlier export, differs from the new slices in its size, "
            "type or range of greys; give both exports the same --bits and --range"
        )
    return grey


def _on_units(volume: Volume, own: str) -> str:
    """Say what a format that has its `own` unit of length makes of a volume's."""
    if unit := short_unit(volume.attributes.get("length_unit")):
        return f"this format has lengths in {own}, but values stay per {unit}"
    return f"the result states none, so other programs will take its voxel size for {own}"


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
    """Warn of the slices that lack an image, and yield what there is to say of damage.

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


_VOLUMES = {
    ".tif": (protection.TIFF, write_tiff),
    ".tiff": (protection.TIFF, write_tiff),
    ".nii": (protection.NIFTI, write_nifti),
    ".nii.gz": (protection.NIFTI, write_gzipped_nifti),
    ".h5": (protection.MARKED, write_hdf5),
    ".mrc": (protection.MARKED, write_mrc),
}
_OWN_UNITS = {".mrc": "angstroms", ".raw": "mm"}
_DATASETS = {".nc": (protection.NETCDF, write_netcdf), ".csv": (protection.TABLE, write_csv)}
