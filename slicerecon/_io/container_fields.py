"""The flats and darks in a file of named arrays, and how long each frame was exposed."""

import re
from dataclasses import replace

import numpy as np

from .._common.text import listed
from .entries import Container, as_text, leaf
from .field_names import PLAIN, flat_places, kind_of, words_of
from .source import Source
from .stack import SLAB_BYTES, Stack

USUAL_NAMES = {
    "flat": re.compile(r"data_white|(flat|white|bright)(_?fields?|s)?", re.IGNORECASE),
    "dark": re.compile(r"data_dark|dark(_?fields?|s)?", re.IGNORECASE),
}
_EXPOSURES = ("count_time", "exposure_time")
_FLAT_EXPOSURES = ("exposure_time_flat", "flat_exposure_time")


def field_kind(name: str) -> str | None:
    """Return `flat` or `dark` for an array named like `data_white_post` or `dark_field/data`."""
    words = words_of(leaf(name.removesuffix("/data"))) - {"data"}
    is_plain = all(kind_of({word}) or PLAIN.fullmatch(word) for word in words)
    return kind_of(words) if is_plain else None


def add_fields(source: Source, container: Container, name: str) -> None:
    """Give the source the flats and darks that go with the array `name`."""
    for kind, pattern in USUAL_NAMES.items():
        usual = [other for other in container.named(pattern.fullmatch, name) if other != name]
        setattr(source, kind, source.arrays[usual[0]] if usual else None)
        parts = _parts(container, name, kind, usual[:1])
        if parts not in ([], usual[:1]):
            stacks = [source.arrays[part].checked() for part in parts]
            setattr(source, kind, Stack.joined(f"{listed(parts)} in {container.name}", stacks))
            if kind == "flat":
                counts = [stack.shape[0] if stack.ndim == 3 else 1 for stack in stacks]
                source.flat_places = flat_places(
                    [leaf(p.removesuffix("/data")) for p in parts], counts
                )
        lost = [link for link in container.dangling if pattern.fullmatch(leaf(link))]
        if lost and not getattr(source, kind):
            raise container.missing_file(lost[0])
        _replace_a_blank(source, container, name, kind)


def _replace_a_blank(source: Source, container: Container, name: str, kind: str) -> None:
    """Put the level that the file states for a field in the place of frames of zeros."""
    field, level = getattr(source, kind), container.number(f"{kind}_field_value", name)
    frame = source.data.shape[-2:]
    if field and (field.ndim < 2 or field.shape[-2:] != frame or not _is_blank(field.checked())):
        return
    if level:
        values = np.broadcast_to(np.float32(level), frame)
        setattr(source, kind, Stack.of(f"{kind}_field_value in {container.name}", values))
    elif kind == "flat":
        source.flat = None


def _is_blank(field: Stack) -> bool:
    """Whether a field's first and last frames hold only zeros. A row tells of most that do not."""
    ends = field.taken(sorted({0, field.shape[0] - 1})) if field.ndim > 2 else field
    first_row = ends.read_region((*[slice(1)] * (field.ndim - 1), slice(None)))
    # More than a camera gives is refused later, for what it claims or for being dark.
    return not (first_row.any() or field.nbytes > 4 * SLAB_BYTES or ends.read().any())


def _parts(container: Container, name: str, kind: str, usual: list[str]) -> list[str]:
    """List the flat or dark arrays of one group whose frames have the scan's size."""
    entries, shape = container.entries, container.entries[name].stack.shape
    found = {
        entries[other].identity or other: other
        for other in container.named(bool, name)[::-1]
        if field_kind(other) == kind and other != name and entries[other].stack.ndim <= 3
        if len(shape) == 3 and entries[other].stack.shape[-2:] == shape[-2:]
    }
    nearest = [other for other in container.named(bool, name) if other in found.values()]
    if not nearest or (usual and usual[0] not in nearest):
        return usual
    group = _group((usual or nearest)[0])
    return [other for other in nearest if _group(other) == group]


def _group(name: str) -> str:
    return name.removesuffix("/data").rpartition("/")[0]


def add_exposures(source: Source, container: Container, name: str) -> None:
    """Give the source the exposure times that go with the array `name`.

    NeXus has a time for each frame, and Data Exchange one for views and one for flats.
    """

    def times(names: tuple[str, ...], lengths: list[int]) -> np.ndarray | None:
        found = container.named(names.__contains__, name)
        fitting = [other for other in found if container.entries[other].lengths == lengths]
        return source.arrays[fitting[0]].read().astype(float).ravel() if fitting else None

    if source.framed and (each := times(_EXPOSURES, list(source.data.shape[:1]))) is not None:
        source.data = replace(source.data, exposures=each)
    of_views, of_flats = times(_EXPOSURES, []), times(_FLAT_EXPOSURES, [])
    # The APS stores a time for the flats even where it says that it did not use it.
    is_unused = any(
        leaf(other) == "different_flat_exposure"
        and not entry.lengths
        and as_text(entry.stack.read()).lower() == "same"
        for other, entry in container.entries.items()
    )
    if source.flat and of_views is not None and of_flats is not None and not is_unused:
        source.data = replace(source.data, exposures=of_views)
        source.flat = replace(source.flat, exposures=of_flats)
