"""A run of image files, a view or a few in each, with the flats, darks and angles beside it."""

import contextlib
import re
import shlex
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from .._common.text import counted, listed, shape_text
from .._errors import SliceReconError
from .angle_files import read_angle_file
from .field_looks import kind_by_looks
from .field_names import MARKS, PLAIN, flat_places, is_a_byproduct, kind_of, words_of
from .input_files import patterns_of_run
from .numbering import NUMBER, gaps, in_order, varying_numbers
from .registry import PICTURES, ZARR_FILES, run_format
from .source import Source
from .stack import Stack, reading

# These mark a field only in a file of the projections' size.
_FAINT_MARKS = {"ob", "ref", "refs", "dc", "di"}
# So many groups of other files are looked at, since each costs a frame.
_MOST_LOOKED_AT = 8
# Fewer numbered pictures than this are screenshots or photographs, where there are other images.
_FEWEST_PICTURES = 8
# Fewer frames than this, beside a scan, are test exposures and no scan of their own.
_FEWEST_VIEWS = 8
# Where every name marks a field, a group with this share of the files is the sample's all the same.
_SAMPLES_SHARE = 0.8
# A name with a field's mark must be over four times as common as one without to be the sample's.
_WEIGHT_OF_A_MARKED_NAME = 0.24
_ANGLE_FILE = re.compile(r"(.*(angle|theta).*\.(txt|csv|tsv|dat)|.*\.(raw)?tlt)", re.I)


@dataclass(frozen=True)
class _FileGroup:
    """A group of files whose names differ only in their numbers."""

    files: tuple[Path, ...]
    # The folder's name, if it is a subfolder.
    label: str = ""

    def __len__(self) -> int:
        return len(self.files)

    @property
    def is_of_pictures(self) -> bool:
        return run_format(self.files[0]) in PICTURES

    @cached_property
    def words(self) -> set[str]:
        return words_of(f"{self.label} {self.files[0].stem}")

    def kind_beside(self, other: "_FileGroup | None") -> str | None:
        """Return `flat` or `dark`, judged by a word that the other group's name lacks."""
        return kind_of(self.words - (other.words if other else set()))

    def is_plainly_a_field(self, others: list["_FileGroup"]) -> bool:
        """Whether its name is a mark alone, or another's name and a mark."""
        names = {w for w in self.words if len(w) > 2 and not (PLAIN.fullmatch(w) or kind_of({w}))}
        if not names:
            return bool(self.kind_beside(None))
        return any(names <= other.words and self.kind_beside(other) for other in others)


@dataclass(frozen=True)
class FileRun:
    """The image files of one scan: its projections, flats and darks, and those left out."""

    files: tuple[Path, ...]
    flats: tuple[Path, ...] = ()
    darks: tuple[Path, ...] = ()
    skipped: tuple[Path, ...] = ()
    # Subfolders that hold some of those flats and darks, but for a scan of their own.
    other_scans: tuple[Path, ...] = ()

    def without_fields_in(self, folders: Sequence[Path]) -> "FileRun":
        flats, darks = (
            tuple(file for file in files if file.parent not in folders)
            for files in (self.flats, self.darks)
        )
        return replace(self, flats=flats, darks=darks)

    def with_fields_in(self, folder: Path) -> "FileRun":
        """Return the run with the flats and darks found among a folder's other files."""
        others = sorted(set(visible_files(folder)) - set(self.files))
        flats, darks = map(_files_of, _fields(_groups(others, folder), _FileGroup(self.files)))
        return replace(self, flats=flats, darks=darks)


def visible_files(folder: Path) -> list[Path]:
    return sorted(path for path in folder.iterdir() if path.is_file() and path.name[0] != ".")


def two_levels(folder: Path) -> list[Path]:
    """List the visible files of a folder and of its subfolders."""
    inner = sorted(path for path in folder.iterdir() if path.is_dir() and path.name[0] != ".")
    return [file for place in (folder, *inner) for file in visible_files(place)]


def is_a_folder_of_files(path: Path) -> bool:
    """Whether a path is a folder, and no Zarr store."""
    return path.is_dir() and not any((path / name).exists() for name in ZARR_FILES)


def pattern_in(folder: Path) -> str:
    """Spell, for a shell, the pattern of all that a folder holds."""
    return f"{shlex.quote(str(folder))}/*"


def holds_a_scan(folder: Path) -> bool:
    """Whether a folder has a run of projections, with fields or angles to go with it."""
    try:
        files, words = two_levels(folder), words_of(folder.name)
    except OSError:
        return False
    if is_a_byproduct(folder.name) or most_views(files, folder) < _FEWEST_VIEWS:
        return False
    # In a folder that is named for fields, frames with no mark of their own are fields too.
    if kind_of(words) or (words and all(map(PLAIN.fullmatch, words))):
        return any(_ANGLE_FILE.fullmatch(file.name) for file in files)
    return has_fields_or_angles(files, folder)


def has_fields_or_angles(files: list[Path], folder: Path) -> bool:
    """Whether any of a folder's files is named as a flat, a dark or a list of angles."""
    has_fields = any(group.kind_beside(None) for group in _groups(files, folder))
    return has_fields or any(_ANGLE_FILE.fullmatch(file.name) for file in files)


def most_views(files: list[Path], folder: Path) -> int:
    """Count the files of the longest run that may be of projections."""
    found = _groups(files, folder)
    with contextlib.suppress(SliceReconError):
        found = _without_stray_pictures(found)
    runs = [group for group in found if not is_a_byproduct(" ".join(group.words))]
    return max((len(group) for group in runs if not group.kind_beside(None)), default=0)


def image_files(folder: Path) -> list[Path]:
    """List a folder's files that may be frames, in order."""
    return list(_files_of(_without_stray_pictures(_groups(visible_files(folder), folder))))


def find_run(files: list[Path], folder: Path, is_chosen: bool) -> FileRun:
    """Sort files into projections, flats and darks by their names, and else by their looks.

    `is_chosen` says that a pattern chose the files. All but the fields then belong to the run.
    """
    found = _without_stray_pictures(_groups(files, folder))
    rest = [group for group in found if not group.is_plainly_a_field(found)]
    if not rest and len({group.kind_beside(None) for group in found}) > 1:
        rest = [group for group in found if len(group) > _SAMPLES_SHARE * sum(map(len, found))]
        if not rest:
            raise SliceReconError(
                f"{folder} holds only flats and darks; name one kind with a pattern in quotes"
            )
    if not rest:
        # These are the flats or darks themselves, named by --flat or --dark.
        return FileRun(_files_of(found))
    main = _projections(rest)
    flats, darks = _fields([group for group in found if group is not main], main)
    unnamed = [group for group in found if group not in (main, *flats, *darks)]
    # A field that has a name is not added to.
    seen = _fields_by_looks(unnamed, main) if not (flats and darks) else ([], [])
    flats, darks = flats or seen[0], darks or seen[1]
    others = [group for group in unnamed if group not in (*flats, *darks)]
    if is_chosen:
        return FileRun(_files_of([main, *others]), _files_of(flats), _files_of(darks))
    is_outermost = not main.label and len(main) > 2
    rivals = [s for s in others if 2 * len(s) >= len(main) and not (is_outermost and s.label)]
    if rivals:
        examples = listed(group.files[0].relative_to(folder) for group in (main, *rivals))
        pattern = main.files[0].parent / NUMBER.sub("*", main.files[0].name)
        are_apart = main.label and any(rival.label not in ("", main.label) for rival in rivals)
        raise SliceReconError(
            f"{folder} holds several runs of files, such as {examples}; name one with a pattern "
            f"in quotes, such as '{pattern}'"
            + (f", or all with {pattern_in(folder)} if each folder is a scan" if are_apart else "")
        )
    places = {group.files[0].parent for group in (*flats, *darks)} - {folder, main.files[0].parent}
    scans = tuple(filter(holds_a_scan, sorted(places)))
    return FileRun(main.files, _files_of(flats), _files_of(darks), _files_of(others), scans)


def read_run(run: FileRun, folder: Path) -> Source:
    """Open a run as one source, with its fields and any angle file beside it."""
    first, kind = run.files[0], run_format(run.files[0])
    assert kind is not None
    source = kind.reader.read(first, None) if kind.module == "zeiss" else None
    source = source or Source(frames_of(first), framed=True)
    source.data = joined(run.files)
    source.notes.append(f"Files: {len(run.files):,}, {first.name} to {run.files[-1].name}")
    if run.skipped:
        source.notes.append(f"Skipped: {listed(file.name for file in run.skipped)}")
    if source.data.shape[0] == len(run.files) > 2:
        source.file_numbers = varying_numbers(run.files)
        own = run.without_fields_in(run.other_scans)
        places, warnings = gaps(run.files, source.file_numbers, own.flats + own.darks)
        source.notes += warnings
        if places is not None:
            source.view_places = places
    if first.name.lower().startswith(("sino", "proj")):
        source.evidence = f"its files are named like {first.name}"
        source.framed = not first.name.lower().startswith("sino")
    _add_fields(source, run, folder)
    if kind.module == "tiff":
        kind.reader.add_calibration(source, first)
    if kind.module == "zeiss":
        kind.reader.add_angles(source, run.files)
    else:
        _add_angle_file(source, folder)
    return source


def frames_of(file: Path) -> Stack:
    """Open the frames of one file of a run."""
    kind = run_format(file)
    assert kind is not None
    with reading(file):
        frames: Stack = kind.reader.frames(file)
    return frames


def joined(files: tuple[Path, ...]) -> Stack:
    """Open files of equally large frames as one stack."""
    stacks = list(map(frames_of, files))
    size = stacks[0].shape[-2:]
    for file, stack in zip(files, stacks, strict=True):
        if len(files) > 1 and (stack.shape[-2:] != size or stack.ndim > 3):
            raise SliceReconError(
                f"{file} is {shape_text(stack.shape)} but {files[0].name} is {shape_text(size)}; "
                f"move it away, or name the files with a pattern such as 'proj_*{file.suffix}'"
            )
    stack = Stack.joined(f"{counted(len(files), 'file')} in {files[0].parent}", stacks)
    return replace(stack, files=lambda: patterns_of_run(files))


def _groups(files: list[Path], folder: Path) -> list[_FileGroup]:
    groups = defaultdict(list)
    for file in filter(run_format, files):
        groups[file.parent, NUMBER.sub("*", file.stem.lower()), run_format(file)].append(file)
    return [
        _FileGroup(tuple(sorted(group, key=_order)), "" if parent == folder else parent.name)
        for (parent, *_), group in groups.items()
    ]


def _without_stray_pictures(found: list[_FileGroup]) -> list[_FileGroup]:
    """Drop pictures beside other images as previews, unless only the pictures make a run."""
    others = [group for group in found if not group.is_of_pictures]
    if len(others) in (0, len(found)):
        return found
    longest = max(len(group) for group in found if group.is_of_pictures)
    rest = [group for group in others if not group.is_plainly_a_field(found)]
    is_data = any(
        len(group) > 2 or "sino" in group.files[0].name or frames_of(group.files[0]).ndim > 2
        for group in rest
    )
    return others if is_data or longest < _FEWEST_PICTURES else found


def _order(file: Path) -> tuple[Path, list[str | float]]:
    return file.parent, in_order(file.stem)


def _files_of(found: list[_FileGroup]) -> tuple[Path, ...]:
    return tuple(sorted((file for group in found for file in group.files), key=_order))


def _projections(found: list[_FileGroup]) -> _FileGroup:
    outermost = [group for group in found if not group.label and len(group) > 2]
    return max(
        outermost or found,
        key=lambda s: len(s) * (_WEIGHT_OF_A_MARKED_NAME if s.kind_beside(None) else 1),
    )


def _fields(found: list[_FileGroup], main: _FileGroup) -> tuple[list[_FileGroup], list[_FileGroup]]:
    def is_a_field(group: _FileGroup) -> bool:
        if group.is_of_pictures and not main.is_of_pictures:
            return False
        marks = {w for w in group.words if kind_of({w})}
        if marks - main.words <= _FAINT_MARKS:
            sizes = {frames_of(side.files[0]).shape[-2:] for side in (group, main)}
            if len(sizes) > 1:
                return False
        # Another sample's run, with a name such as white_pine, is as long as this one's.
        is_short = len(group) <= max(len(main) // 2, 1) or len(main) == 1
        return is_short or group.is_plainly_a_field([main])

    flats, darks = (
        [group for group in found if group.kind_beside(main) == kind and is_a_field(group)]
        for kind in MARKS
    )
    return flats, darks


def _fields_by_looks(
    found: list[_FileGroup], main: _FileGroup
) -> tuple[list[_FileGroup], list[_FileGroup]]:
    """Pick the flats and darks among the short groups that lie with the projections."""
    home, kinds = main.files[0].parent, {}
    near = [g for g in found if 2 * len(g) <= len(main) and home in g.files[0].parents]
    for group in [g for g in near if not is_a_byproduct(" ".join(g.words))][:_MOST_LOOKED_AT]:
        with contextlib.suppress(SliceReconError):
            views = list(map(frames_of, main.files[:: len(main) // 3 + 1]))
            kinds[group] = kind_by_looks(frames_of(group.files[0]), views)
    flats, darks = ([group for group in kinds if kinds[group] == kind] for kind in MARKS)
    return flats, darks


def _add_fields(source: Source, run: FileRun, folder: Path) -> None:
    """Give the source the flats and darks beside the run or its folder, but no other scan's."""
    above = folder.resolve().parent
    others = list(run.other_scans)
    own, is_above = _with_nearest_fields(run.without_fields_in(others), folder, above)
    fewest = max(len(run.files) / 2, _FEWEST_VIEWS)
    if is_above and most_views(visible_files(above), above) >= fewest:
        own, is_above, others = own.without_fields_in([above]), False, [*others, above]
    vars(source).update(_as_values(own, is_above))
    if others:
        source.notes.append(
            f"Fields: those in {listed(others)} are left out, since they lie with another scan; "
            "if they are this one's too, name them with --flat and --dark"
        )
    source.flat_places = flat_places_of(own.flats, source.flat)


def _with_nearest_fields(run: FileRun, folder: Path, above: Path) -> tuple[FileRun, bool]:
    """Give a run that has no fields those in `folder`, or else `above`; say if it was the last."""
    for near in (folder, above):
        if not run.flats and not run.darks:
            run = run.with_fields_in(near)
            if near != folder and (run.flats or run.darks):
                return run, True
    return run, False


def _as_values(run: FileRun, are_stray: bool) -> dict[str, object]:
    """Open a run's flats and darks, as the attributes of a `Source`."""
    return {
        "flat": joined(run.flats) if run.flats else None,
        "dark": joined(run.darks) if run.darks else None,
        "stray_fields": listed(run.flats + run.darks, 4) if are_stray else None,
    }


def flat_places_of(files: Sequence[Path], flats: Stack | None) -> np.ndarray | None:
    """Tell from the names of files and folders how many views came before each flat."""
    if flats is None or flats.ndim != 3 or flats.shape[0] % len(files):
        return None
    names = [f"{file.parent.name} {file.stem}" for file in files]
    return flat_places(names, [flats.shape[0] // len(files)] * len(files))


def _add_angle_file(source: Source, folder: Path) -> None:
    found = [file for file in visible_files(folder) if _ANGLE_FILE.fullmatch(file.name)]
    if len(found) > 1:
        source.angle_trouble = f"{folder} has several angle files, {listed(f.name for f in found)}"
    elif found:
        try:
            source.angles = read_angle_file(found[0])
        except SliceReconError as error:
            source.angle_trouble = str(error)
