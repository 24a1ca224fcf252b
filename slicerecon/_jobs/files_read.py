"""Which files a job reads, so that it can watch them and no later command writes over them."""

import glob
import os

from .._calibrate.survey import Survey
from .._common.names import local_path
from .._io.input_files import patterns_of_name, patterns_of_run
from .._io.opening import ZARR_FILES
from .._io.registry import DICOM, format_of, run_format
from .._io.runs import two_levels
from .._io.stack import reading
from .._store import scans
from .request import Request


def files_of_values(request: Request, found: Survey) -> list[str]:
    """List patterns of the files that hold the projections, the flats and the darks."""
    frames, patterns = found.frames, list[str]()
    names = (request.given, request.reading.flat, request.reading.dark)
    with reading(request.name):
        for stack, name in zip((frames.data, frames.flats, frames.darks), names, strict=True):
            if stack and (files := stack.files()):
                patterns += files
            elif stack and isinstance(name, str | os.PathLike):
                patterns += _images_in(name) or patterns_of_name(name)
    return patterns


def _images_in(name: str | os.PathLike[str]) -> list[str]:
    """List patterns of the images in a folder that is no store, and may hold the output too."""
    folder = local_path(name)
    if not folder.is_dir() or any((folder / mark).exists() for mark in ZARR_FILES):
        return []
    return patterns_of_run(f for f in two_levels(folder) if run_format(f) or format_of(f) is DICOM)


def other_files(request: Request) -> list[str]:
    """List patterns of the files that the command names, and of a scan store's own inputs."""
    patterns = []
    for pattern in request.named_files:
        for place in glob.glob(pattern)[:1] or [pattern]:
            if os.path.isfile(place):
                patterns.append(pattern)
            else:
                patterns += (scans.read_identity(place) or {}).get("input_files", [])
    return patterns
