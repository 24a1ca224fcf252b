"""Flats and darks in folders of their own, beside the folder of a run."""

import contextlib
import re
from pathlib import Path

from .._common.text import listed
from .._errors import SliceReconError
from . import runs
from .field_names import PLAIN, kind_of, words_of
from .source import Source

# Such a folder holds what was made of the projections, to which the fields do not apply again.
_PROCESSED = re.compile(r"norm|(?<!un)corr|proc|recon|^rec$|sino|slice|atten|^trans|result|output")


def add_sibling_fields(source: Source, run: runs.FileRun) -> None:
    """Give the source any flats or darks that it lacks, from folders beside the run's."""
    home = run.files[0].absolute().parent
    own = words_of(home.name)
    is_raw = not any(map(_PROCESSED.search, own | words_of(run.files[0].stem)))
    if (source.flat and source.dark) or not is_raw or kind_of(own):
        return
    found: dict[str, list[Path]] = {"flat": [], "dark": []}
    with contextlib.suppress(OSError):
        for folder in sorted(home.parent.iterdir()):
            kind = kind_of(words_of(folder.name))
            if kind and not getattr(source, kind) and _is_for(folder, home, run.files[0]):
                found[kind] += _frames_in(folder, source)
    if found["flat"]:
        source.flat = runs.joined(tuple(found["flat"]))
        source.flat_places = runs.flat_places_of(found["flat"], source.flat)
    if found["dark"]:
        source.dark = runs.joined(tuple(found["dark"]))
    if folders := dict.fromkeys(file.parent for files in found.values() for file in files):
        source.stray_fields = listed(filter(None, [source.stray_fields, *folders]), 4)


def _is_for(folder: Path, home: Path, first: Path) -> bool:
    """Whether the folder's name holds no word or number that may be another sample's."""
    names = {w for w in words_of(folder.name) if not kind_of({w}) and not PLAIN.fullmatch(w)}
    numbers, own = ({*map(int, re.findall(r"\d+", place.name))} for place in (folder, home))
    is_alike = names <= words_of(f"{home.name} {first.stem}") and (not own or numbers <= own)
    return is_alike and folder.name[0] != "." and folder.is_dir()


def _frames_in(folder: Path, source: Source) -> list[Path]:
    """List a folder's frames, if they come from the same camera as the projections."""
    with contextlib.suppress(SliceReconError):
        files = runs.image_files(folder)
        # As many as the run has are another run, such as a reference volume.
        frame = runs.frames_of(files[0]) if 0 < len(files) < source.data.shape[0] else None
        # Flats may have been averaged, but projections in floats beside raw flats are corrected.
        if frame and frame.shape[-2:] == source.data.shape[-2:]:
            return files if source.data.dtype.kind != "f" or frame.dtype.kind == "f" else []
    return []
