"""What no command writes over, whatever its flags: an input, or a file of another kind."""

import contextlib
import glob
import os
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._common.names import is_url
from .._errors import SliceReconError
from .._io.input_files import matching_files, patterns_of_name
from .._io.opening import ZARR_FILES
from .._io.registry import format_of
from . import metadata
from .places import as_place, shown

_FILE_ENDINGS = (".tif", ".tiff", ".nii", ".nii.gz", ".nc", ".csv", ".h5", ".npy", ".mat", ".png")
_NAMED_INPUTS = ("input", "flat", "dark", "angles")
# Enough for the header of any file that we write.
_HEAD_BYTES = 2**16
# In the header of an export, it tells that from a scan of the same format.
MARK = "Exported by slicerecon"


class FileKind(NamedTuple):
    """A kind of file that a command makes."""

    name: str
    # Whether a file, of which the first bytes are given, is of this kind.
    fits: Callable[[Path, bytes], bool]


def _is_no_data(path: Path, head: bytes) -> bool:
    """Whether a file holds nothing that could be a scan, or its angles."""
    is_text = b"\0" not in head or not head.strip(b"\0")
    return is_text and format_of(path) is None and len(re.findall(rb"\d+", head)) < 2


def _is_page(path: Path, head: bytes) -> bool:
    is_marked = head.lstrip().lower().startswith((b"<!doctype html", b"<html"))
    return is_marked or (path.suffix.lower() in (".html", ".htm") and _is_no_data(path, head))


def _is_tiff(path: Path, head: bytes) -> bool:
    is_exported = re.search(rb"ImageJ=.*\nspacing=.*\nunit=.*tifffile\.py", head, re.DOTALL)
    return bool(is_exported) or _is_no_data(path, head)


def _is_nifti(path: Path, head: bytes) -> bool:
    found = format_of(path)
    return found.module == "nifti" if found else _is_no_data(path, head)


def _is_netcdf(path: Path, head: bytes) -> bool:
    import h5py

    with contextlib.suppress(OSError), h5py.File(path, "r", locking=False) as file:
        return "slicerecon_format" in file.attrs and "sinogram" not in file
    return _is_no_data(path, head)


def _is_marked(path: Path, head: bytes) -> bool:
    return MARK.encode() in head or not head


def _is_raw(path: Path, head: bytes) -> bool:
    header = path.with_suffix(".mhd")
    return not head or (header.is_file() and MARK.encode() in _head(header))


def _is_table(path: Path, head: bytes) -> bool:
    return b"slice,status," in head.partition(b"\n")[0] or _is_no_data(path, head)


PAGE = FileKind("an HTML page", _is_page)
PICTURE = FileKind(
    "a PNG picture", lambda p, head: head.startswith(b"\x89PNG") or _is_no_data(p, head)
)
TIFF = FileKind("a TIFF that slicerecon exported", _is_tiff)
NIFTI = FileKind("a NIfTI file", _is_nifti)
NETCDF = FileKind("a result that slicerecon exported", _is_netcdf)
MARKED = FileKind("a file that slicerecon exported", _is_marked)
RAW = FileKind("a raw file that slicerecon exported", _is_raw)
TABLE = FileKind("a table that slicerecon exported", _is_table)


def inputs_of(attributes: Mapping[str, Any], place: str | None) -> list[str]:
    """List patterns of the files that a result was made from, also if they have moved with it."""
    patterns = list(map(str, np.atleast_1d(attributes.get("input_files", []))))
    folders = ["", *([os.path.dirname(place)] if place and not is_url(place) else [])]
    for name in (str(attributes[key]) for key in _NAMED_INPUTS if key in attributes):
        found = [pattern for folder in folders for pattern in patterns_of_name(name, folder)]
        # A folder may hold exports too. Where the files were recorded, they stand for it.
        patterns += [p for p in found if "input_files" not in attributes or not _is_folder(p)]
    return patterns


def _is_folder(pattern: str) -> bool:
    return any(map(os.path.isdir, glob.glob(pattern)))


def refuse_replacing(
    targets: Iterable[Path], kind: FileKind, inputs: Sequence[str], overwrite: bool
) -> None:
    """Raise unless each file is new, or may be replaced. `inputs` are patterns."""
    if not (existing := [target for target in targets if os.path.lexists(target)]):
        return
    protected = set(map(_identity, matching_files(inputs))) - {None}
    for target in existing:
        if _identity(target) in protected:
            why = "is an input"
        elif target.is_dir():
            why = "is a folder"
        elif target.exists() and not (target.is_file() and kind.fits(target, _head(target))):
            why = f"exists and is not {kind.name}"
        else:
            continue
        raise SliceReconError(f"{target} {why}, so it is left alone; choose another name")
    if not overwrite:
        raise SliceReconError(f"{existing[0]} exists; give --overwrite to replace it")


def refuse_holding(folder: str, inputs: Sequence[str]) -> None:
    """Raise if a folder that is to be replaced is or holds an input, or the working folder."""
    found = [as_place(name) for pattern in inputs for name in glob.glob(pattern)[:1] or [pattern]]
    if any(f"{place}/".startswith(f"{folder}/") for place in (*found, os.getcwd())):
        raise SliceReconError(
            f"{shown(folder)} is or holds an input or the working folder, so it is left alone; "
            "choose another name"
        )


def _identity(path: str | Path) -> tuple[int, int] | None:
    """Return the device and inode, which are the same for every name and link of one file."""
    with contextlib.suppress(OSError):
        status = os.stat(path)
        return status.st_dev, status.st_ino
    return None


def _head(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def check_output(output: str, given: object, others: Iterable[object] = ()) -> None:
    """Refuse, as a store, a file's name and a place whose writing would touch an input.

    `others` are the flats and the like. As plain files they may lie in the output, and are kept.
    """
    if output.lower().endswith(_FILE_ENDINGS):
        raise SliceReconError(
            f"the output is a Zarr store, but {shown(output)} is named like a file; give -o "
            "NAME.zarr, and make other formats from it with `slicerecon export`"
        )
    sources = _places(given) + [
        place for other in others for place in _places(other) if not os.path.isfile(place)
    ]
    for source in sources:
        holds_input = f"{source}/".startswith(f"{output.rstrip('/')}/")
        in_a_store = any(Path(source, name).exists() for name in ZARR_FILES)
        if holds_input or (output.startswith(f"{source}/") and (in_a_store or is_url(source))):
            raise SliceReconError(
                f"the output {shown(output)} and the input {shown(source)} are one, or one is "
                "inside the other; choose another output with -o"
            )
    holder, _, name = output.rpartition("/")
    if name == "scan" and holder and metadata.is_ours(holder):
        raise SliceReconError(
            f"{shown(output)} is the input of {shown(holder)}; choose another output with -o"
        )


def _places(name: object) -> list[str]:
    patterns = patterns_of_name(name)
    return [as_place(p) for pattern in patterns for p in glob.glob(pattern)[:1] or [pattern]]
