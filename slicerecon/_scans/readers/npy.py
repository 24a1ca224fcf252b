"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import weakref
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from ..._settings import ReadingSettings
from ..source import Source
from ..stack import Stack
from .containers import Container, Entry, from_container


def read(path: Path, settings: ReadingSettings) -> Source:
    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
    if not is_archive:
        return Source(_stack(str(path), path.open("rb"), path.stat().st_size))
    with zipfile.ZipFile(path) as archive:
        members = {m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")}
        entries = {
            name: Entry(_stack(f"{name} in {path}", archive.open(member), member.file_size))
            for name, member in members.items()
        }
    return from_container(Container(str(path), entries), settings.dataset)


def _stack(name: str, file: IO[bytes], size: int) -> Stack:
    old = np.lib.format.read_magic(file) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, fortran, dtype = header(file)
    if dtype.hasobject:
        file.close()
        return Stack.of(name, np.empty((), object))
    stack = Stack.of_bytes(name, file, (file.tell(), size), shape[:: -1 if fortran else 1], dtype)
    weakref.finalize(stack.fetch, file.close)
    return stack.reversed() if fortran else stack
