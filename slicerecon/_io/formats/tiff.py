"""A TIFF file, with every page of every series in it."""

import math
import struct
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import tifffile

from ..._common.text import listed, shape_text
from ..._common.units import in_millimetres
from ..._errors import SliceReconError
from ..._scan_geometry import ScanGeometry
from ..colour import as_grey
from ..source import Source
from ..stack import BEST_COMPRESSION, Region, Stack, check_claim

_IN_COLOUR = (tifffile.PHOTOMETRIC.RGB, tifffile.PHOTOMETRIC.YCBCR)
_DEFLATE = (tifffile.COMPRESSION.DEFLATE, tifffile.COMPRESSION.ADOBE_DEFLATE)
# A lone image of another size is a thumbnail if the largest series has so many times its bytes.
_THUMBNAIL_RATIO = 4


def read(path: Path, dataset: str | None) -> Source:
    with tifffile.TiffFile(path) as file:
        source = Source(_stack(path, file, dataset, is_alone=True), framed=True)
        if source.data.ndim == 3:
            _calibrate(source, file)
    return source


def add_calibration(source: Source, path: Path) -> None:
    """Give a run of files the voxel size that its first states."""
    with tifffile.TiffFile(path) as file:
        _calibrate(source, file)


def _calibrate(source: Source, file: tifffile.TiffFile) -> None:
    """Read OME's or ImageJ's calibration. Plain TIFF's resolution is a printer's."""
    imagej = file.imagej_metadata or {}
    if file.is_ome:
        pixels = next(ElementTree.fromstring(file.ome_metadata).iterfind(".//{*}Pixels"))
        units = [pixels.get(f"PhysicalSize{axis}Unit", "um") for axis in "ZYX"]
        sizes = [float(pixels.get(f"PhysicalSize{axis}", 0)) for axis in "ZYX"]
        millimetres = np.multiply(sizes, [in_millimetres(own) or 0 for own in units])
        if not millimetres[2] > 0:
            return
        depth, down, across = (float(mm / millimetres[2] or 1) * sizes[2] for mm in millimetres)
        unit = units[2]
    elif imagej.get("unit"):
        # ImageJ escapes the micro sign.
        unit, depth = str(imagej["unit"]).replace("\\u00B5", "u"), imagej.get("spacing", 1.0)
        across, down = (1 / density for density in file.pages.first.get_resolution(1))
    else:
        return
    size = across if in_millimetres(unit) else None
    source.spacing = (depth, down, across)
    source.geometry = ScanGeometry(length_unit=unit, bin_size=size)


def frames(path: Path) -> Stack:
    """Open only the file's own pages, though its OME header may speak for a whole run."""
    with tifffile.TiffFile(path, is_ome=False) as file:
        return _stack(path, file, None, is_alone=False)


def _stack(path: Path, file: tifffile.TiffFile, dataset: str | None, is_alone: bool) -> Stack:
    _check_whole(path, file)
    stacks = [_in_grey(path, file, index, is_alone) for index in range(len(file.series))]
    if dataset is not None and dataset.isdecimal() and int(dataset) < len(stacks):
        return stacks[int(dataset)]
    full = [
        s for s, series in zip(stacks, file.series, strict=True) if not series.keyframe.is_reduced
    ]
    largest = max(full or stacks, key=lambda stack: stack.nbytes)
    kept = [
        stack
        for stack in full or stacks
        if stack.shape[-2:] == largest.shape[-2:]
        or _THUMBNAIL_RATIO * stack.nbytes > largest.nbytes
        or stack.ndim > 2
    ]
    if len(kept) > 1 and any(s.shape[-2:] != largest.shape[-2:] or s.ndim > 3 for s in kept):
        choices = listed(f"{index} ({shape_text(s.shape)})" for index, s in enumerate(stacks))
        raise SliceReconError(f"{path} holds the series {choices}; choose one with --dataset")
    series = file.series[stacks.index(largest)]
    if "S" in series.axes and not file.is_shaped and largest.ndim == len(series.shape):
        raise SliceReconError(
            f"{path} has channels that are neither grey nor RGB; save it with one value a pixel"
        )
    return Stack.joined(str(path), kept)


def _check_whole(path: Path, file: tifffile.TiffFile) -> None:
    """Refuse a file that is cut short, since tifffile skips the pages that it cannot reach."""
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


def _in_grey(path: Path, file: tifffile.TiffFile, index: int, is_alone: bool) -> Stack:
    series = file.series[index]
    if not _is_colour(series, file.is_shaped, is_alone):
        return _series(path, file, index, page_axes=2)
    stack = _series(path, file, index, page_axes=3)
    return as_grey(stack, stack.ndim - len(series.axes) + series.axes.index("S"))


def _is_colour(series: tifffile.TiffPageSeries, is_shaped: bool, is_alone: bool) -> bool:
    """Whether a series has colour channels, and not just an axis of 3 or 4 values."""
    page = series.keyframe
    has_alpha = page.samplesperpixel == 2 and any(page.extrasamples)
    if "S" not in series.axes or not (page.photometric in _IN_COLOUR or has_alpha):
        return False
    if not is_shaped or sum(size > 1 for size in series.shape) > 3:
        return True
    # tifffile saves any array with an axis of 3 or 4 as colour, and marks its files as shaped.
    if series.axes[-1] != "S" or series.dtype.kind != "u":
        return False
    if not is_alone:
        return True
    # A picture with nothing in it may be packed without limit, and is not worth unpacking to see.
    if page.nbytes > BEST_COMPRESSION * page.parent.filehandle.size:
        return False
    return not np.ptp(page.asarray()[..., :3], axis=-1).any()


def _series(path: Path, file: tifffile.TiffFile, index: int, page_axes: int) -> Stack:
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
    if series.keyframe.compression in _DEFLATE and not series.is_multifile:
        check_claim(str(path), shape, series.keyframe.bitspersample / 8, file.filehandle.size)
    counts = shape[:-page_axes]
    by_page = bool(counts) and len(series) == math.prod(counts) == max(counts)
    shape = (len(series), *shape[-page_axes:]) if by_page else shape
    options = {} if series.kind == "ome" else {"is_ome": False}

    def fetch(region: Region) -> np.ndarray:
        with tifffile.TiffFile(path, **options) as opened:
            if not by_page:
                return np.asarray(opened.asarray(series=index)[region])
            pages = opened.asarray(range(shape[0])[region[0]], series=index)
            return np.asarray(pages.reshape(-1, *shape[1:])[:, *region[1:]])

    return Stack(str(path), shape, dtype, (1, *shape[1:]) if by_page else shape, fetch)
