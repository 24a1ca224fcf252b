"""Slices out of an array that is stored in any order, in bounded memory."""

import tempfile
import weakref
from pathlib import Path

import numpy as np

from .._errors import SliceReconError
from .._text import size_text
from . import stack as stacks
from .scan import Listener
from .stack import Stack


class Slices:
    """The planes of a stack along its first axis.

    A large stack that is stored the other way is read once, slab by slab, into a scratch file in
    which each slice's part of each slab is contiguous. The file has no name, so nothing can
    leave it behind.
    """

    def __init__(self, stack: Stack, scratch: Path | None, listener: Listener) -> None:
        self._stack, self._scratch, self._listener = stack, scratch, listener
        self._direct = stack.least_slab(0) <= stacks.SLAB_BYTES or stack.storage_axis == 0
        self._held, self._block = range(0), np.empty(0)
        self._pieces: list[tuple[int, tuple[int, ...]]] = []

    def __len__(self) -> int:
        return self._stack.shape[0]

    def __getitem__(self, index: int) -> np.ndarray:
        return self._read_directly(index) if self._direct else self._read_spooled(index)

    def _read_directly(self, index: int) -> np.ndarray:
        if index not in self._held:
            thickness = self._stack.chunks[0]
            first = index - index % thickness
            self._held = range(first, min(first + thickness, len(self)))
            self._block = self._stack.read(0, slice(first, self._held.stop))
        return self._block[index - self._held.start]

    def _read_spooled(self, index: int) -> np.ndarray:
        if not self._pieces:
            self._spool()
        parts = []
        for offset, shape in self._pieces:
            part = np.empty(shape, self._stack.dtype)
            self._file.seek(offset + index * part.nbytes)
            self._file.readinto(part.reshape(-1).view(np.uint8).data)
            parts.append(part)
        return np.concatenate(parts, axis=self._stack.storage_axis - 1)

    def _spool(self) -> None:
        try:
            self._file = tempfile.TemporaryFile(dir=self._scratch)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
            for slab in self._stack.slabs(self._stack.storage_axis):
                self._pieces.append((self._file.tell(), slab.shape[1:]))
                for part in slab:
                    self._file.write(np.ascontiguousarray(part, self._stack.dtype).tobytes())
                self._listener.progress("Reading", self._file.tell(), self._stack.nbytes)
            self._file.flush()
        except OSError as error:
            raise SliceReconError(
                f"turning projections into slices needs {size_text(self._stack.nbytes)} of scratch "
                f"space in {self._scratch or tempfile.gettempdir()}: {error.strerror}"
            ) from None
