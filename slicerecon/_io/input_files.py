"""The files that an input is made of, as absolute glob patterns. A store stands for all in it."""

import glob
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

from .._common.names import is_url, local_path


def patterns_of_name(name: object, folder: str = "") -> list[str]:
    """Make the pattern of a file, store or glob relative to `folder`; none for anything else."""
    name = getattr(name, "encoding", {}).get("source") if hasattr(name, "dims") else name
    if not isinstance(name, str | os.PathLike) or not (text := os.fspath(name)):
        return []
    if is_url(text) and not text.startswith("file://"):
        return [text.rstrip("/")]
    text, folder = text.removeprefix("file://"), folder or os.getcwd()
    # `FILE:/path` names an array in a file.
    for file in (text, text.rpartition(":/")[0] or text):
        if os.path.lexists(path := os.path.join(folder, local_path(file))):
            return [glob.escape(os.path.abspath(path))]
    pattern = os.path.join(glob.escape(folder), local_path(text))
    return [pattern] if glob.glob(pattern) else []


def patterns_of_run(files: Iterable[Path]) -> list[str]:
    """Make a few patterns that match these files, and any that go on with their numbering."""
    series = defaultdict(list)
    for file in files:
        series[file.absolute().parent, re.sub(r"\d+", "#", file.name)].append(file.name)
    patterns = []
    for (folder, _), names in series.items():
        parts = zip(*(re.split(r"(\d+)", name) for name in names), strict=False)
        name = "".join(glob.escape(p[0]) if len(set(p)) == 1 else "[0-9]*" for p in parts)
        patterns.append(os.path.join(glob.escape(str(folder)), name))
    return patterns


def matching_files(patterns: Iterable[str]) -> Iterator[str]:
    """Yield the local files that the patterns match, sorted within each pattern."""
    for match in (match for pattern in patterns for match in sorted(glob.glob(pattern))):
        if not os.path.isdir(match):
            yield match
        for folder, inner, names in os.walk(match):
            # In a store of ours, this holds only the lease.
            inner[:] = sorted(set(inner) - {"job"})
            yield from (os.path.join(folder, name) for name in sorted(names))
