"""What a folder holds besides the scan that is read from it: other scans, or files of its own."""

import contextlib
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from .._common.text import listed
from .._errors import SliceReconError
from . import runs
from .field_names import PLAIN, is_a_byproduct, kind_of, words_of
from .formats import scanners
from .registry import DICOM, format_of, run_format
from .source import Source
from .stack import reading

Opener = Callable[[Path], Source]

# A subfolder so named is a part of the scan around it.
_PART = re.compile(
    r"proj.*|radio.*|tiff?s?|pngs?|jpe?gs?|fits|edfs?|raw|data|tomo|scan|sample|ct|views"
)
# Every worker lists the folder again, so only this many of its files are opened.
_MOST_OPENED = 20


def note_the_rest(source: Source, run: runs.FileRun, folder: Path, opener: Opener) -> None:
    """Say what a folder holds besides its run, or refuse it if it is a folder of scans."""
    home = run.files[0].parent
    read = {home, *(file.parent for file in run.flats + run.darks)} - {*run.other_scans}
    rest = [entry for entry in _data_in(folder) if entry not in read]
    scans = _scans_among(rest, opener, source.data.shape[0])
    others = [entry for entry in scans if not _is_a_copy(entry, run, folder)]
    if others and _is_only_a_holder(folder, home):
        raise SliceReconError(_refusal(folder, sorted([home, *others])))
    if others:
        source.notes.append(
            f"Warning: {folder} seems to hold more than one scan, and nothing is read of "
            f"{listed(entry.name for entry in others)}; give each scan as an input of its own"
        )
    said = {*others, *(file.parent for file in run.skipped)}
    _note_unread(source, [entry for entry in rest if entry not in said])


def note_beside_dicom(source: Source, folder: Path) -> None:
    """Say what a folder holds besides DICOM files."""

    def has_dicom(entry: Path) -> bool:
        return entry.is_dir() and DICOM in map(format_of, runs.visible_files(entry))

    _note_unread(source, [entry for entry in _data_in(folder) if not has_dicom(entry)])


def refuse_several(folder: Path, opener: Opener) -> None:
    """Raise if more than one of a folder's entries is plainly a scan."""
    if len(scans := _scans_among(_data_in(folder), opener)) > 1:
        raise SliceReconError(_refusal(folder, scans)) from None


def _note_unread(source: Source, entries: Sequence[Path]) -> None:
    if entries:
        source.notes.append(f"Unread: {listed(entry.name for entry in entries)}")


def _refusal(folder: Path, scans: Sequence[Path]) -> str:
    """Word the refusal of a folder of scans."""
    return (
        f"{folder} holds several scans, {listed(scan.name for scan in scans)}; name one, or all "
        f"with {runs.pattern_in(folder)}"
    )


def pattern_of_inputs(folder: Path) -> str:
    """Return a pattern for a folder's likely inputs, such as `raw/*.h5`; empty if it has none."""
    endings = {"" if runs.is_a_folder_of_files(e) else e.suffix for e in _data_in(folder)}
    if not endings:
        return ""
    return runs.pattern_in(folder) + (endings.pop() if len(endings) == 1 else "")


def _data_in(folder: Path) -> list[Path]:
    """List a folder's files and stores of whole arrays, and its subfolders that hold any data."""
    inner = sorted(path for path in folder.iterdir() if path.name[0] != "." and path.is_dir())
    files = _containers(runs.visible_files(folder))
    return sorted([*filter(_holds_data, inner), *files])


def _scans_among(entries: Sequence[Path], opener: Opener, views: int = 0) -> list[Path]:
    """Keep those that are plainly scans. A file with just `views` views may be a sidecar."""

    def is_a_scan(entry: Path) -> bool:
        with contextlib.suppress(SliceReconError), reading(entry):
            if runs.is_a_folder_of_files(entry):
                return runs.holds_a_scan(entry) or scanners.describes_its_frames(entry)
            if not (is_a_byproduct(entry.stem) or kind_of(words_of(entry.stem))):
                return bool(counts := _counts_of_views(opener(entry))) and views not in counts
        return False

    return list(filter(is_a_scan, entries[:_MOST_OPENED]))


def _counts_of_views(source: Source) -> set[int]:
    """Count a scan's frames, with and without its fields. What has no angles has no count."""
    if source.angles is None or source.data.ndim < 2 or np.size(source.angles.values) < 2:
        return set()
    keyed = [] if source.image_key is None else [int(np.count_nonzero(source.image_key == 0))]
    return {np.size(source.angles.values), *keyed}


def _containers(files: Sequence[Path], with_dicom: bool = False) -> list[Path]:
    """List the files that hold whole arrays. Many of one ending are judged by their first few."""

    def is_one(file: Path) -> bool:
        with contextlib.suppress(SliceReconError):
            if kind := format_of(file):
                return with_dicom if kind is DICOM else kind.module not in ("scanners", "esrf")
        return False

    alike, found = defaultdict(list), list[Path]()
    for file in (file for file in files if not run_format(file)):
        alike[file.suffix].append(file)
    for group in alike.values():
        first = list(filter(is_one, group[:_MOST_OPENED]))
        found += group if len(first) == _MOST_OPENED else first
    return found


def _holds_data(folder: Path) -> bool:
    """Whether a subfolder has images or arrays that slicerecon did not make."""
    with contextlib.suppress(OSError):
        if runs.is_a_folder_of_files(folder):
            files = runs.two_levels(folder)
            return any(map(run_format, files)) or bool(_containers(files, with_dicom=True))
        about = (folder / name for name in ("zarr.json", ".zattrs"))
        return not any(file.is_file() and b'"slicerecon' in file.read_bytes() for file in about)
    return False


def _is_a_copy(entry: Path, run: runs.FileRun, folder: Path) -> bool:
    """Whether a file is named after the run, or a subfolder is and has as many frames."""
    first = run.files[0]
    is_alike = _is_named_after(entry, [folder.resolve().name, first.parent.name, first.stem])
    if not runs.is_a_folder_of_files(entry):
        return is_alike
    is_as_long = runs.most_views(runs.two_levels(entry), entry) == len(run.files)
    return is_as_long and (is_alike or _is_named_as_a_part(entry))


def _is_named_as_a_part(folder: Path) -> bool:
    is_plain = all(_PART.fullmatch(w) or PLAIN.fullmatch(w) for w in words_of(folder.name))
    return is_plain and not re.search(r"\d", folder.name)


def _is_named_after(file: Path, names: Sequence[str]) -> bool:
    """Whether a file's stem is the whole words of one of the names, or holds them."""
    parts = (re.findall(r"[^\W\d_]+|\d+", name.lower()) for name in (file.stem, *names))
    stem, *others = (f" {' '.join(words)} " for words in parts)
    return any(stem in other or other in stem for other in others)


def _is_only_a_holder(folder: Path, home: Path) -> bool:
    """Whether a folder has no part in the scan whose frames are in `home`."""
    if home == folder or _is_named_as_a_part(home) or home.name == folder.resolve().name:
        return False
    return not runs.has_fields_or_angles(runs.visible_files(folder), folder)
