"""The memory that this process may use."""

import contextlib
from functools import cache
from pathlib import Path

import psutil

_CGROUP_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

# With the most bins too, one sinogram takes 13 GB.
MOST_VIEWS = 100_000


@cache
def memory_limit() -> int:
    """Return the bytes that the machine, its container and `ulimit` all allow."""
    limits = [psutil.virtual_memory().total]
    for file in _CGROUP_FILES:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    with contextlib.suppress(ImportError):
        import resource

        kinds = (resource.RLIMIT_AS, resource.RLIMIT_DATA, resource.RLIMIT_RSS)
        limits += [resource.getrlimit(kind)[0] for kind in kinds]
    return min(limit for limit in limits if limit > 0)
