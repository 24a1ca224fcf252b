"""A TIFF file, with every page of every series in it."""

import math
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile

from .._errors import SliceReconError
from .._scan_geometry import ScanGeometry
from .._text import listed, shape_text
from .source import Source
from .stack import Region, Stack


def read(path: Path, dataset: str | None) -> Source:
    with tifffile.TiffFile(path) as file:
        source = Source(_stack(path, file, dataset), framed=True)
        imagej = file.imagej_metadata or {}
        if imagej.get("unit") and source.data.ndim == 3:
            across, down = file.pages.first.get_resolution(1)
            source.spacing = (imagej.get("spacing", 1.0), 1 / down, 1 / across)
            source.geometry = ScanGeometry(length_unit=imagej["unit"])
    return source


def frames(path: Path) -> Stack:
    """Only its own pages, though its OME header may speak for a whole run of files."""
    with tifffile.TiffFile(path, is_ome=False) as file:
        return _stack(path, file, None)


def _stack(path: Path, file: tifffile.TiffFile, dataset: str | None) -> Stack:
    _check_whole(path, file)
    stacks = [_series(path, file, index) for index in range(len(file.series))]
    if dataset is not None and dataset.isdecimal() and int(dataset) < len(stacks):
        return stacks[int(dataset)]
    full = [
        s for s, series in zip(stacks, file.series, strict=True) if not series.keyframe.is_reduced
    ]
    largest = max(full or stacks, key=lambda stack: stack.nbytes)
    # A lone small image of another size is a thumbnail.
    kept = [
        stack
        for stack in full or stacks
        if stack.shape[-2:] == largest.shape[-2:]
        or 4 * stack.nbytes > largest.nbytes
        or stack.ndim > 2
    ]
    if len(kept) > 1 and any(s.shape[-2:] != largest.shape[-2:] or s.ndim > 3 for s in kept):
        choices = listed(f"{index} ({shape_text(s.shape)})" for index, s in enumerate(stacks))
        raise SliceReconError(f"{path} holds the series {choices}; choose one with --dataset")
    if "S" in file.series[stacks.index(largest)].axes and not file.is_shaped:
        # tifffile itself saves arrays with an axis of 3 or 4 as colour, and says so.
        raise SliceReconError(f"{path} is a colour image; save it with one value a pixel")
    return Stack.joined(str(path), kept)


def _check_whole(path: Path, file: tifffile.TiffFile) -> None:
    """tifffile leaves out the pages that it cannot reach."""
    count, handle = len(file.pages), file.filehandle
    handle.seek(file.pages.next_page_offset or 0)
    link = handle.read(file.tiff.offsetsize)
    is_cut = not count or len(link) < file.tiff.offsetsize
    is_cut = is_cut or struct.unpack(file.tiff.offsetformat, link)[0] >= handle.size
    if not is_cut:
        last = file.pages[count - 1]
        ends = np.add(last.dataoffsets, last.databytecounts)
        found = sum(series.size // series.keyframe.size for series in file.series)
        is_cut = ends.max() > handle.size or found < (file.imagej_metadata or {}).get("images", 0)
    if is_cut:
        raise SliceReconError(f"{path} is cut short or damaged: some of its pages are not there")


def _series(path: Path, file: tifffile.TiffFile, index: int) -> Stack:
    series = file.series[index]
    shape, dtype = tuple(series.shape), np.dtype(series.dtype).newbyteorder(file.byteorder)
    if series.kind == "ome" and any(page is None for page in series.pages):
        raise SliceReconError(
            f"{path} is one file of an OME series, and another of them is missing"
        )
    if series.dataoffset is not None and not series.is_multifile:
        stack, native = Stack.of_file(path, series.dataoffset, shape, dtype), series.dtype
        if len(shape) > 2:
            return stack
        return replace(stack.mapped(lambda rows: np.asarray(rows, native), native), chunks=shape)
    by_page = len(shape) > 2 and len(series) == math.prod(shape[:-2]) == max(shape[:-2])
    shape = (len(series), *shape[-2:]) if by_page else shape
    options = {} if series.kind == "ome" else {"is_ome": False}

    def fetch(region: Region) -> np.ndarray:
        with tifffile.TiffFile(path, **options) as opened:
            if not by_page:
                return np.asarray(opened.asarray(series=index)[region])
            pages = opened.asarray(range(shape[0])[region[0]], series=index)
            return np.asarray(pages.reshape(-1, *shape[1:])[:, region[1], region[2]])

    return Stack(str(path), shape, dtype, (1, *shape[1:]) if by_page else shape, fetch)
