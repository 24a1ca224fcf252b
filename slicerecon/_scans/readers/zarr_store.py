"""Zarr 2 and 3: a bare array, a group of named arrays, or an OME-Zarr image."""

from typing import Any

import zarr

from ..._errors import SliceReconError
from ..._settings import ReadingSettings
from ..source import Source
from ..stack import Stack
from .containers import Container, Entry, from_container


def read(place: str, settings: ReadingSettings) -> Source:
    try:
        root = zarr.open(store=place, mode="r", use_consolidated=False)
    except TypeError:
        # An array takes no such keyword.
        root = zarr.open_array(store=place, mode="r")
    except FileNotFoundError:
        raise SliceReconError(f"there is no Zarr store at {place}") from None
    if isinstance(root, zarr.Array):
        entry = _entry(place, root)
        return Source(entry.unpacked(), entry.dims)
    members = dict(sorted(root.members(max_depth=4)))
    entries = {
        name: _entry(f"{name} in {place}", member)
        for name, member in members.items()
        if isinstance(member, zarr.Array)
    }
    groups = {"": root} | {f"{n}/": m for n, m in members.items() if isinstance(m, zarr.Group)}
    for prefix, group in groups.items() if settings.dataset is None else ():
        if images := group.attrs.get("ome", group.attrs).get("multiscales"):
            return _ome_image(images[0], prefix, entries)
    source = from_container(Container(place, entries, dict(root.attrs)), settings.dataset)
    if source.is_scan_dataset and source.data is entries["sinogram"].stack:
        source.store = place
    return source


def _entry(name: str, array: Any) -> Entry:
    attrs = dict(array.attrs)
    dims = getattr(array.metadata, "dimension_names", None) or attrs.get("_ARRAY_DIMENSIONS")
    return Entry(Stack.of(name, array, array.chunks), attrs, dims and tuple(map(str, dims)))


def _ome_image(image: dict[str, Any], prefix: str, entries: dict[str, Entry]) -> Source:
    """The finest level."""
    level = image["datasets"][0]
    axes = [
        {"name": axis} if isinstance(axis, str) else axis for axis in image.get("axes", "tczyx")
    ]
    source = Source(entries[prefix + level["path"]].stack, tuple(axis["name"] for axis in axes))
    scales = [
        step["scale"] for step in level.get("coordinateTransformations", []) if "scale" in step
    ]
    source.spacing = tuple(scales[0]) if scales else None
    source.facts["length_unit"] = axes[-1].get("unit")
    return source
