"""Which of a command's inputs are scans, and where the output of each goes."""

import contextlib
import glob
import os
import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain, count
from pathlib import Path
from typing import Any, TypeGuard

from .._common.listener import Listener
from .._common.names import is_url, local_path
from .._common.text import Attributes, listed
from .._errors import SliceReconError
from .._io.opening import open_source
from .._io.registry import DICOM, format_of, run_format
from .._store import folders, metadata, places
from .._store.lease import Claim
from .._store.places import accessing, as_place, shown
from .._store.scans import read_identity
from .request import FILE_SETTINGS, Request, default_output, make_request

# How every preview and report begins, those of earlier releases too.
_OUR_PAGE = re.compile(rb"<!doctype html>.{0,2000}<title>slicerecon( preview)?: ", re.I | re.S)


def inputs_of_many(given: object, output: str | os.PathLike[str] | None) -> list[str] | None:
    """List the inputs of a command of many, or return None for one with an output of its own.

    Many are a list of names, a pattern that matches several scans, or one name whose output is a
    folder of others.
    """
    if is_a_list_of_paths(given):
        return [scan for name in given for scan in _matches(name)]
    if not isinstance(given, str | os.PathLike):
        return None
    scans = _matches(given)
    others = [] if output is None else folders.outputs_in(as_place(output))
    is_a_folder = any(other.endswith(".recon.zarr") or folders.read_note(other) for other in others)
    return scans if len(scans) > 1 or is_a_folder else None


def is_a_list_of_paths(given: object) -> TypeGuard[Sequence[str | os.PathLike[str]]]:
    """Whether an input is a list of names, and not the nested lists of an array."""
    if not isinstance(given, list | tuple):
        return False
    return bool(given) and all(isinstance(name, str | os.PathLike) for name in given)


def _matches(name: str | os.PathLike[str]) -> list[str]:
    """Expand a pattern into scans. One that matches images is a single scan of those frames."""
    text = os.fspath(name)
    if is_url(text) or os.path.lexists(local_path(text)):
        return [text]
    found = sorted(glob.glob(str(local_path(text))))
    return found if len(found) > 1 and not any(map(_is_an_image, found)) else [text]


def _is_an_image(name: str) -> bool:
    with contextlib.suppress(SliceReconError):
        path = local_path(name)
        return os.path.isfile(path) and bool(run_format(path) or format_of(path) is DICOM)
    return False


def make_requests(
    inputs: Sequence[str],
    output: str | os.PathLike[str] | None,
    overwrite: bool,
    options: Mapping[str, Any],
    command: str,
    listener: Listener,
) -> list[Request]:
    """Make a request for each scan. With no `output`, each result goes beside its input."""
    folder = None if output is None else as_place(output)
    scans = _only_scans(inputs, folder, options, listener)
    _refuse_frames(scans)
    if folder:
        # Bad flags are refused before anything is moved.
        make_request(scans[0], f"{folder}/result.zarr", overwrite, options, command)
        _make_way_for_others(folder, scans, listener)
        refuse_as_a_folder(folder)
    groups = defaultdict(list)
    for scan in scans:
        groups[folder or as_place(default_output(scan)).rpartition("/")[0]].append(scan)
    for holder in groups:
        _forget_deleted(holder, scans, listener)
    ending = ".zarr" if command == "import" else ".recon.zarr"
    outputs = {
        scan: f"{holder}/{name}"
        for holder, group in groups.items()
        for scan, name in _names(group, holder, ending).items()
    }
    return [make_request(scan, outputs[scan], overwrite, options, command) for scan in scans]


def note_of(request: Request) -> Attributes:
    """Return the note that ties an output to its input, even after both have been moved."""
    return _whereabouts(request.name, request.place.rpartition("/")[0])


def _whereabouts(scan: str, folder: str) -> Attributes:
    place = as_place(scan)
    is_local = not is_url(place) and not is_url(folder)
    return {"input": place, "from_here": os.path.relpath(place, folder) if is_local else place}


def _forget_deleted(folder: str, scans: Sequence[str], listener: Listener) -> None:
    """Blank the notes of inputs that got no output and are gone, so that `status` omits them."""
    given = set(map(as_place, scans))
    for name, note in folders.read_notes(folder).items():
        scan, place = note["input"], f"{folder}/{name}"
        if not note.keys() & {"owner", "error"} or scan in given or is_url(scan):
            continue
        # The folder and its inputs may have been moved together.
        paths = (scan, os.path.join(folder, str(note.get("from_here", scan))))
        is_there = any(os.path.lexists(p) or glob.glob(p) for p in paths if not _is_our_page(p))
        with accessing(place):
            if is_there or folders.is_awaited(note) or metadata.is_ours(place):
                continue
        folders.write_note(place, {})
        listener.note("Forgotten", f"{shown(scan)}, which has no result and is gone or no scan")


def _make_way_for_others(folder: str, scans: Sequence[str], listener: Listener) -> None:
    """Turn a single result into a folder that holds it, once other scans join its input.

    While a shell's `*` matched one scan alone, `-o FOLDER` named that one's result.
    """
    if is_url(folder) or folder.endswith(".zarr") or f"{os.getcwd()}/".startswith(f"{folder}/"):
        return
    with accessing(folder, "write"):
        stored = places.read_attributes(folder) or {}
        if (scan := str(stored.get("input"))) not in scans or "compared_method" in stored:
            return
        name = f"{next(_stems(scan, 1))}.recon.zarr"
        # In plain sight, should the command be killed just now.
        if os.path.lexists(aside := f"{folder}.{name}"):
            return
        with contextlib.closing(Claim(folder, listener).lock):
            os.rename(folder, aside)
            os.mkdir(folder)
            os.rename(aside, f"{folder}/{name}")
    folders.write_note(f"{folder}/{name}", _whereabouts(scan, folder))
    listener.note("Moved", f"the result of {scan}, to {shown(folder)}/{name}")


def refuse_as_a_folder(folder: str) -> None:
    with accessing(folder):
        is_a_store = metadata.is_ours(folder) or places.read_attributes(folder) is not None
    if is_a_store or os.path.isfile(folder):
        kind = "store" if is_a_store else "file"
        raise SliceReconError(
            f"many inputs go to a folder, but {shown(folder)} is a {kind}; choose another with -o"
        )


def _only_scans(
    inputs: Sequence[str], folder: str | None, options: Mapping[str, Any], listener: Listener
) -> list[str]:
    """List each scan once, without the flats, outputs and pages that a shell's `*` matches too."""
    named = (options.get(name) for name in (*FILE_SETTINGS, "support"))
    patterns = [os.fspath(name) for name in named if isinstance(name, str | os.PathLike)]
    others = {as_place(f) for p in patterns for f in (p.partition(":/")[0], *glob.glob(p))}
    scans, left = dict[str, str](), []
    # A single input's result has no note.
    for name in inputs:
        with contextlib.suppress(SliceReconError):
            others |= {as_place(default_output(name))} - {as_place(name)}
    for name in inputs:
        place = as_place(name)
        is_an_output = place == folder or (
            bool(folders.read_note(place)) and _is_ours_here(place, folder)
        )
        if place in others or is_an_output or _is_our_page(place):
            left.append(name)
        else:
            scans.setdefault(place, name)
    if not scans:
        raise SliceReconError(
            f"no scan is left, since outputs, pages and the files of flags are left out: "
            f"{listed(left)}"
        )
    if left:
        listener.note(
            "Left out", f"{listed(left)}, since an output, a page or a flag's file is no scan"
        )
    return list(scans.values())


def _is_our_page(place: str) -> bool:
    if os.path.isfile(place):
        with contextlib.suppress(OSError), open(place, "rb") as file:
            return bool(_OUR_PAGE.match(file.read(4096)))
    return False


def _is_ours_here(place: str, folder: str | None) -> bool:
    """Whether a store that many inputs gave is a result, or was imported to this very folder."""
    return place.endswith(".recon.zarr") or place.rpartition("/")[0] == folder


def _refuse_frames(scans: Sequence[str]) -> None:
    """Refuse inputs that are one scan's frames, as a shell makes of an unquoted pattern."""
    runs = defaultdict(list)
    for name in scans:
        folder, file = os.path.split(name)
        runs[folder, re.sub(r"\d+", "0", file)].append(name)
    run = max(runs.values(), key=len)
    if len(run) < 2 or not _is_an_image(run[0]):
        return
    try:
        shapes = [open_source(name).data.shape for name in (run[0], run[-1])]
    except SliceReconError:
        return
    if all(sum(size != 1 for size in shape) <= 2 for shape in shapes):
        parts = zip(*(re.split(r"(\d+)", name) for name in run), strict=True)
        pattern = shlex.quote("".join(part[0] if len(set(part)) == 1 else "*" for part in parts))
        raise SliceReconError(
            f"{listed(run, 2)} are single frames, not scans; if they are one scan's, give their "
            f"folder, or put the pattern in quotes so that the shell leaves it whole: {pattern}"
        )


def _names(scans: Sequence[str], folder: str, ending: str) -> dict[str, str]:
    """Name each scan's output: as before if the folder knows it, or else by the first free stem."""
    notes = {n: note for n, note in folders.read_notes(folder).items() if n.endswith(ending)}
    with accessing(folder):
        alone = [n for n in places.children(folder) if n.endswith(ending) and n not in notes]
        alone = [name for name in alone if metadata.is_ours(f"{folder}/{name}")]
        notes |= {name: _note_from(f"{folder}/{name}", scans) for name in alone}
    names: dict[str, str] = {}
    for key in ("input", "from_here"):
        known = {note.get(key): name for name, note in notes.items()}
        for scan in scans:
            name = known.get(_whereabouts(scan, folder)[key])
            if name and scan not in names and name not in names.values():
                names[scan] = name

    def candidates(scan: str, number: int) -> Iterator[str]:
        found = (stem + ending for stem in _stems(scan, number))
        return (name for name in found if f"{folder}/{name}" != as_place(scan))

    new = {scan: candidates(scan, k) for k, scan in enumerate(scans, 1) if scan not in names}
    return names | _distinct(new, taken=notes)


def _note_from(place: str, scans: Sequence[str]) -> Attributes:
    """Make up the note of a single input's output, which names its scan if that is among these."""
    stored = read_identity(place) or places.read_attributes(place) or {}
    # The first release recorded only the name as it was typed.
    files = stored.get("input_files") or [glob.escape(as_place(str(stored.get("input", "?"))))]
    for scan in map(as_place, scans):
        is_beside = as_place(default_output(scan)) == place and not os.path.lexists(files[0])
        is_beside &= os.path.basename(str(stored.get("input"))) == os.path.basename(scan)
        if is_beside or any(f"{file}/".startswith(f"{glob.escape(scan)}/") for file in files):
            return {"input": scan}
    return {}


def short_names(requests: Sequence[Request]) -> list[str]:
    """Name each scan after its output or, where two folders have one name, after its path."""
    candidates = {
        request.place: chain([folders.name_of(request.place)], _stems(request.name, number))
        for number, request in enumerate(requests, 1)
    }
    names = _distinct(candidates)
    return [names[request.place] for request in requests]


def _distinct(candidates: Mapping[str, Iterator[str]], taken: Iterable[str] = ()) -> dict[str, str]:
    """Give each key the first of its candidates that is free, and that no other wants just then."""
    # Some file systems ignore case.
    used, names = {name.casefold() for name in taken}, dict[str, str]()
    while wanted := {key: next(rest) for key, rest in candidates.items() if key not in names}:
        rivals = Counter(name.casefold() for name in wanted.values())
        for key, name in wanted.items():
            if name.casefold() not in used and rivals[name.casefold()] == 1:
                names[key] = name
                used.add(name.casefold())
    return names


def _stems(scan: str, number: int) -> Iterator[str]:
    """Yield names for a scan. `a/b/c.h5` gives `c`, `b_c`, `c_h5`, `a_b_c`, and then numbers."""
    holder, _, name = default_output(scan).rpartition("/")
    stem, parents = folders.name_of(name).lstrip(".") or "scan", holder.split("/")[1:]
    kind = re.sub(r"\W", "", Path(scan).suffix) or "folder"
    yield stem
    yield "_".join([*parents[-1:], stem]).lstrip(".")
    yield f"{stem}_{kind}"
    yield "_".join([*parents[-2:], stem]).lstrip(".")
    yield from (f"{stem}_{k}" for k in count(number))
