"""HDF5 in general, which takes in Data Exchange, NeXus and netCDF-4.

HDF5 gives every opening of a file the caches of the first. So handles are closed once their file
has changed, or one that lingers, as in a notebook's traceback, would have it read as it was.
"""

import contextlib
import math
import os
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from weakref import WeakKeyDictionary

import h5py
import numpy as np

from ..._common.text import Attributes
from ..._errors import SliceReconError
from ..containers import from_container
from ..entries import Container, Entry, as_text
from ..input_files import patterns_of_name
from ..source import Source
from ..stack import Region, Stack, reading
from ..stamps import InputChangedError, Stamp

# Virtual datasets and soft links are followed so deep. A longer chain is taken for a loop.
_DEEPEST = 8
_PAGE = 4096

_IN_USE: WeakKeyDictionary[object, tuple[h5py.Dataset, Stamp]] = WeakKeyDictionary()


def read(path: Path, dataset: str | None) -> Source:
    file = open_file(path)
    container = Container(str(path), {}, _attributes(file))
    for name, array in walk(file, container.dangling):
        attrs = _attributes(array)
        # netCDF stores a dimension that has no coordinate as an array of zeros.
        if "not a netCDF variable" not in as_text(attrs.get("NAME", "")):
            stack = as_stack(f"/{name} in {path}", array)
            container.entries[name] = Entry(stack, attrs, _dimensions(array), array.id)
    for name in {name.partition("/")[0] for name in container.entries if "/" in name}:
        container.groups[name] = _attributes(file[name])
    return from_container(container, dataset)


def open_file(path: Path) -> h5py.File:
    close_changed()
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    # Without a cache, a part of an uncompressed chunk is read alone. With the usual buffer, a row
    # of an array that has no chunks would bring 64 kB with it.
    access.set_cache(0, 0, 0, 0.0)
    access.set_sieve_buf_size(_PAGE)
    try:
        return h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDONLY, access))
    except OSError:
        # Locks fail on many network file systems, and on a file that an instrument still holds.
        return h5py.File(path, "r", rdcc_nbytes=0, locking=False)


def walk(
    group: h5py.Group, dangling: dict[str, str], prefix: str = "", above: tuple[object, ...] = ()
) -> Iterator[tuple[str, h5py.Dataset]]:
    """Yield every dataset, following all links. Those that lead nowhere go into `dangling`."""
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
    """Wrap a dataset as a stack that checks its virtual sources when it is first read."""
    stack = Stack.of(name, dataset, dataset.chunks)

    @cache
    def check_once() -> list[str]:
        note_use(stack, dataset, files := _check_sources(name, dataset))
        return files

    def fetch(region: Region) -> np.ndarray:
        check_once()
        try:
            return np.asarray(dataset[region])
        except OSError:
            # Detectors' compressors come as plug-ins, which register on import.
            import hdf5plugin  # noqa: F401

            return np.asarray(dataset[region])

    seeks = not dataset.is_virtual and not dataset.id.get_create_plist().get_nfilters()
    share = cache(partial(_stored_share, dataset))
    return replace(stack, fetch=fetch, seeks=seeks, files=check_once, stored_share=share)


def _stored_share(dataset: h5py.Dataset) -> float:
    if dataset.chunks is None:
        return float(bool(dataset.is_virtual or dataset.external or dataset.id.get_storage_size()))
    grid = (
        math.ceil(size / chunk) for size, chunk in zip(dataset.shape, dataset.chunks, strict=True)
    )
    return float(dataset.id.get_num_chunks() / math.prod(grid))


def _check_sources(name: str, dataset: h5py.Dataset, depth: int = 0) -> list[str]:
    """List a dataset's files, and refuse missing parts, which HDF5 would read as blanks."""
    files = patterns_of_name(dataset.file.filename)
    if not dataset.is_virtual:
        return files
    if depth > _DEEPEST:
        raise SliceReconError(f"{name} is a virtual dataset that is made of itself")
    holder = Path(dataset.file.filename)
    for file, inner in {(part.file_name, part.dset_name) for part in dataset.virtual_sources()}:
        # "%b" numbers the parts of a dataset that may still grow.
        file, inner = (text.replace("%b", "0").replace("%%", "%") for text in (file, inner))
        moved = [holder.parent / Path(file).name] if Path(file).is_absolute() else []
        places = [holder] if file == "." else [holder.parent / file, *moved, Path(file)]
        place = next(filter(Path.exists, places), None)
        if place is None:
            raise SliceReconError(f"{name} is made of parts of {file}, which is missing")
        with reading(f"{place}, a part of {name}"), open_file(place) as part:
            if not isinstance(found := part.get(inner), h5py.Dataset):
                raise SliceReconError(f"{name} is made of {inner} in {place}, which is missing")
            files += _check_sources(name, found, depth + 1)
    return sorted(set(files))


def _needed_file(group: h5py.Group, name: str) -> str | None:
    for _ in range(_DEEPEST):
        link = None
        with contextlib.suppress(KeyError, OSError, RuntimeError):
            link = group.get(name, getlink=True)
        if not isinstance(link, h5py.SoftLink):
            return str(link.filename) if isinstance(link, h5py.ExternalLink) else None
        name = link.path
    return None


def _attributes(item: h5py.HLObject) -> Attributes:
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


def note_use(user: object, dataset: h5py.Dataset, files: Iterable[str]) -> None:
    """Remember a dataset, and the patterns of its files, for as long as `user` lives."""
    _IN_USE[user] = dataset, Stamp.of("", files)


def close_changed() -> None:
    """Close each remembered file whose size or time has changed."""
    for dataset, stamp in _IN_USE.copy().values():
        try:
            stamp.check()
        except InputChangedError:
            # Another of its datasets may have closed the file already.
            with contextlib.suppress(ValueError, RuntimeError):
                dataset.file.close()
