"""A store's metadata and coordinates, which have a spare copy to be checked and restored by.

Whatever a user has rewritten with Zarr is sound, and stays as it is.
"""

import base64
import json
import zlib
from collections.abc import Iterable

from .._common.text import listed
from .._errors import SliceReconError
from . import arrays, fencing, places
from .places import accessing, children, read_attributes, read_file, shown

ROOT, RECIPE = "zarr.json", "recipe/zarr.json"
MENDS = "running the command that made it again mends it"
_SPARE = "recipe/spare"
_GROUPS = ("recipe", "recipe/input", "ingest")
# The arrays that are one chunk, which is written when the store is made.
_COORDINATES: tuple[str, ...] = (
    "slice",
    "center",
    "angle",
    "iteration",
    "y",
    "x",
    "method",
    "param",
    "stop",
)
_COORDINATES += ("shift_across", "shift_along")
_GROUP_KEYS = {"zarr_format", "node_type", "attributes", "consolidated_metadata"}
# Only slicerecon makes these, so they tell a store of its own that has lost its root.
_TELLTALES = (_SPARE, "recipe/input", "diagnostics_checksum", "fbp.zarr/diagnostics_checksum")


def is_ours(place: str) -> bool:
    """Whether slicerecon made the store, even if its root is damaged."""
    attributes = read_attributes(place) or {}
    if "slicerecon_format" in attributes or _read_spare(place):
        return True
    if _is_sound_node(read_file(f"{place}/{ROOT}")):
        return False
    has_recipe = "input_centers" in (read_attributes(f"{place}/recipe") or {})
    return has_recipe or any(read_attributes(f"{place}/{n}") is not None for n in _TELLTALES)


def has_spare(place: str) -> bool:
    return bool(_read_spare(place))


def keep_spare(place: str, names: Iterable[str] = (), but: str = "") -> None:
    """Copy the metadata of the store's root, of its groups `but` one, and of the arrays named."""
    if read_file(f"{place}/{RECIPE}") is None:
        fencing.write_attributes(f"{place}/recipe", {})
    found = [name for name in children(place) if name in set(names)]
    paths = [ROOT, *(f"{name}/{ROOT}" for name in (*found, *_GROUPS) if name != but)]
    paths += [f"{name}/c/0" for name in found if name in _COORDINATES]
    # Latin-1 gives each byte a character.
    files = {p: text.decode("latin-1") for p in paths if (text := read_file(f"{place}/{p}"))}
    packed = base64.b64encode(zlib.compress(json.dumps(files).encode())).decode()
    fencing.write_attributes(f"{place}/{_SPARE}", {"files": packed})


def damaged_files(place: str) -> list[str]:
    """List the paths, within a store of ours, of lost or spoilt metadata and coordinates."""
    spare = _read_spare(place)
    found = {path for path, copy in spare.items() if _is_damaged(place, path, copy)}
    found |= {ROOT} if not _is_sound_node(read_file(f"{place}/{ROOT}")) else set()
    for name in children(place):
        # The spare copy of an earlier release has the shifts' metadata, but not their values.
        last = f"{name}/c/0" if name in _COORDINATES else f"{name}/{ROOT}"
        if last in spare or name == ROOT or f"{name}/{ROOT}" in found:
            continue
        if (text := read_file(f"{place}/{name}/{ROOT}")) is None:
            is_lost = name == "recipe" or (name in _COORDINATES and children(f"{place}/{name}"))
            found |= {f"{name}/{ROOT}"} if is_lost else set()
        elif not _is_sound_node(text):
            found.add(f"{name}/{ROOT}")
        elif name in _COORDINATES and not _is_readable(place, name):
            found.add(f"{name}/c/0")
    return sorted(found)


def refuse_damaged(place: str) -> None:
    """Raise if this is a store of ours whose metadata or coordinates are damaged."""
    with accessing(place):
        found = damaged_files(place) if is_ours(place) else []
    if found:
        raise SliceReconError(f"{shown(place)} is damaged in {listed(found)}; {MENDS}")


def restore(place: str, blank: str | None = None) -> list[str]:
    """Put back what is damaged, and return its paths.

    A store with no spare copy can have its arrays' from a `blank` one that was made just like it.
    """
    restored = []
    for path, copy in _read_spare(blank or place).items():
        if not (blank and path in (ROOT, RECIPE)) and _is_damaged(place, path, copy):
            places.write_file(f"{place}/{path}", [copy])
            restored.append(path)
    # The lease changes, and so has no spare. What can be read of it stays.
    if children(f"{place}/job") and not _is_sound_node(read_file(f"{place}/job/{ROOT}")):
        places.write_attributes(f"{place}/job", read_attributes(f"{place}/job") or {})
    return restored


def _read_spare(place: str) -> dict[str, bytes]:
    """Read the spare copy by path. It is empty if absent, or if zlib's checksum shows damage."""
    text = read_file(f"{place}/{_SPARE}/{ROOT}")
    try:
        packed = json.loads(text or "")["attributes"]["files"]
        files = json.loads(zlib.decompress(base64.b64decode(packed)))
        # A store may come from anywhere, and must name no file outside itself.
        is_sound = _is_sound_node(text) and all(map(_is_inside, files))
        return {path: copy.encode("latin-1") for path, copy in files.items()} if is_sound else {}
    except (ValueError, KeyError, TypeError, AttributeError, zlib.error):
        return {}


def _is_inside(path: str) -> bool:
    return all(part.isidentifier() or part in (ROOT, "0") for part in path.split("/"))


def _is_damaged(place: str, path: str, copy: bytes) -> bool:
    if (text := read_file(f"{place}/{path}")) == copy:
        return False
    if not path.endswith(ROOT):
        return text is None or not _is_readable(place, path.partition("/")[0])
    if text is None or not _is_sound_node(text):
        return True
    # Nobody edits our own groups, and we never rewrite one in the same length.
    return path.removesuffix(f"/{ROOT}") in _GROUPS and len(text) == len(copy)


def _is_sound_node(text: bytes | None) -> bool:
    try:
        node = json.loads(text or "")
        is_a_group = node["node_type"] == "group" and _GROUP_KEYS.issuperset(node)
        is_an_array = node["node_type"] == "array" and "shape" in node
        has_attributes = isinstance(node.get("attributes", {}), dict)
        return bool(node["zarr_format"] == 3 and has_attributes and (is_a_group or is_an_array))
    except (ValueError, KeyError, TypeError):
        return False


def _is_readable(place: str, name: str) -> bool:
    try:
        array = arrays.open_array(place, name)
        array[:]
    except arrays.DAMAGE:
        return False
    # Zarr leaves out the chunk of a single slice with the number 0.
    is_one_chunk = array.size > 1 and array.chunks == array.shape
    return not is_one_chunk or arrays.has_chunk(place, array, name, 0)
