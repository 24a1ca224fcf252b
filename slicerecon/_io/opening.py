"""From whatever a user gives as an input to the reader for it."""

import glob
import importlib
import os
from pathlib import Path

from .._common.names import is_url, local_path
from .._common.robust import stride
from .._errors import SliceReconError
from . import other_scans, runs
from .formats import esrf, scanners
from .registry import DICOM, HEADERLESS, NAMES, PICTURES, RAW_FRAME, format_of, run_format
from .registry import ZARR_FILES as ZARR_FILES
from .sibling_folders import add_sibling_fields
from .source import Source
from .stack import reading

# DICOM files are told only by their first bytes. About so many files are opened to look for them.
_FILES_OPENED = 200


def open_source(given: object, dataset: str | None = None, raw_frame: str | None = None) -> Source:
    """Open a path, a pattern, a URL, an xarray object or an array with its format's reader."""
    is_named = isinstance(given, str | os.PathLike)
    before = RAW_FRAME.set(raw_frame)
    try:
        with reading(given if is_named else "the input"):
            source = _read(given, dataset)
    finally:
        RAW_FRAME.reset(before)
    source.data = source.data.checked()
    source.notes += filter(None, [source.data.note])
    if is_named and Path(str(given)).name.lower().startswith("sino") and not source.evidence:
        source.evidence, source.named_sinogram = "it is named a sinogram", True
        source.framed = False
    return source


def _read(given: object, dataset: str | None) -> Source:
    if not isinstance(given, str | os.PathLike):
        return _read_with("labelled", given, dataset)
    if is_url(given):
        return _read_with("zarr_store", given, dataset)
    path = local_path(given)
    if not path.exists():
        matches = [Path(name) for name in sorted(glob.glob(str(path))) if os.path.isfile(name)]
        if not matches:
            what = "no file matches" if glob.has_magic(str(path)) else "there is no file or folder"
            raise SliceReconError(f"{what} {given}")
        if len(matches) == 1:
            return _read(matches[0], dataset)
        return _read_many(matches, matches[0].parent, given, dataset, is_chosen=True)
    if any((path / name).exists() for name in ZARR_FILES):
        return _read_with("zarr_store", str(path), dataset)
    if path.is_dir():
        return _read_many(runs.two_levels(path), path, given, dataset, is_chosen=False)
    if not (found := format_of(path)):
        _refuse_headerless([path], given)
        problem = "is empty" if not path.stat().st_size else "is damaged, or in no known format"
        raise SliceReconError(f"{given} {problem}; slicerecon reads {NAMES}")
    return _read_with(found.module, path, dataset)


def _read_many(
    files: list[Path], folder: Path, given: object, dataset: str | None, is_chosen: bool
) -> Source:
    scientific = [file for file in files if run_format(file) not in PICTURES]
    some = scientific[:: stride(len(scientific), _FILES_OPENED)]
    if [*map(format_of, some)].count(DICOM) > sum(map(bool, map(run_format, some))):
        source = _read_with("dicom", scientific, dataset)
        if not is_chosen:
            other_scans.note_beside_dicom(source, folder)
        return source
    if not any(map(run_format, files)):
        _refuse_headerless(files, given)
        pattern = "" if is_chosen else other_scans.pattern_of_inputs(folder)
        raise SliceReconError(
            f"{given} is no Zarr store and holds no TIFF or DICOM files, nor PNG, JPEG, BMP, FITS, "
            "EDF or .xrm ones; name a single file"
            + (f", or many scans with {pattern}" if pattern else "")
        )
    try:
        run = runs.find_run(files, folder, is_chosen)
    except SliceReconError:
        if not is_chosen:
            other_scans.refuse_several(folder, _open_entry)
        raise
    source = scanners.with_scanner_file(runs.read_run(run, folder), run, folder)
    if not is_chosen:
        other_scans.note_the_rest(source, run, folder, _open_entry)
    # Laboratory scanners apply their own fields.
    if not source.signal:
        add_sibling_fields(esrf.with_info_file(source, run), run)
    return source


def _refuse_headerless(files: list[Path], given: object) -> None:
    if any(file.name.lower().endswith(HEADERLESS.endings_in_a_run) for file in files):
        raise SliceReconError(
            f"{given} seems to hold frames with no header; give their size and type, as in "
            "--raw-frame 2048x1536:uint16"
        )


def _open_entry(path: Path) -> Source:
    return _read(path, None)


def _read_with(module: str, given: object, dataset: str | None) -> Source:
    """Import a reader and use it. Readers are imported late, since their libraries load slowly."""
    source: Source = importlib.import_module(f".formats.{module}", __package__).read(given, dataset)
    return source
