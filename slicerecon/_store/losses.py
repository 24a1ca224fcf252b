"""Which slices a store calls finished though their chunks are missing or damaged."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np

from .._common.text import counted, spans_text
from .._common.urls import file_system
from .._solvers.problem import Status
from . import arrays, lease, metadata, scans
from .comparisons import members
from .places import accessing, children, shown
from .results import Block
from .series import is_begun, step_places

# Up to this, every value is read, in a second or two. Beyond it only chunks' lengths are checked.
_READ_BYTES = 2**28
# What is held in memory at a time while values are checked.
_SLAB_BYTES = 2**25
# A chunk begins with Blosc's header, which ends with the length of all but the CRC-32C.
_HEADER, _CRC = 16, 4


def damaged_slices(place: str) -> list[int]:
    """List the finished slices with lost chunks, in a result, a comparison or a finished scan.

    Raises if the metadata or the coordinates are damaged.
    """
    found: set[int] = set()
    metadata.refuse_damaged(place)
    with accessing(place):
        is_running = lease.is_running(place)
        for store in [*filter(is_begun, step_places(place))] or members(place):
            if store != place:
                metadata.refuse_damaged(store)
            if rows := _damaged_rows(store, is_running):
                found.update(arrays.open_array(store, "slice")[:][sorted(rows)].tolist())
    return sorted(found)


def describe_damage(place: str, numbers: Sequence[int]) -> str:
    return (
        f"{shown(place)} has missing or damaged chunks in {counted(len(numbers), 'slice')} "
        f"({spans_text(numbers)}); {metadata.MENDS}"
    )


def _damaged_rows(store: str, is_running: bool) -> set[int]:
    names = set(children(store))
    if "status" in names:
        whole, found = _finished_rows(store, names, is_running)
    elif "sinogram" in names:
        whole, found = set(range(arrays.open_array(store, "sinogram").shape[0])), set()
    else:
        return set()
    for name in names & {"reconstruction", *scans.BY_SLICE}:
        found |= whole & _spoilt_rows(store, name)
    # A scan from before spare copies left out the chunks that held only NaN.
    if "sinogram" in names and metadata.has_spare(store):
        for name in names.intersection(scans.BY_BLOCK):
            found |= _spoilt_rows(store, name)
    return found


def _finished_rows(store: str, names: set[str], is_running: bool) -> tuple[set[int], set[int]]:
    """Return a result's rows that should have an image, and those with damaged diagnostics."""
    status, finished = arrays.open_array(store, "status"), set[int]()
    has_truth, validates = bool(names & {"truth", "rre"}), "validation_error" in names
    # A running job is writing them, and a user's copy may have left some out.
    checks_all = not is_running and names.issuperset(Block.names(has_truth, validates))

    def look(rows: range) -> Iterable[int]:
        codes = status[rows.start : rows.stop]
        ended = np.array(rows)[~np.isin(codes, (Status.PENDING, Status.FAILED))].tolist()
        finished.update(ended)
        if not checks_all:
            return ()
        block = Block(store, rows, has_truth, validates)
        block.load()
        return [row for row in ended if not block.is_intact(row)]

    steps = arrays.open_array(store, "residual_history").shape[1] if checks_all else 1
    found = _search(look, status, _SLAB_BYTES // (8 * steps))
    return finished, found


def _spoilt_rows(store: str, name: str) -> set[int]:
    array = arrays.open_array(store, name)
    count, step = array.shape[0], array.chunks[0]
    if not arrays.is_as_made(array):
        return set()
    with ThreadPoolExecutor(16) as pool:
        lengths = pool.map(partial(_has_its_length, store, array, name), range(0, count, step))
        found = {row for row, fits in enumerate(np.repeat(list(lengths), step)[:count]) if not fits}

    def look(rows: range) -> Iterable[int]:
        array[rows.start : rows.stop]
        return ()

    if array.nbytes <= _READ_BYTES:
        found |= _search(look, array, _SLAB_BYTES * count // array.nbytes)
    return found


def _has_its_length(store: str, array: Any, name: str, row: int) -> bool:
    system, path = file_system(arrays.chunk_place(store, array, name, row))
    try:
        size = system.size(path)
        header = system.cat_file(path, start=0, end=_HEADER) if size else b""
    except FileNotFoundError:
        return False
    return bool(size == int.from_bytes(header[-4:], "little") + _CRC)


def _search(look: Callable[[range], Iterable[int]], array: Any, most: int) -> set[int]:
    """Collect the rows that `look` names, in slabs of `most`, and those of unreadable chunks."""
    count, chunk = array.shape[0], array.chunks[0]

    def within(rows: range, step: int) -> Iterable[int]:
        for first in range(0, len(rows), step):
            part = rows[first : first + step]
            try:
                yield from look(part)
            except arrays.DAMAGE:
                yield from part if step == chunk else within(part, chunk)

    return set(within(range(count), max(most // chunk, 1) * chunk))
