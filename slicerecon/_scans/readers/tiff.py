"""TIFF: one image, a multi-page file, or a run of files with their flats, darks and angles."""

import re
import weakref
from collections import defaultdict
from pathlib import Path

import numpy as np
import tifffile

from ..._errors import SliceReconError
from ..._settings import ReadingSettings
from ..._text import counted, listed, shape_text
from ..angle_files import read_angle_file
from ..source import Source
from ..stack import Stack, reading
from . import visible_files

_NUMBER = re.compile(r"((?:(?<![^\W_])(?<=[_ =])-)?\d+(?:\.\d+)?)")
_FLAT = re.compile(r"(?<![a-z])(flat|white|bright|ff|open_?beam)(_?fields?|s)?(?![a-z])", re.I)
_DARK = re.compile(r"(?<![a-z])(dark|df)(_?fields?|s)?(?![a-z])", re.I)
_ANGLE_FILE = re.compile(r"(.*(angle|theta).*\.(txt|csv|tsv|dat)|.*\.(raw)?tlt)", re.I)


def read(given: Path | list[Path], settings: ReadingSettings) -> Source:
    if isinstance(given, Path) and given.is_file():
        return _one_file(given)
    folder = given if isinstance(given, Path) else given[0].parent
    files = _tiffs(given if isinstance(given, list) else _two_levels(folder))
    flats, darks = (_marked(files, mark, folder) for mark in (_FLAT, _DARK))
    rest = [file for file in files if file not in {*flats, *darks}]
    if not rest:
        # These are the flats or darks themselves, named by --flat or --dark.
        return Source(_joined(files), framed=True)
    run = _longest_run(rest, folder) if isinstance(given, Path) else rest
    source = Source(_joined(run), framed=True)
    source.notes.append(f"Files: {counted(len(run), 'TIFF')}, {run[0].name} to {run[-1].name}")
    if skipped := sorted({file.name for file in rest} - {file.name for file in run}):
        source.notes.append(f"Skipped: {listed(skipped)}")
    _note_gaps(run, source)
    if run[0].name.lower().startswith(("sino", "proj")):
        source.evidence = f"its files are named like {run[0].name}"
        source.framed = not run[0].name.lower().startswith("sino")
    # Flats and darks are often kept beside a run, or beside the folder that holds it.
    for near in (folder, folder.resolve().parent) if not flats and not darks else ():
        others = _tiffs([file for file in visible_files(near) if file not in set(run)])
        flats, darks = (_marked(others, mark, near) for mark in (_FLAT, _DARK))
        if flats or darks:
            if near != folder and (settings.flat is None or settings.dark is None):
                source.notes.append(
                    f"Fields: found {listed(own.name for own in flats + darks)} in {near}; if they "
                    "are another scan's, give --flat none --dark none"
                )
            break
    source.flat, source.dark = (_joined(own) if own else None for own in (flats, darks))
    _add_angles(source, folder)
    return source


def _one_file(path: Path) -> Source:
    with reading(path), tifffile.TiffFile(path) as file:
        imagej = file.imagej_metadata or {}
        resolution = file.pages.first.get_resolution(1) if imagej.get("unit") else None
    source = Source(_file_stack(path), framed=True)
    if resolution and source.data.ndim == 3:
        source.spacing = (imagej.get("spacing", 1.0), 1 / resolution[1], 1 / resolution[0])
        source.facts["length_unit"] = imagej["unit"]
    return source


def _file_stack(path: Path) -> Stack:
    """The file's images. A file of several stays open."""
    with reading(path), tifffile.TiffFile(path) as file:
        series = file.series[0]
        shape, dtype = tuple(series.shape), np.dtype(series.dtype).newbyteorder(file.byteorder)
        # tifffile itself saves arrays with an axis of 3 or 4 as colour.
        if "S" in series.axes and not file.is_shaped:
            raise SliceReconError(f"{path} is a colour image; save it with one value a pixel")
        if len(file.series) > 1 and all(own.shape == shape[-2:] for own in file.series):
            shape, offset = (len(file.series), *shape), None
        else:
            offset = series.dataoffset
        by_page = len(shape) > 2 and len(file.pages) == np.prod(shape[:-2])
    if len(shape) > 2 and offset is not None:
        raw = path.open("rb")
        stack = Stack.of_bytes(str(path), raw, (offset, path.stat().st_size), shape, dtype)
        weakref.finalize(stack.fetch, raw.close)
        return stack
    if by_page and sum(size != 1 for size in shape[:-2]) <= 1:
        opened = tifffile.TiffFile(path)
        planes = (len(opened.pages), *shape[-2:])
        stack = Stack.of_planes(str(path), planes, dtype, lambda i: opened.pages[i].asarray())
        weakref.finalize(stack.fetch, opened.close)
        return stack
    return Stack(str(path), shape, dtype, shape, lambda region: tifffile.imread(path)[region])


def _joined(files: list[Path]) -> Stack:
    if len(files) == 1:
        return _file_stack(files[0])
    layouts = [(stack.shape, stack.dtype) for stack in map(_file_stack, files)]
    size = layouts[0][0][-2:]
    for file, (shape, _) in zip(files, layouts, strict=True):
        if shape[-2:] != size or len(shape) > 3:
            raise SliceReconError(
                f"{file} is {shape_text(shape)} but {files[0].name} is {shape_text(size)}; move it "
                "away, or name the files with a pattern such as 'proj_*.tif'"
            )
    frames = [
        (file, page)
        for file, (shape, _) in zip(files, layouts, strict=True)
        for page in (range(shape[0]) if len(shape) == 3 else [None])
    ]
    held: dict[Path, Stack] = {}

    def plane(index: int) -> np.ndarray:
        file, page = frames[index]
        if page is None:
            with reading(file):
                return tifffile.imread(file)
        if file not in held:
            held.clear()
            held[file] = _file_stack(file)
        return held[file].read(0, slice(page, page + 1))[0]

    dtype = np.result_type(*{dtype for _, dtype in layouts})
    return Stack.of_planes(
        f"the TIFF files of {files[0].parent}", (len(frames), *size), dtype, plane
    )


def _two_levels(folder: Path) -> list[Path]:
    inner = [own for own in folder.iterdir() if own.is_dir() and own.name[0] != "."]
    return [file for own in (folder, *inner) for file in visible_files(own)]


def _tiffs(files: list[Path]) -> list[Path]:
    """In the order of the numbers in their names."""

    def order(file: Path) -> tuple[Path, list[str | float]]:
        parts = _NUMBER.split(file.stem.lower())
        return file.parent, [float(part) if i % 2 else part for i, part in enumerate(parts)]

    return sorted((file for file in files if file.suffix.lower() in (".tif", ".tiff")), key=order)


def _marked(files: list[Path], mark: re.Pattern[str], folder: Path) -> list[Path]:
    """The files whose name, or subfolder, has the mark. One that all have is a sample's name."""
    found = [
        file
        for file in files
        if mark.search(file.stem) or (file.parent != folder and mark.fullmatch(file.parent.name))
    ]
    return [] if len(found) == len(files) > 20 else found


def _longest_run(files: list[Path], folder: Path) -> list[Path]:
    runs = defaultdict(list)
    for file in files:
        runs[file.parent, _NUMBER.sub("*", file.stem.lower())].append(file)
    outermost = [run for (parent, _), run in runs.items() if parent == folder and len(run) > 2]
    longest, *others = sorted(outermost or runs.values(), key=len, reverse=True)
    if others and 2 * len(others[0]) >= len(longest):
        examples = listed(run[0].relative_to(folder) for run in (longest, *others))
        raise SliceReconError(
            f"{folder} holds several runs of TIFF files, such as {examples}; name one with a "
            f"pattern in quotes, such as '{longest[0].parent / _NUMBER.sub('*', longest[0].name)}'"
        )
    return longest


def _note_gaps(run: list[Path], source: Source) -> None:
    numbers = [own[-1] for file in run if (own := _NUMBER.findall(file.stem))]
    if len(numbers) == len(run) > 2 and all(number.isdigit() for number in numbers):
        steps = np.diff([int(number) for number in numbers])
        if (gaps := np.flatnonzero(steps > np.median(steps))).size:
            after = listed(run[gap].name for gap in gaps)
            source.notes.append(
                f"Warning: the numbering has a gap after {after}; is a file missing?"
            )


def _add_angles(source: Source, folder: Path) -> None:
    found = [file for file in visible_files(folder) if _ANGLE_FILE.fullmatch(file.name)]
    try:
        if len(found) > 1:
            raise SliceReconError(
                f"{folder} has several angle files, {listed(f.name for f in found)}"
            )
        source.angles = read_angle_file(found[0]) if found else None
    except SliceReconError as error:
        source.angle_trouble = str(error)
