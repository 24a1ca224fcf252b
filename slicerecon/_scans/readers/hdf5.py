"""HDF5 in general, which takes in Data Exchange, NeXus and netCDF-4."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py

from ..._errors import SliceReconError
from ..._settings import ReadingSettings
from ..source import Source
from ..stack import Region, Stack
from .containers import Container, Entry, as_text, from_container


def read(path: Path, settings: ReadingSettings) -> Source:
    file = open_file(path)
    container = Container(str(path), {}, _attributes(file))
    for name, dataset in walk(file, container.dangling):
        attrs = _attributes(dataset)
        # netCDF stores a dimension that has no coordinate as an array of zeros.
        if "not a netCDF variable" not in as_text(attrs.get("NAME", "")):
            stack = as_stack(f"/{name} in {path}", dataset)
            container.entries[name] = Entry(stack, attrs, _dimensions(dataset), dataset.id)
    return from_container(container, settings.dataset)


def open_file(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError:
        # Locks fail on many network file systems, and on a file that an instrument still holds.
        return h5py.File(path, "r", locking=False)


def walk(
    group: h5py.Group, dangling: dict[str, str], prefix: str = "", above: tuple[Any, ...] = ()
) -> Iterator[tuple[str, h5py.Dataset]]:
    """Every dataset, through links of every kind. Those that lead nowhere go into `dangling`."""
    for name in group:
        try:
            item = group[name]
        except (KeyError, OSError, RuntimeError):
            if target := _needed_file(group, name):
                dangling[prefix + name] = target
            continue
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            yield prefix + name, item
        elif isinstance(item, h5py.Group) and item.id not in (group.id, *above):
            yield from walk(item, dangling, f"{prefix}{name}/", (group.id, *above))


def as_stack(name: str, dataset: h5py.Dataset) -> Stack:
    stack = Stack.of(name, dataset, dataset.chunks)

    def fetch(region: Region) -> Any:
        _check_sources(name, dataset)
        try:
            return dataset[region]
        except OSError:
            # Detectors' own compressors come as plug-ins, which register on import.
            import hdf5plugin  # noqa: F401

            return dataset[region]

    return Stack(name, stack.shape, stack.dtype, stack.chunks, fetch)


def _check_sources(name: str, dataset: h5py.Dataset) -> None:
    """HDF5 would read a virtual dataset's missing parts as zeros."""
    folder = Path(dataset.file.filename).parent
    for own in {part.file_name for part in dataset.virtual_sources()} if dataset.is_virtual else ():
        places = (folder / own, folder / Path(own).name, Path(own))
        if own != "." and not any(place.exists() for place in places):
            raise SliceReconError(f"{name} is made of parts of {own}, which is missing")


def _needed_file(group: h5py.Group, name: str) -> str | None:
    for _ in range(8):
        link = None
        with contextlib.suppress(KeyError, OSError, RuntimeError):
            link = group.get(name, getlink=True)
        if not isinstance(link, h5py.SoftLink):
            return str(link.filename) if isinstance(link, h5py.ExternalLink) else None
        name = link.path
    return None


def _attributes(item: Any) -> dict[str, Any]:
    found = {}
    for name in item.attrs:
        with contextlib.suppress(OSError, TypeError, ValueError):
            value = item.attrs[name]
            found[name] = value.item() if getattr(value, "size", 0) == 1 else value
    return found


def _dimensions(dataset: h5py.Dataset) -> tuple[str, ...] | None:
    with contextlib.suppress(OSError, RuntimeError, KeyError, AttributeError):
        names = [
            axis.label or (axis[0].name.rpartition("/")[2] if len(axis) else "")
            for axis in dataset.dims
        ]
        return tuple(names) if any(names) else None
    return None
