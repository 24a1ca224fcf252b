"""OME-Zarr for viewers: levels that each halve the one before, in chunks of three dimensions.

A task owns whole shards. It writes one slab of a level, and two of the level before, so that only
every other level is read back. The root says that this is an image only once all tasks have ended.
"""

import json
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import numcodecs
import numpy as np
import zarr
from zarr.codecs import BloscCodec, Crc32cCodec

from .._common.names import is_url
from .._common.text import Attributes
from .._common.units import ome_unit
from .._common.urls import zarr_store
from .._errors import SliceReconError
from .._store import places
from .._store.new_files import building_folder
from .._store.places import accessing, shown
from .._store.protection import refuse_holding
from .._version import __version__
from .excerpts import Volume, binned, binning, culled, read_planes
from .greys import GreyScale, as_stored, dtype_of

ENDING = ".ome.zarr"
# The attribute by which a pyramid is known as ours.
_MARK = "slicerecon_export"
# With this side, a cut through 2048^3 reads 1/32 of it.
# No level is halved that fits in one chunk.
_CHUNK_SIDE = 64
# With this side, the finest level of 2048^3 floats has 1,024 files.
_SHARD_SIDE = 512
# A result has a chunk for each slice, so a task holds whole slices: 32 of 2048 x 2048.
_SLAB_BYTES = 2**29
# Slabs are thinner, down to so many slices, where there would be too few tasks for a node's cores.
_LEAST_DEPTH, _TASKS = 16, 16
# A task's memory beside its slabs: Python, the slices being read and the shard being compressed.
_WORKER_BYTES = 700e6

SlabTask = Callable[[], None]
# Runs tasks to their ends, given the memory that each needs, and yields as each ends.
Runner = Callable[[Sequence[SlabTask], float], Iterable[object]]


@dataclass(frozen=True)
class Pyramid:
    """The place, levels and chunking of an OME-Zarr export."""

    place: str
    version: str
    # The shape of each level, as (slice, y, x).
    shapes: tuple[tuple[int, ...], ...]
    # The number of steps, or None unless it is a series.
    times: int | None
    # The slices of a chunk and of a shard.
    depth: int
    grey: GreyScale | None

    @classmethod
    def of(cls, volume: Volume, place: str, version: str, grey: GreyScale | None) -> "Pyramid":
        shapes = [volume.shape[1:]]
        while max(shapes[-1]) > (_CHUNK_SIDE if len(shapes) > 1 else 1):
            shapes.append(tuple(max(size // 2, 1) for size in shapes[-1]))
        fitting = _SLAB_BYTES // (np.dtype(dtype_of(grey)).itemsize * math.prod(shapes[0][1:]))
        fitting = min(fitting, max(volume.shape[0] * shapes[0][0] // (2 * _TASKS), _LEAST_DEPTH))
        depth = min(_CHUNK_SIDE, 2 ** (max(fitting, 2).bit_length() - 1))
        return cls(place, version, tuple(shapes), len(volume.times) or None, depth, grey)

    @property
    def task_bytes(self) -> float:
        slices, rows, columns = self.shapes[0]
        slab = min(self.depth, slices) * rows * columns * np.dtype(dtype_of(self.grey)).itemsize
        # A slab of the next level is held too, and has a quarter of the pixels.
        return _WORKER_BYTES + 1.25 * slab

    def slabs(self, level: int) -> list[tuple[int, range]]:
        """List the step and the slices of each task that writes this level and the next."""
        count, step = self.shapes[level][0], 2 * self.depth
        spans = [range(first, min(first + step, count)) for first in range(0, count, step)]
        return [(time, span) for time in range(self.times or 1) for span in spans]

    def level(self, level: int) -> Any:
        store = zarr_store(f"{self.place}/{level}", writable=True)
        array = zarr.open_array(store, mode="r+", zarr_format=2 if self.version == "0.4" else 3)
        # Zarr would search each chunk for blanks, and a missing file could not be told from one.
        return array.with_config({"write_empty_chunks": True})

    def at(self, time: int, *index: slice) -> tuple[int | slice, ...]:
        return (time, *index) if self.times else index


def write_pyramid(
    volume: Volume,
    pyramid: Pyramid,
    window: tuple[float, float],
    name: str,
    run: Runner,
    progress: Callable[[int, int], None],
) -> None:
    """Write all levels through `run`, and then the root. `window` is black and white."""
    with accessing(pyramid.place, "write"):
        _write_root(pyramid, {_MARK: {"unfinished": 1}})
        for level in range(len(pyramid.shapes)):
            _create_level(pyramid, level)
    stages = {level: pyramid.slabs(level) for level in range(0, len(pyramid.shapes), 2)}
    total, done = volume.shape[0] * volume.shape[1], 0
    for level, slabs in stages.items():
        tasks: list[SlabTask] = [
            partial(_from_level, pyramid, level, time, rows)
            if level
            else partial(
                _from_result, pyramid, culled(volume.slab(time, rows)), volume.factors, time, rows
            )
            for time, rows in slabs
        ]
        for _ in run(tasks, pyramid.task_bytes):
            done += 1
            progress(total * done // sum(map(len, stages.values())), total)
    with accessing(pyramid.place, "write"):
        _write_root(pyramid, _attributes(volume, pyramid, window, name))


def _from_result(
    pyramid: Pyramid, slab: Any, factors: Sequence[int], time: int, rows: range
) -> None:
    planes = binned(read_planes(slab, "the result's slices"), factors)
    _write_two_levels(pyramid, 0, time, rows, (as_stored(p, pyramid.grey) for p in planes))


def _from_level(pyramid: Pyramid, level: int, time: int, rows: range) -> None:
    def finer_planes() -> Iterator[np.ndarray]:
        finer, stop = pyramid.level(level - 1), min(2 * rows.stop, pyramid.shapes[level - 1][0])
        for first in range(2 * rows.start, stop, pyramid.depth):
            yield from finer[pyramid.at(time, slice(first, min(first + pyramid.depth, stop)))]

    _write_two_levels(pyramid, level, time, rows, _halved(pyramid, level - 1, finer_planes()))


def _halved(pyramid: Pyramid, level: int, planes: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield the next level's planes, from some of this one's."""
    for plane in binned(planes, binning(pyramid.shapes[level], 2)):
        yield np.rint(plane).astype(dtype_of(pyramid.grey)) if pyramid.grey else plane


def _write_two_levels(
    pyramid: Pyramid, level: int, time: int, rows: range, planes: Iterator[np.ndarray]
) -> None:
    dtype, is_last = dtype_of(pyramid.grey), level + 1 == len(pyramid.shapes)
    slab = np.empty((min(pyramid.depth, len(rows)), *pyramid.shapes[level][1:]), dtype)
    halves = np.empty((0,) if is_last else (len(slab), *pyramid.shapes[level + 1][1:]), dtype)
    count = 0
    with accessing(pyramid.place, "write"):
        for first in rows[:: pyramid.depth]:
            part = slab[: rows.stop - first]
            for place, plane in enumerate(islice(planes, len(part))):
                part[place] = plane
            _write_slab(pyramid, level, time, first, part)
            for plane in () if is_last else _halved(pyramid, level, part):
                halves[count] = plane
                count += 1
        if count:
            _write_slab(pyramid, level + 1, time, rows.start // 2, halves[:count])


def _write_slab(pyramid: Pyramid, level: int, time: int, first: int, slab: np.ndarray) -> None:
    """Write a slab a shard at a time, since Zarr holds all that it has compressed until the end."""
    array, slices = pyramid.level(level), slice(first, first + len(slab))
    for top in range(0, slab.shape[1], _SHARD_SIDE):
        for left in range(0, slab.shape[2], _SHARD_SIDE):
            box = (slice(top, top + _SHARD_SIDE), slice(left, left + _SHARD_SIDE))
            array[pyramid.at(time, slices, *box)] = slab[:, *box]


def _create_level(pyramid: Pyramid, level: int) -> None:
    shape, series = pyramid.shapes[level], ([1] if pyramid.times else [])
    chunks = np.minimum(shape, (pyramid.depth, _CHUNK_SIDE, _CHUNK_SIDE))
    shards = np.minimum(-(-np.array(shape) // chunks) * chunks, (chunks[0], *[_SHARD_SIDE] * 2))
    # Zstandard leaves a twentieth less of noisy images, and takes four times as long.
    options: dict[str, Any] = {
        "zarr_format": 3,
        "shards": (*series, *shards.tolist()),
        "compressors": [BloscCodec(cname="lz4", clevel=3, shuffle="bitshuffle"), Crc32cCodec()],
        "dimension_names": ("t", "z", "y", "x")[-3 - len(series) :],
    }
    if pyramid.version == "0.4":
        options = {
            "zarr_format": 2,
            "compressors": numcodecs.Blosc("lz4", 3, numcodecs.Blosc.BITSHUFFLE),
            "chunk_key_encoding": {"name": "v2", "separator": "/"},
        }
    zarr.create_array(
        zarr_store(f"{pyramid.place}/{level}", writable=True),
        shape=(*[pyramid.times] * len(series), *shape),
        chunks=(*series, *chunks.tolist()),
        dtype=dtype_of(pyramid.grey),
        fill_value=0 if pyramid.grey else np.nan,
        **options,
    )


def _attributes(
    volume: Volume, pyramid: Pyramid, window: tuple[float, float], name: str
) -> Attributes:
    unit, grey = ome_unit(volume.attributes.get("length_unit")), pyramid.grey
    axes = [{"name": "t", "type": "time"}] if volume.times else []
    axes += [{"name": n, "type": "space"} | ({"unit": unit} if unit else {}) for n in "zyx"]
    gap = [float(np.median(np.diff(volume.times))) if len(volume.times) > 1 else 1.0]
    levels, sizes, origin = [], np.array(volume.voxel_size), np.array(volume.origin)
    for level, shape in enumerate(pyramid.shapes):
        steps = [
            {"type": "scale", "scale": (gap if volume.times else []) + sizes.tolist()},
            {"type": "translation", "translation": [*volume.times[:1], *origin.tolist()]},
        ]
        levels.append({"path": str(level), "coordinateTransformations": steps})
        # A mean lies in the middle of the voxels that it is taken of.
        factors = np.array(binning(shape, 2))
        sizes, origin = sizes * factors, origin + sizes * (factors - 1) / 2
    image = {"name": name, "axes": axes, "datasets": levels, "type": "mean"}
    black, white = (0, grey.most) if grey else window
    contrast = {"start": black, "end": white, "min": black, "max": white}
    channel = {"label": name, "color": "FFFFFF", "active": True, "window": contrast}
    omero = {"channels": [channel], "rdefs": {"model": "greyscale"}}
    ours: Attributes = {"slicerecon_version": __version__, "range": list(window)}
    ours |= {"scale_factor": grey.step, "add_offset": grey.low} if grey else {}
    if pyramid.version == "0.4":
        return {"multiscales": [{"version": "0.4"} | image], "omero": omero, _MARK: ours}
    return {"ome": {"version": "0.5", "multiscales": [image], "omero": omero}, _MARK: ours}


def _write_root(pyramid: Pyramid, attributes: Attributes) -> None:
    if pyramid.version == "0.5":
        places.write_attributes(pyramid.place, attributes)
        return
    for name, content in ((".zattrs", attributes), (".zgroup", {"zarr_format": 2})):
        places.write_file(f"{pyramid.place}/{name}", [json.dumps(content, indent=2).encode()])


def _read_mark(place: str) -> Attributes | None:
    """Read the attribute that marks a pyramid as ours, or return None if it has none."""
    try:
        old = json.loads(places.read_file(f"{place}/.zattrs") or "{}")
        return dict((places.read_attributes(place) or old)[_MARK])
    except (ValueError, KeyError, TypeError):
        return None


def is_taken(place: str) -> bool:
    """Whether anything is there, other than a pyramid that was left unfinished."""
    return places.exists(place) and not (_read_mark(place) or {}).get("unfinished")


@contextmanager
def replacing(place: str, inputs: Sequence[str], overwrite: bool) -> Iterator[str]:
    """Yield where to write a pyramid. Object storage cannot rename, so there it is in place."""

    def check() -> None:
        refuse_holding(place, inputs)
        if not is_taken(place):
            return
        if _read_mark(place) is None:
            why = "exists and is not a pyramid that slicerecon exported"
        elif added := [name for name in places.children(place) if not _is_ours(name)]:
            why = f"holds {added[0]}, which slicerecon did not make"
        elif overwrite:
            return
        else:
            raise SliceReconError(f"{shown(place)} exists; give --overwrite to replace it")
        raise SliceReconError(f"{shown(place)} {why}, so it is left alone; choose another name")

    with accessing(place, "write"):
        check()
        if not is_url(place):
            with building_folder(Path(place), check) as building:
                yield str(building)
            return
        # At no time does it pass for whole, or for another program's.
        places.write_attributes(place, {_MARK: {"unfinished": 1}})
        for name in filter(_is_ours, places.children(place)):
            if name != "zarr.json":
                places.remove(f"{place}/{name}")
        yield place
        if places.exists(f"{place}/.zgroup"):
            places.remove(f"{place}/zarr.json")


def _is_ours(name: str) -> bool:
    return name.isdigit() or name in ("zarr.json", ".zattrs", ".zgroup", ".DS_Store")
