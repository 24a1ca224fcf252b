"""MATLAB files, version 5 and 7.3. A struct's fields are named `struct/field`."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from ..containers import from_container
from ..entries import Container, Entry, as_text
from ..source import Source
from ..stack import LONGEST_AXIS, Stack
from . import hdf5
from .matlab_sizes import check_sizes


def read(path: Path, dataset: str | None) -> Source:
    entries = _version_7(path) if h5py.is_hdf5(path) else _version_5(path)
    return from_container(Container(str(path), dict(entries)), dataset)


def _version_5(path: Path) -> Iterator[tuple[str, Entry]]:
    check_sizes(path)
    yield from _fields(scipy.io.loadmat(path, simplify_cells=True), "", path)


def _fields(struct: dict[str, Any], prefix: str, path: Path) -> Iterator[tuple[str, Entry]]:
    for name, value in struct.items():
        if isinstance(value, dict):
            yield from _fields(value, f"{prefix}{name}/", path)
        elif isinstance(value, np.ndarray | int | float | str) and not name.startswith("__"):
            stack = Stack.of(f"{prefix}{name} in {path}", np.asarray(value).T).reversed()
            yield prefix + name, Entry(stack, {"text": value} if isinstance(value, str) else {})


def _version_7(path: Path) -> Iterator[tuple[str, Entry]]:
    for name, dataset in hdf5.walk(hdf5.open_file(path), {}):
        if name.startswith("#") or dataset.attrs.get("MATLAB_empty"):
            continue
        stack = hdf5.as_stack(f"{name} in {path}", dataset).reversed()
        if as_text(dataset.attrs.get("MATLAB_class", "")) == "char":
            text = "".join(map(chr, dataset[()].ravel())) if dataset.size < LONGEST_AXIS else ""
            yield name, Entry(Stack.of(stack.name, np.asarray(text)), {"text": text})
        else:
            yield name, Entry(stack)
