"""One reader for each format. A file's format is told by its first bytes, not by its name."""

import glob
import importlib
import os
from pathlib import Path
from typing import Any

from ..._errors import SliceReconError
from ..._settings import ReadingSettings
from ..source import Source
from ..stack import reading

FORMATS = "Zarr, HDF5, NeXus, netCDF, TIFF, MRC, MATLAB, NumPy, NIfTI and DICOM"

# Where in a file, what is there, and the module that reads it.
_SIGNATURES = (
    (0, b"MATLAB", "matlab"),
    (0, b"\x89HDF", "hdf5"),
    (512, b"\x89HDF", "hdf5"),
    (0, b"CDF", "labelled"),
    (0, b"\x93NUMPY", "npy"),
    (0, b"PK", "npy"),
    (128, b"DICM", "dicom"),
    (0, b"II*\0", "tiff"),
    (0, b"MM\0*", "tiff"),
    (0, b"II+\0", "tiff"),
    (0, b"MM\0+", "tiff"),
    (208, b"MAP", "mrc"),
    (344, b"n+1", "nifti"),
    (4, b"n+2", "nifti"),
)
# Compressed files, and old ones with no signature.
_ENDINGS = {".nii.gz": "nifti", ".hdr": "nifti", ".mrc": "mrc", ".st": "mrc", ".ali": "mrc"}
_ZARR_FILES = ("zarr.json", ".zgroup", ".zarray")


def open_source(given: Any, settings: ReadingSettings) -> Source:
    """`given` is a path, a pattern, a URL, an xarray object or an array."""
    module, place = _find_reader(given)
    with reading(given if isinstance(given, str | os.PathLike) else "the input"):
        source: Source = importlib.import_module(f".{module}", __name__).read(place, settings)
    source.data = source.data.checked()
    return source


def is_url(place: object) -> bool:
    return isinstance(place, str) and "://" in place


def format_of(path: Path) -> str | None:
    with reading(path), path.open("rb") as file:
        head = file.read(520)
    marked = (name for start, mark, name in _SIGNATURES if head[start:].startswith(mark))
    named = (name for ending, name in _ENDINGS.items() if path.name.lower().endswith(ending))
    return next(marked, None) or next(named, None)


def visible_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_file() and path.name[0] != ".")


def _find_reader(given: Any) -> tuple[str, Any]:
    if not isinstance(given, str | os.PathLike):
        return "labelled", given
    if is_url(given):
        return "zarr_store", given
    path = Path(given).expanduser()
    if not path.exists():
        matches = [Path(name) for name in sorted(glob.glob(str(path))) if os.path.isfile(name)]
        if not matches:
            what = "no file matches" if glob.has_magic(str(path)) else "there is no file or folder"
            raise SliceReconError(f"{what} {given}")
        if len(matches) == 1:
            return _find_reader(matches[0])
        return _folder_format(matches, given), matches
    if path.is_dir():
        if any((path / name).exists() for name in _ZARR_FILES):
            return "zarr_store", str(path)
        with reading(path):
            inner = [own for own in path.iterdir() if own.is_dir() and own.name[0] != "."]
            files = [file for folder in (path, *inner) for file in visible_files(folder)]
        return _folder_format(files, given), path
    if not (module := format_of(path)):
        problem = "is empty" if not path.stat().st_size else "is damaged, or in no known format"
        raise SliceReconError(f"{given} {problem}; slicerecon reads {FORMATS}")
    return module, path


def _folder_format(files: list[Path], given: Any) -> str:
    formats = [format_of(file) for file in files[:: len(files) // 200 + 1]]
    best = max(("tiff", "dicom"), key=formats.count)
    if best not in formats:
        raise SliceReconError(
            f"{given} is no Zarr store and holds no TIFF or DICOM files; name a single file"
        )
    return best
