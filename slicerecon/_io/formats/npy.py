"""NumPy's .npy and .npz. Nothing is ever unpickled."""

import threading
import zipfile
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO

import numpy as np

from ..containers import from_container
from ..entries import Container, Entry
from ..source import Source
from ..stack import Stack


def read(path: Path, dataset: str | None) -> Source:
    with path.open("rb") as file:
        is_archive = file.read(2) == b"PK"
    if not is_archive:
        return Source(_stack(str(path), lambda: path.open("rb"), path.stat().st_size))
    entries = {}
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.filename.endswith(".npy"):
                name, kept = member.filename[:-4], _kept_open(archive.open(member))
                stack = _stack(f"{name} in {path}", kept, member.file_size)
                entries[name] = Entry(replace(stack, seeks=False))
    return from_container(Container(str(path), entries), dataset)


def _kept_open(member: IO[bytes]) -> Callable[[], AbstractContextManager[IO[bytes]]]:
    """Keep an archive's member open, since a compressed one is slow to seek in from its start."""
    lock = threading.Lock()

    @contextmanager
    def opened() -> Iterator[IO[bytes]]:
        # A worker's threads share its position.
        with lock:
            yield member

    return opened


def _stack(name: str, opened: Callable[[], AbstractContextManager[IO[bytes]]], size: int) -> Stack:
    with opened() as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        (shape, fortran, dtype), start = header(file), file.tell()
    if dtype.hasobject:
        return Stack.of(name, np.empty((), object))
    stack = Stack.of_bytes(name, opened, (start, size), shape[:: -1 if fortran else 1], dtype)
    return stack.reversed() if fortran else stack
