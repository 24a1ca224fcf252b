"""Where stores live: a local path or an fsspec URL."""

import contextlib
import json
import os
import shutil
import time
import uuid
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .._common.names import as_argument, is_url, local_path
from .._common.text import Attributes
from .._common.urls import file_system
from .._errors import SliceReconError, describe

PARTIAL = ".partial-"
# Enough for a server to finish a write of a few bytes.
_RIVAL_SECONDS = 0.5


def as_place(given: str | os.PathLike[str]) -> str:
    """Return a URL, or an absolute path, which means the same in every worker."""
    text = os.fspath(given).removeprefix("file://")
    return text.rstrip("/") if is_url(text) else os.path.realpath(local_path(text))


def shown(place: str) -> str:
    """Spell a place as briefly as the user can type it."""
    return as_argument(place.removeprefix(os.path.join(os.getcwd(), "")))


def exists(place: str) -> bool:
    """Whether anything is at a place. An empty folder does not count: it may be written into."""
    if not is_url(place):
        return os.path.lexists(place) and not (os.path.isdir(place) and not os.listdir(place))
    with accessing(place):
        system, path = file_system(place)
        return bool(system.exists(path))


def read_attributes(place: str) -> Attributes | None:
    """Read the attributes of a Zarr 3 group, or return None if there is no readable one."""
    try:
        return dict(json.loads(read_file(f"{place}/zarr.json") or "").get("attributes", {}))
    except (ValueError, AttributeError, TypeError):
        return None


def write_attributes(place: str, attributes: Attributes) -> None:
    """Make or replace a group's metadata in one step, and leave its members alone."""
    write_file(f"{place}/zarr.json", [group_text(attributes)], makes_parents=False)


def write_file(place: str, parts: Iterable[bytes | memoryview], makes_parents: bool = True) -> None:
    """Make or replace a file in one step. Its own folder is made in any case."""
    if is_url(place):
        system, path = file_system(place)
        system.pipe_file(path, b"".join(parts))
        return
    target = Path(place)
    target.parent.mkdir(parents=makes_parents, exist_ok=True)
    partial = target.with_name(f"{PARTIAL}{uuid.uuid4().hex[:8]}-{target.name}")
    try:
        with partial.open("wb") as file:
            file.writelines(parts)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def read_file(place: str) -> bytes | None:
    """Read a whole file, or return None if there is none."""
    system, path = file_system(place)
    try:
        return bytes(system.cat_file(path)) if is_url(place) else Path(place).read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        return None


def create_once(place: str, attributes: Attributes) -> bool:
    """Make a group unless there is one. Of all who try at once, on any host, one gets True."""
    if is_url(place):
        return _put_once(f"{place}/zarr.json", group_text(attributes | {"by": uuid.uuid4().hex}))
    try:
        os.mkdir(place)
    except FileExistsError:
        return False
    write_attributes(place, attributes)
    return True


def _put_once(place: str, unique: bytes) -> bool:
    """Write an object unless it exists, and return whether this call made it.

    Servers word the refusal of a conditional write in many ways, so the object is read back.
    """
    system, path = file_system(place)
    if read_file(place) is None:
        try:
            system.pipe_file(path, unique, mode="create")
        except OSError:
            # A rival's write may be under way. If none appears, the server takes no conditions.
            time.sleep(_RIVAL_SECONDS)
            if read_file(place) is None:
                system.pipe_file(path, unique)
    return read_file(place) == unique


def group_text(attributes: Attributes) -> bytes:
    """Return the `zarr.json` of a group with these attributes."""
    group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
    return json.dumps(group, indent=2).encode()


def children(place: str) -> list[str]:
    """List the names in a folder; none if it is no folder."""
    system, path = file_system(place)
    try:
        found = system.ls(path, detail=False) if is_url(place) else os.listdir(place)
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted(name.rpartition("/")[2] for name in found if name.rstrip("/") != path)


def remove(place: str) -> None:
    """Remove a file, or a folder with all that is in it. Of a link, only the link goes."""
    if is_url(place):
        # `rm` would take the path as a pattern.
        system, path = file_system(place)
        with ThreadPoolExecutor(16) as pool:
            list(pool.map(system.rm_file, system.find(path)))
    elif os.path.isdir(place) and not os.path.islink(place):
        shutil.rmtree(place, ignore_errors=True)
    else:
        Path(place).unlink(missing_ok=True)


@contextlib.contextmanager
def accessing(place: str, action: str = "reach") -> Iterator[None]:
    """Turn the errors of file systems and their clients into one plain error."""
    try:
        yield
    except SliceReconError:
        raise
    except Exception as error:
        if not isinstance(error, OSError) and not is_url(place):
            raise
        cause = getattr(error, "strerror", None) or describe(error)
        raise SliceReconError(f"cannot {action} {shown(place)}: {cause}") from error
