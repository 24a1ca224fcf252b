"""The sizes and times of an input's files, by which a job sees that they change under it."""

import contextlib
import hashlib
import os
import socket
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Self

from .._common.names import is_url
from .._common.urls import file_system
from .._errors import JobError
from .input_files import matching_files
from .stack import reading

# What file systems call the version of an object.
_VERSIONS = ("ETag", "etag", "generation", "mtime", "created")
# Listing a URL mostly waits for the network, so several are listed at once.
_THREADS = 16


class InputChangedError(JobError):
    """The input is not what it was when the job looked at it."""


@dataclass(frozen=True)
class Stamp:
    """A record of some files' sizes and times. The default has no files, and never changes."""

    name: str = ""
    patterns: tuple[str, ...] = ()
    # Digests of the files' sizes, and of their times.
    sizes: str = ""
    times: str = ""
    host: str = ""
    taken: float = 0.0

    @classmethod
    def of(cls, name: str, patterns: Iterable[str]) -> Self:
        patterns = tuple(dict.fromkeys(patterns))
        return cls(name, patterns, *_look(name, patterns)[:2], socket.gethostname(), time.time())

    def check(self) -> None:
        """Raise `InputChangedError` if the files are not as they were."""
        if not self.patterns:
            return
        sizes, times, newest = _look(self.name, self.patterns)
        # Another host may have a copy of its own, with other times.
        is_a_copy = socket.gethostname() != self.host and 0 < newest < self.taken
        if sizes != self.sizes or (times != self.times and not is_a_copy):
            raise InputChangedError(
                f"the input {self.name} changed while it was read, or is still being written; "
                "nothing that was read from it since is kept"
            )

    @contextlib.contextmanager
    def unchanged(self) -> Iterator[None]:
        """Raise afterwards if the files have changed, in the place of any other error."""
        try:
            yield
        except Exception:
            self.check()
            raise
        self.check()


def _look(name: str, patterns: tuple[str, ...]) -> tuple[str, str, float]:
    """Return digests of the files' sizes and times, and when a local one last changed."""
    sizes, times, newest = list[object](), list[object](), 0.0
    for file in matching_files(pattern for pattern in patterns if not is_url(pattern)):
        with contextlib.suppress(FileNotFoundError):
            status = os.stat(file)
            sizes.append((file, status.st_size))
            # A copy over the file may keep its size and set its time, but not the inode's.
            times.append((status.st_mtime_ns, status.st_ctime_ns))
            newest = max(newest, status.st_ctime)
    with reading(name), ThreadPoolExecutor(_THREADS) as pool:
        for found in pool.map(_objects, filter(is_url, patterns)):
            for key, about in sorted(found.items()):
                sizes.append((key, about["size"]))
                times.append(next((about[n] for n in _VERSIONS if n in about), None))
    return _digest(sizes), _digest(times), newest


def _objects(url: str) -> dict[str, dict[str, object]]:
    system, path = file_system(url)
    found = system.find(path, detail=True)
    return {key: about for key, about in found.items() if not key.startswith(f"{path}/job/")}


def _digest(values: list[object]) -> str:
    return hashlib.sha256(ascii(values).encode()).hexdigest()[:16]
