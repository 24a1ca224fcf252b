"""Fencing: a worker that was given up for hung can write nothing when it wakes.

Each attempt at a task has a folder of its own in the store's `job` group. It writes every file
there first, and renames it into place. A later attempt, or the end of the job, takes that folder
away, and so the rename fails however long the worker has slept. Object storage cannot rename, so
there an attempt looks for its folder before it writes.
"""

import asyncio
import contextlib
import errno
import os
import time
import uuid
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any, Self

from zarr.abc.store import Store
from zarr.storage import WrapperStore

from .._common.names import is_url
from .._common.text import Attributes
from .._common.urls import zarr_store
from .._errors import JobError
from . import places, uncached

_PREFIX = "attempt-"
# A look that is younger than this still holds: no worker is given up so soon.
_FRESH_SECONDS = 1.0
_CURRENT: ContextVar["Fence | None"] = ContextVar("fence", default=None)


class SupersededError(JobError):
    """Another attempt has taken this one's task."""


class Fence:
    """One attempt's sole right to write what the task named `task` owns."""

    def __init__(self, place: str, task: str) -> None:
        self._place, self._stem = place, f"{_PREFIX}{task}@"
        self._folder = f"{place}/job/{self._stem}{uuid.uuid4().hex[:12]}"
        self._looked = -_FRESH_SECONDS

    def __enter__(self) -> Self:
        places.write_attributes(self._folder, {})
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(Exception):
            places.remove(self._folder)

    def supersede_others(self) -> None:
        for name in places.children(f"{self._place}/job"):
            if name.startswith(self._stem) and not self._folder.endswith(name):
                _take_away(f"{self._place}/job/{name}")

    def check(self) -> None:
        if (now := time.time()) - self._looked < _FRESH_SECONDS and is_url(self._place):
            return
        if places.read_attributes(self._folder) is None:
            raise SupersededError("the task was given to another worker")
        self._looked = now

    @contextlib.contextmanager
    def guarding(self) -> Iterator[None]:
        """Send all that this module writes or removes meanwhile through this fence."""
        self.check()
        token = _CURRENT.set(self)
        try:
            yield
        except OSError:
            self.check()
            raise
        finally:
            _CURRENT.reset(token)

    def new_name(self) -> Path:
        return Path(self._folder, uuid.uuid4().hex)


def write_attributes(place: str, attributes: Attributes) -> None:
    """Write a group's metadata through the current task's fence."""
    replace_file(f"{place}/zarr.json", [places.group_text(attributes)])


def fence_out_all(place: str) -> None:
    """End every attempt at the store's tasks, whichever job made it."""
    for name in places.children(f"{place}/job"):
        if name.startswith(_PREFIX):
            _take_away(f"{place}/job/{name}")


def _take_away(folder: str) -> None:
    """Remove an attempt's folder in one step, since its owner may be adding a file."""
    if not is_url(folder):
        with contextlib.suppress(FileNotFoundError):
            os.rename(folder, folder := f"{folder}-")
    places.remove(folder)


def replace_file(
    place: str, parts: Iterable[bytes | memoryview], is_read_once: bool = False
) -> None:
    """Make or replace a file from pieces of bytes. It appears whole, or not at all.

    A file that `is_read_once` at most is not worth its place in the page cache.
    """
    fence = _CURRENT.get()
    if fence and is_url(place):
        fence.check()
    if fence is None or is_url(place):
        places.write_file(place, parts)
        return
    partial = fence.new_name()
    if is_read_once:
        uncached.write(partial, list(parts))
    else:
        with partial.open("wb") as file:
            file.writelines(parts)
    try:
        Path(place).parent.mkdir(parents=True, exist_ok=True)
        os.replace(partial, place)
    except OSError as error:
        # A part of the store may be a link to another disk.
        if error.errno != errno.EXDEV:
            raise
        places.write_file(place, [partial.read_bytes()])
        partial.unlink()


def remove(place: str) -> None:
    """Remove a file or a folder, if it is there."""
    if fence := _CURRENT.get():
        if not is_url(place):
            with contextlib.suppress(OSError):
                os.rename(place, moved := fence.new_name())
                place = str(moved)
        fence.check()
    places.remove(place)


def fenced_store(place: str) -> Store:
    """Open the Zarr store through which a task changes the chunks of the array at `place`."""
    store = _FencedStore(zarr_store(place, writable=True))
    store.place = place
    return store


class _FencedStore(WrapperStore):
    place: str

    async def set(self, key: str, value: Any) -> None:
        await asyncio.to_thread(self.set_sync, key, value)

    def set_sync(self, key: str, value: Any) -> None:
        """Zarr's fused pipeline writes by this, and would go round the fence."""
        replace_file(f"{self.place}/{key}", [value.as_buffer_like()])

    def delete_sync(self, key: str) -> None:
        remove(f"{self.place}/{key}")

    async def delete(self, key: str) -> None:
        await asyncio.to_thread(self.delete_sync, key)
