"""How every array of a store is laid out."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any, Literal

import numpy as np
import zarr
from numpy.typing import ArrayLike, DTypeLike
from zarr.codecs import BloscCodec, Crc32cCodec

from .._common.urls import zarr_store
from .chunks import Chunks
from .fencing import fenced_store
from .places import exists

# What Zarr's codecs and JSON raise over bytes that are wrong, or a file that is missing.
DAMAGE = (ValueError, RuntimeError, IndexError, FileNotFoundError)


def create(
    place: str,
    name: str,
    sizes: Mapping[str, int],
    dtype: DTypeLike,
    slices_a_chunk: int | None = None,
    **attributes: Any,
) -> Any:
    """Make an array with the dimensions `sizes`. Chunks divide the first only, if any."""
    shape = tuple(sizes.values())
    is_text = dtype is str
    return zarr.create_array(
        store=zarr_store(f"{place}/{name}", writable=True),
        shape=shape,
        dtype=dtype,
        chunks=(slices_a_chunk or shape[0], *shape[1:]),
        # A chunk that was never written must not read as zeros.
        fill_value="" if is_text else np.nan if np.dtype(dtype).kind == "f" else 0,
        # The checksum finds a chunk that a power cut or a bad disk has spoilt.
        compressors=[BloscCodec(cname="lz4", clevel=3), Crc32cCodec()],
        dimension_names=tuple(sizes),
        attributes=attributes,
        zarr_format=3,
    )


def store(place: str, name: str, dimension: str, values: ArrayLike, **attributes: Any) -> None:
    """Write a whole list of values as an array of one chunk."""
    values = np.asarray(values)
    is_text = values.dtype.kind in "OU"
    array = create(
        place, name, {dimension: len(values)}, str if is_text else values.dtype, **attributes
    )
    array[:] = values.astype(object) if is_text else values


def open_array(place: str, name: str, mode: Literal["r", "r+"] = "r") -> Any:
    """Open an array of a store. Writes to it go through the task's fence."""
    store = zarr_store if mode == "r" else fenced_store
    return zarr.open_array(store=store(f"{place}/{name}"), mode=mode)


def is_as_made(array: Any) -> bool:
    """Whether an array has the chunks and codecs that `create` gives, which a copy need not."""
    codecs = [type(codec) for codec in getattr(array, "compressors", ())]
    is_by_row = array.chunks[1:] == array.shape[1:] and array.shards is None
    return bool(is_by_row and codecs == [BloscCodec, Crc32cCodec] and np.isnan(array.fill_value))


def chunk_place(place: str, array: Any, name: str, row: int) -> str:
    """Return the place of the chunk that holds a row."""
    index = (row // array.chunks[0], *[0] * (array.ndim - 1))
    return f"{place}/{name}/{array.metadata.encode_chunk_key(index)}"


def files_of_rows(place: str, name: str, axis: int, rows: range) -> list[str]:
    """List the files of any Zarr array that hold its metadata and these `rows` along `axis`."""
    array = open_array(place, name)
    steps = array.shards or array.chunks
    grid = [range(math.ceil(size / step)) for size, step in zip(array.shape, steps, strict=True)]
    grid[axis] = range(rows.start // steps[axis], math.ceil(rows.stop / steps[axis]))
    keys = ["zarr.json", ".zarray", *map(array.metadata.encode_chunk_key, product(*grid))]
    return [f"{place}/{name}/{key}" for key in keys]


def has_chunk(place: str, array: Any, name: str, row: int) -> bool:
    return exists(chunk_place(place, array, name, row))


def write_plane(array: Any, row: int, plane: np.ndarray) -> None:
    """Write one plane into an array that `open_array` has opened for writing."""
    Chunks(array.store.place).write(row, plane[None])
