"""Scratch files of an ingest. Each is an array that is written whole and read a few rows at a time.

A file is its rows, each followed by a CRC-32. It has no header: the plan gives its shape and type.
"""

import math
import zlib
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from .._errors import JobError
from .._urls import file_system, is_url
from . import places


def write_piece(place: str, rows: Iterable[np.ndarray], dtype: np.dtype) -> None:
    """It appears whole, or not at all."""

    def parts() -> Iterable[bytes | memoryview]:
        for row in rows:
            values = np.ascontiguousarray(row, dtype).reshape(-1).view(np.uint8).data
            yield values
            yield zlib.crc32(values).to_bytes(4, "little")

    if is_url(place):
        system, path = file_system(place)
        system.pipe_file(path, b"".join(parts()))
        return
    with places.new_file(Path(place)) as partial, partial.open("wb") as file:
        file.writelines(parts())


def read_piece(place: str, rows: range, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """`shape` is that of a row."""
    size = math.prod(shape) * dtype.itemsize
    system, path = file_system(place)
    content = system.cat_file(path, start=rows.start * (size + 4), end=rows.stop * (size + 4))
    if len(content) == len(rows) * (size + 4):
        stored = np.frombuffer(content, [("values", dtype, shape), ("sum", "<u4")])
        if all(zlib.crc32(row["values"]) == row["sum"] for row in stored):
            return stored["values"]
    places.remove(place)
    raise JobError(f"the scratch file {places.shown(place)} was damaged, and must be made again")
