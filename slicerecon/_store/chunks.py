"""Whole chunks of a local array, read and written without Zarr's event loop, threads and copies.

The files are those that Zarr would read and write. Any other array or access is left to Zarr.
"""

import json
import math
import struct
from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import google_crc32c
import numpy as np
import zarr
from numcodecs import Blosc, VLenUTF8, Zstd

from .._common.names import is_url
from .._common.urls import zarr_store
from . import fencing, uncached

# Blosc's header: two versions, flags, the size of a value, and the bytes of all values, of a
# block and of the frame.
_HEADER = struct.Struct("<BBBBIII")
# The flag of a frame that holds the values as they are.
_PLAIN = 0x02
# The other flags and the block of such a frame, which name LZ4, and the most that it can hold.
_LZ4, _BLOCK_BYTES, _MOST_BYTES = 0x30, 2**20, 2**31 - 17
# Noisy images shrink by a tenth, which takes far longer than to write that tenth.
_WORTH_COMPRESSING = 0.85
# So many runs of so many bytes tell how well a large chunk compresses.
_RUNS, _RUN_BYTES = 32, 8192
_OURS = ("blosc", "crc32c")
_SERIALIZERS = (
    {"name": "bytes"},
    {"name": "bytes", "configuration": {"endian": "little"}},
    {"name": "vlen-utf8", "configuration": {}},
)
_KEYS = {"name": "default", "configuration": {"separator": "/"}}


class _ChunkLayout(NamedTuple):
    """What an array's metadata says of its chunks."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype
    fill_value: Any
    # The names of the codecs that follow the serializer, or None if only Zarr can read a chunk.
    codecs: tuple[str, ...] | None = None


class Chunks:
    """The array at `place`, by ranges of its first axis. Writes go through the task's fence."""

    def __init__(self, place: str) -> None:
        self._place = place
        layout = None if is_url(place) else _known_layout(place)
        self.shape, self.chunks, self.dtype, self.fill_value, self._codecs = layout or _ChunkLayout(
            self._array.shape, self._array.chunks, self._array.dtype, self._array.fill_value
        )

    @cached_property
    def _array(self) -> Any:
        return zarr.open_array(store=zarr_store(self._place), mode="r")

    def blank(self, rows: int) -> np.ndarray:
        return np.full((rows, *self.shape[1:]), self.fill_value, self.dtype)

    def read(self, rows: range) -> np.ndarray:
        """Read some rows. A missing chunk reads as blanks, and a damaged one raises."""
        if self._codecs is None:
            return np.asarray(self._array[rows.start : rows.stop])
        step, stop = self.chunks[0], min(rows.stop, self.shape[0])
        found = [
            self._chunk(first // step)[max(rows.start - first, 0) : stop - first]
            for first in range(rows.start - rows.start % step, stop, step)
        ]
        return found[0] if len(found) == 1 else np.concatenate([self.blank(0), *found])

    def plane(self, row: int) -> np.ndarray:
        return np.asarray(self.read(range(row, row + 1))[0])

    def write(self, first: int, values: np.ndarray, keeps_blanks: bool = True) -> None:
        """Write rows from `first` on. Unless it `keeps_blanks`, a blank chunk is removed."""
        step, stop = self.chunks[0], first + len(values)
        is_a_chunk = first % step == 0 and stop == min(first + step, self.shape[0])
        if self._codecs != _OURS or not is_a_chunk or values.shape[1:] != self.shape[1:]:
            array = zarr.open_array(store=fencing.fenced_store(self._place), mode="r+")
            array.with_config({"write_empty_chunks": keeps_blanks})[first:stop] = values
        elif not keeps_blanks and self._is_blank(values):
            fencing.remove(self.file(first // step))
        else:
            if len(values) < step:
                values = np.concatenate([values, self.blank(step - len(values))])
            parts = list(_encoded(np.ascontiguousarray(values, self.dtype)))
            fencing.replace_file(self.file(first // step), parts, is_read_once=True)

    def _is_blank(self, values: np.ndarray) -> bool:
        is_nan = self.dtype.kind == "f" and np.isnan(self.fill_value)
        return bool((np.isnan(values) if is_nan else values == self.fill_value).all())

    def file(self, index: int) -> str:
        """Return the place of a chunk, in an array that slicerecon made."""
        return f"{self._place}/c/{index}" + "/0" * (len(self.shape) - 1)

    def _chunk(self, index: int) -> np.ndarray:
        try:
            content = uncached.read(self.file(index))
        except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
            return self.blank(self.chunks[0])
        size = None if self.dtype.kind == "T" else math.prod(self.chunks) * self.dtype.itemsize
        if self._codecs == _OURS:
            content = _decompressed(_checked(content, self.file(index)), size)
        else:
            content = np.frombuffer(Zstd().decode(content), np.uint8).copy()
        if size is None:
            return np.asarray(VLenUTF8().decode(content), self.dtype).reshape(self.chunks)
        return content.view(self.dtype).reshape(self.chunks)


def _known_layout(place: str) -> _ChunkLayout | None:
    try:
        with open(f"{place}/zarr.json", "rb", buffering=0) as file:
            return _layout(file.read())
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError, KeyError, AttributeError):
        return None


@lru_cache(256)
def _layout(text: bytes) -> _ChunkLayout | None:
    """Parse Zarr's metadata, if it tells of chunks of whole rows in our codecs or Zarr's own."""
    stated = json.loads(text)
    serializer, *rest = stated["codecs"]
    codecs = tuple(codec["name"] for codec in rest)
    if serializer not in _SERIALIZERS or codecs not in (_OURS, ("zstd",)):
        return None
    array = zarr.Array.from_dict(zarr.storage.StorePath(zarr.storage.MemoryStore()), stated)
    is_by_row = array.ndim and array.chunks[1:] == array.shape[1:]
    is_plain = array.dtype.kind in "fiuT" and np.little_endian
    if not (is_by_row and is_plain and stated["chunk_key_encoding"] == _KEYS):
        return None
    return _ChunkLayout(array.shape, array.chunks, array.dtype, array.fill_value, codecs)


def _encoded(values: np.ndarray) -> Iterator[bytes | memoryview]:
    """Yield a chunk's bytes: a Blosc frame, compressed only if that pays, and its CRC-32C."""
    is_text = values.dtype.kind == "T"
    flat = values.reshape(-1)
    flat = np.frombuffer(VLenUTF8().encode(flat.astype(object)), np.uint8) if is_text else flat
    blosc = Blosc("lz4", 3, Blosc.SHUFFLE if flat.itemsize > 1 else Blosc.BITSHUFFLE)
    sample, run = flat, _RUN_BYTES // flat.itemsize
    if is_large := uncached.LEAST_BYTES <= flat.nbytes <= _MOST_BYTES:
        # Irrational steps meet no period of the rows.
        starts = np.arange(_RUNS) * (math.sqrt(5) - 1) / 2 % 1 * (flat.size - run)
        sample = np.concatenate([flat[start : start + run] for start in starts.astype(int)])
    if is_large and len(blosc.encode(sample)) > _WORTH_COMPRESSING * sample.nbytes:
        sizes = (flat.nbytes, min(flat.nbytes, _BLOCK_BYTES), flat.nbytes + _HEADER.size)
        yield (header := _HEADER.pack(2, 1, _PLAIN | _LZ4, flat.itemsize, *sizes))
        yield (content := flat.view(np.uint8)).data
        checksum = google_crc32c.extend(google_crc32c.value(header), content)
    else:
        yield (frame := blosc.encode(flat))
        checksum = google_crc32c.value(frame)
    yield checksum.to_bytes(4, "little")


def _checked(content: np.ndarray, name: str) -> np.ndarray:
    frame, checksum = content[:-4], int.from_bytes(content[-4:].tobytes(), "little")
    if len(frame) < _HEADER.size or google_crc32c.value(frame) != checksum:
        raise ValueError(f"the chunk {name} does not match its checksum")
    return frame


def _decompressed(frame: np.ndarray, size: int | None) -> np.ndarray:
    """Decode a Blosc frame, which must hold `size` bytes if that is known."""
    _, _, flags, _, found, _, length = _HEADER.unpack_from(frame.data)
    if length != len(frame) or size not in (None, found):
        raise ValueError("a chunk has the wrong length")
    if flags & _PLAIN:
        return frame[_HEADER.size :]
    Blosc().decode(frame, content := np.empty(found, np.uint8))
    return content
