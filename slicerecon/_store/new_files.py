"""Files that appear whole or not at all, and of which a killed command leaves nothing."""

import contextlib
import os
import re
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from . import places
from .lease import FolderLock, host_tag
from .places import PARTIAL, accessing
from .protection import FileKind, refuse_replacing

# Earlier releases named no host, and gave a folder no ending.
_LEFTOVER = re.compile(rf"\{PARTIAL}\w{{8}}(@[0-9a-f]{{8}})?(-.+)?")
# Another host's lock cannot be seen, so what it left must have lain still for a day.
_STALE_SECONDS = 86_400


@contextlib.contextmanager
def writing(
    target: Path, kind: FileKind, inputs: Sequence[str], overwrite: bool
) -> Iterator[BinaryIO]:
    """Yield an open file that then becomes `target`. `inputs` are patterns of files to spare."""
    with accessing(str(target), "write"):
        refuse_replacing([target], kind, inputs, overwrite)
        partial = _hidden_name(target.parent, target.name)
        nameless = _open_nameless(target.parent)
        with contextlib.ExitStack() as stack:
            stack.callback(partial.unlink, missing_ok=True)
            with nameless or partial.open("x+b") as file:
                stack.enter_context(contextlib.closing(FolderLock(file.name)))
                yield file
                file.flush()
                # Some file systems say only now that they are full.
                os.fsync(file.fileno())
                if nameless:
                    _give_name(nameless, partial)
            refuse_replacing([target], kind, inputs, overwrite)
            partial.replace(target)


@contextlib.contextmanager
def filling(
    folder: Path, names: Sequence[str], kind: FileKind, inputs: Sequence[str], overwrite: bool
) -> Iterator[Path]:
    """Yield where to write files of these names, which move into `folder` once all exist."""
    with accessing(str(folder), "write"):
        refuse_replacing((folder / name for name in names), kind, inputs, overwrite)
        (partial := _hidden_name(folder, "files")).mkdir()
        try:
            with contextlib.closing(FolderLock(partial)):
                yield partial
                refuse_replacing((folder / name for name in names), kind, inputs, overwrite)
                for name in names:
                    os.replace(partial / name, folder / name)
        finally:
            places.remove(str(partial))


@contextlib.contextmanager
def building_folder(target: Path, check: Callable[[], None]) -> Iterator[Path]:
    """Yield a new folder that then takes the place of `target`, unless `check` raises."""
    (partial := _hidden_name(target.parent, target.name)).mkdir()
    old = partial.with_name(f"{partial.name}-old")
    try:
        with contextlib.closing(FolderLock(partial)):
            yield partial
            check()
            if target.exists():
                target.rename(old)
            partial.rename(target)
    finally:
        if old.exists() and not target.exists():
            old.rename(target)
        places.remove(str(partial))
        places.remove(str(old))


def _hidden_name(folder: Path, name: str) -> Path:
    """Return a new hidden name in `folder`, after clearing away what killed commands left."""
    folder.mkdir(parents=True, exist_ok=True)
    for left in filter(None, map(_LEFTOVER.fullmatch, os.listdir(folder))):
        path = folder / left[0]
        with contextlib.suppress(OSError), contextlib.closing(FolderLock(path)) as lock:
            is_ours = left[1] == host_tag() if left[1] else left[2] in (None, f"-{name}")
            age = time.time() - path.stat().st_mtime
            is_dead = is_ours and lock.descriptor is not None
            if is_dead or (left[1] and not lock.is_busy and age > _STALE_SECONDS):
                places.remove(str(path))
    return folder / f"{PARTIAL}{uuid.uuid4().hex[:8]}{host_tag()}"


def _open_nameless(folder: Path) -> BinaryIO | None:
    """Open a file that vanishes with its process, where the file system has O_TMPFILE."""
    if hasattr(os, "O_TMPFILE") and os.path.isdir("/proc/self/fd"):
        with contextlib.suppress(OSError):
            descriptor = os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666)
            # Libraries expect a file's name to be text.
            return open(f"/proc/self/fd/{descriptor}", "r+b", opener=lambda *_: descriptor)
    return None


def _give_name(nameless: BinaryIO, path: Path) -> None:
    # Only with a folder's descriptor does Python have the link followed.
    os.link(nameless.name, path, src_dir_fd=nameless.fileno())
