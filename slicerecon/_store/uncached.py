"""Reading and writing large files past the page cache, for as long as their disk keeps up.

Filling the cache costs a processor about as long as it takes a fast disk to store the same bytes,
and a volume's chunks would only push the input out of it. A slow disk needs the cache, though.
"""

import errno
import os
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# Direct I/O needs addresses and lengths in whole blocks. No common disk has larger ones.
_ALIGNMENT = 4096
# Below this, the wait for the disk outweighs the copy.
LEAST_BYTES = 2**22
# In bytes a second: about the rate at which one core fills the cache.
_FAST = 1e9
# A disk that stays slow is still tried for one file in so many, since it may have been busy.
_LONGEST_PAUSE = 256


@dataclass
class _Disk:
    """How long a disk that was found slow is left to the page cache."""

    # How many files go through the cache before the next try, and after the next slow one.
    left: float = 0
    pause: int = 0


_DISKS: dict[int, _Disk] = defaultdict(_Disk)


def write(path: Path, parts: Sequence[bytes | memoryview]) -> None:
    """Make a file of these pieces of bytes."""
    size = sum(map(len, parts))

    def transfer(descriptor: int, buffer: np.ndarray) -> bool:
        np.concatenate([np.frombuffer(part, np.uint8) for part in parts], out=buffer[:size])
        buffer[size:] = 0
        is_whole = os.write(descriptor, buffer.data) == len(buffer)
        os.ftruncate(descriptor, size)
        return is_whole

    if _past_the_cache(str(path), os.O_WRONLY | os.O_CREAT, size, transfer) is None:
        with path.open("wb") as file:
            file.writelines(parts)


def read(path: str) -> np.ndarray:
    """Read a whole file, as bytes that may be changed."""
    with open(path, "rb", buffering=0) as file:
        size = os.fstat(file.fileno()).st_size

        def transfer(descriptor: int, buffer: np.ndarray) -> bool:
            return os.readv(descriptor, [buffer.data]) == size

        if (content := _past_the_cache(path, os.O_RDONLY, size, transfer)) is not None:
            return content
        content, done = np.empty(size, np.uint8), 0
        while done < size and (count := file.readinto(content[done:].data)):
            done += count
        return content[:done]


def _past_the_cache(
    path: str, flags: int, size: int, transfer: Callable[[int, np.ndarray], bool]
) -> np.ndarray | None:
    """Run `transfer` with O_DIRECT, and return its bytes, or None if the cache must be used."""
    if size < LEAST_BYTES or not hasattr(os, "O_DIRECT"):
        return None
    disk = _DISKS[os.stat(Path(path).parent).st_dev]
    if disk.left > 0:
        disk.left -= 1
        return None
    room = np.empty(size + 2 * _ALIGNMENT, np.uint8)
    buffer = room[-room.ctypes.data % _ALIGNMENT :][: size + -size % _ALIGNMENT]
    start, busy = time.perf_counter(), time.thread_time()
    try:
        descriptor = os.open(path, flags | os.O_DIRECT, 0o666)
        try:
            is_whole = transfer(descriptor, buffer)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
            raise
        disk.left = np.inf
        return None
    waited = time.perf_counter() - start - (time.thread_time() - busy)
    if waited > size / _FAST:
        # One slow file may be chance. The slower they are, the sooner the pauses grow.
        disk.left = disk.pause
        disk.pause = min(round((disk.pause + 1) * waited * _FAST / size), _LONGEST_PAUSE)
    else:
        disk.pause = 0
    return buffer[:size] if is_whole else None
