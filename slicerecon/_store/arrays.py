"""How every array of a store is laid out."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import zarr
from numpy.typing import ArrayLike, DTypeLike
from zarr.codecs import BloscCodec, Crc32cCodec

from .._urls import zarr_store


def create(
    place: str,
    name: str,
    sizes: Mapping[str, int],
    dtype: DTypeLike,
    slices_a_chunk: int | None = None,
    **attributes: Any,
) -> Any:
    """`sizes` names the dimensions. Chunks divide only the first, and by default not even that."""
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
    """A whole list of values, as one chunk."""
    values = np.asarray(values)
    is_text = values.dtype.kind in "OU"
    array = create(
        place, name, {dimension: len(values)}, str if is_text else values.dtype, **attributes
    )
    array[:] = values.astype(object) if is_text else values


def open_array(place: str, name: str, mode: Literal["r", "r+"] = "r") -> Any:
    return zarr.open_array(store=zarr_store(f"{place}/{name}", writable=mode != "r"), mode=mode)


def write_plane(array: Any, row: int, plane: np.ndarray) -> None:
    """As a whole chunk, which Zarr then neither copies nor searches for blanks."""
    array.with_config({"write_empty_chunks": True})[row : row + 1] = plane[None]
