"""Copies of whole blocks to and from a GPU, through a fixed ring of page-locked buffers.

Each copy has a stream of its own, so it runs beside the kernels of other blocks.
"""

import contextlib
import math
import queue
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from .pair import Vector

# A buffer holds 16 images of 2048 pixels. Larger blocks go through it in turns.
BUFFER_BYTES = 2**28
# One block is read, one waits for the GPU, and two are written, which takes longest.
BUFFERS = 4


class Transfers:
    """The ring of one GPU. Any thread may use it, and waits while all buffers are taken."""

    def __init__(self, cupy: Any) -> None:
        self._cupy = cupy
        # Pages are locked only when they are needed, which is slow. The latest are reused first.
        self._free = queue.LifoQueue[np.ndarray]()
        for _ in range(BUFFERS):
            self._free.put(np.empty(0, np.uint8))

    def mark(self) -> object:
        """Record an event after the kernels that have been launched so far."""
        return self._cupy.cuda.get_current_stream().record()

    def upload(self, block: np.ndarray, look: Callable[[np.ndarray], object]) -> Vector:
        """Copy a block to the device. `look` sees each plane on its way."""
        dtype = block.dtype.newbyteorder("=")
        target = self._cupy.empty(block.shape, dtype=dtype)
        # Kernels that are yet to run may have had this memory before.
        is_free = self.mark()
        for part, staged in self._in_turns(block.shape, dtype):
            for plane, source in zip(staged, block[part], strict=True):
                plane[...] = source
                look(plane)
            with self._stream_after(is_free) as stream:
                target[part].set(staged, stream)
        return target

    def download(self, planes: Vector, mark: object) -> Iterator[Sequence[np.ndarray]]:
        """Yield a block or list of planes on the host, in groups, after the work before `mark`."""
        for part, staged in self._in_turns((len(planes), *planes[0].shape), planes[0].dtype):
            with self._stream_after(mark) as stream:
                is_a_block = isinstance(planes, self._cupy.ndarray)
                pairs = (
                    [(planes[part], staged)]
                    if is_a_block
                    else zip(planes[part], staged, strict=True)
                )
                for source, target in pairs:
                    source.get(stream=stream, out=target, blocking=False)
            yield list(staged)

    @contextlib.contextmanager
    def _stream_after(self, mark: object) -> Iterator[Any]:
        stream = self._cupy.cuda.Stream(non_blocking=True)
        stream.wait_event(mark)
        try:
            yield stream
        finally:
            stream.synchronize()

    def _in_turns(
        self, shape: Sequence[int], dtype: np.dtype
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield parts of a block's first axis, each with room for it in one of the buffers."""
        plane = math.prod(shape[1:]) * dtype.itemsize
        count = min(shape[0], max(BUFFER_BYTES // plane, 1))
        buffer = self._free.get()
        try:
            if buffer.size < count * plane:
                # A block that is nearly as large will have images that are.
                size = count * plane if 4 * count * plane < BUFFER_BYTES else BUFFER_BYTES
                buffer = np.empty(0, np.uint8)
                buffer = self._locked(max(size, plane))
            for first in range(0, shape[0], count):
                staged = buffer[: min(count, shape[0] - first) * plane].view(dtype)
                yield slice(first, first + count), staged.reshape(-1, *shape[1:])
        finally:
            self._free.put(buffer)

    def _locked(self, size: int) -> np.ndarray:
        """Lock pages outside CuPy's pool, which would round them up and never give them back."""
        cuda = self._cupy.cuda
        try:
            memory = cuda.PinnedMemoryPointer(cuda.PinnedMemory(size), 0)
        except (RuntimeError, MemoryError):
            # The system may allow only so many locked pages.
            return np.empty(size, np.uint8)
        return np.frombuffer(memory, np.uint8, size)
