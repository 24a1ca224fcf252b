"""Checking the sizes that a MATLAB v5 file claims, since SciPy allocates before it reads."""

import math
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO

from ..._common.text import shape_text, size_text
from ..._errors import SliceReconError
from ..stack import BEST_COMPRESSION

# From "MAT-File Format": the header's length, two types of element, and two classes of array.
_HEADER, _MATRIX, _COMPRESSED, _SPARSE, _OPAQUE = 128, 14, 15, 5, 17
# In bytes. The check holds no more than this at once, whatever the file claims.
_BLOCK = 2**20


class _Bytes:
    """Reads forwards through blocks, of which it holds only one."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._held = blocks, memoryview(b"")

    def take(self, count: int, keep: bool = True) -> bytes:
        taken = b""
        while count:
            self._held = self._held or memoryview(next(self._blocks, b""))
            if not self._held:
                raise EOFError
            part, self._held = self._held[:count], self._held[count:]
            taken, count = taken + bytes(part) if keep else taken, count - len(part)
        return taken


def check_sizes(path: Path) -> None:
    """Refuse a MATLAB v5 file in which a variable claims more bytes than follow."""
    total = path.stat().st_size
    with path.open("rb") as file:
        order = "<" if file.read(_HEADER)[-2:] == b"IM" else ">"
        while len(tag := file.read(8)) == 8:
            (kind, size), start = struct.unpack(f"{order}2I", tag), file.tell()
            try:
                if size > total - start:
                    raise EOFError
                if kind == _COMPRESSED:
                    content = _Bytes(_inflated(_blocks(file, size)))
                    _check_elements(path, content, order, size * BEST_COMPRESSION, most=1)
                elif kind == _MATRIX:
                    _check_elements(path, _Bytes(_blocks(file, size)), order, size, is_array=True)
            except EOFError:
                raise SliceReconError(
                    f"{path} is cut short or damaged: a variable claims more than follows"
                ) from None
            file.seek(start + size)


def _check_elements(
    path: Path, content: _Bytes, order: str, room: int, is_array: bool = False, most: int = -1
) -> None:
    """Check the elements within `room` bytes. An array's first two are its class and shape."""
    left, index, has_every_value = room, 0, True
    while left >= 8 and index != most:
        kind, size = struct.unpack(f"{order}2I", content.take(8))
        # A small element lies within its tag.
        size = 0 if kind >> 16 else size
        if size > left - 8:
            raise EOFError
        padded = min(size + -size % 8, left - 8)
        if kind == _MATRIX:
            _check_elements(path, content, order, padded, is_array=True)
        elif is_array and index < 2 and size < _BLOCK:
            numbers = struct.unpack_from(f"{order}{size // 4}I", content.take(padded))
            if index == 0:
                has_every_value = bool(numbers) and numbers[0] & 0xFF not in (_SPARSE, _OPAQUE)
            elif has_every_value and math.prod(numbers) > room:
                raise SliceReconError(
                    f"{path} is damaged: an array in it claims {shape_text(numbers)} values, but "
                    f"has {size_text(room)}"
                )
        else:
            content.take(padded, keep=False)
        left, index = left - 8 - padded, index + 1
    content.take(left if most < 0 else 0, keep=False)


def _blocks(file: IO[bytes], size: int) -> Iterator[bytes]:
    return (file.read(min(_BLOCK, size - start)) for start in range(0, size, _BLOCK))


def _inflated(blocks: Iterator[bytes]) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    for block in blocks:
        while plain := inflater.decompress(block, _BLOCK):
            yield plain
            block = inflater.unconsumed_tail
