"""Scratch files of an ingest. Each is an array that is written whole and read a few rows at a time.

A file is its rows, each followed by a CRC-32. It has no header: the plan gives its shape and type.
"""

import math
import zlib
from collections.abc import Iterable

import numpy as np

from .._common.urls import file_system
from .._errors import JobError
from . import fencing, places


def write_piece(place: str, rows: Iterable[np.ndarray], dtype: np.dtype) -> None:
    """Write a scratch file, which appears whole or not at all."""

    def parts() -> Iterable[bytes | memoryview]:
        for row in rows:
            values = np.ascontiguousarray(row, dtype).reshape(-1).view(np.uint8).data
            yield values
            yield zlib.crc32(values).to_bytes(4, "little")

    fencing.replace_file(place, parts())


def is_damaged(place: str, rows: int) -> bool:
    """Whether there is such a file, and it is not that many rows with their checksums."""
    if (content := places.read_file(place)) is None:
        return False
    if len(content) % rows or len(content) // rows <= 4:
        return True
    lines = np.frombuffer(content, np.uint8).reshape(rows, -1)
    return any(zlib.crc32(line[:-4].data) != int.from_bytes(line[-4:], "little") for line in lines)


def read_piece(place: str, rows: range, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """Read some rows of a scratch file, each of `shape`, and verify their checksums."""
    size = math.prod(shape) * dtype.itemsize
    system, path = file_system(place)
    content = system.cat_file(path, start=rows.start * (size + 4), end=rows.stop * (size + 4))
    if len(content) == len(rows) * (size + 4):
        stored = np.frombuffer(content, [("values", dtype, shape), ("sum", "<u4")])
        if all(zlib.crc32(row["values"]) == row["sum"] for row in stored):
            return stored["values"]
    raise JobError(f"the scratch file {places.shown(place)} is damaged")
