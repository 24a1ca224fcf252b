"""Where stores live: a local path or an fsspec URL. Nothing half made is ever left in one."""

import contextlib
import glob
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import fsspec

from .._errors import SliceReconError, describe
from .._scans.readers import is_url

_PARTIAL = ".partial-"
_FILE_ENDINGS = (".tif", ".tiff", ".nii", ".nii.gz", ".nc", ".csv", ".h5", ".npy", ".mat", ".png")


def _system(url: str) -> tuple[Any, str]:
    # Other processes change these stores, so no listing may be remembered.
    system, path = fsspec.url_to_fs(url, use_listings_cache=False)
    return system, path


def as_place(given: str | os.PathLike[str]) -> str:
    """A URL, or an absolute path, which means the same in every worker."""
    text = os.fspath(given).removeprefix("file://")
    return text.rstrip("/") if is_url(text) else os.path.realpath(os.path.expanduser(text))


def shown(place: str) -> str:
    """A place as briefly as the user can type it."""
    return place.removeprefix(os.path.join(os.getcwd(), ""))


def exists(place: str) -> bool:
    """An empty folder does not count: it may be written into."""
    if not is_url(place):
        return os.path.lexists(place) and not (os.path.isdir(place) and not os.listdir(place))
    with accessing(place):
        system, path = _system(place)
        return bool(system.exists(path))


def read_attributes(place: str) -> dict[str, Any] | None:
    """Of the Zarr 3 group at `place`, or None if there is none that can be read."""
    try:
        if is_url(place):
            system, path = _system(place)
            text = system.cat_file(f"{path}/zarr.json")
        else:
            text = Path(place, "zarr.json").read_bytes()
        return dict(json.loads(text).get("attributes", {}))
    except (FileNotFoundError, NotADirectoryError, ValueError, AttributeError):
        return None


def write_attributes(place: str, attributes: dict[str, Any]) -> None:
    """Make or replace a group's metadata in one step, and leave its members alone."""
    text = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}, indent=2)
    if is_url(place):
        system, path = _system(place)
        system.pipe(f"{path}/zarr.json", text.encode())
        return
    Path(place).mkdir(exist_ok=True)
    with new_file(Path(place, "zarr.json")) as partial:
        partial.write_text(text)


def remove(place: str) -> None:
    if not is_url(place):
        shutil.rmtree(place, ignore_errors=True)
    elif exists(place):
        system, path = _system(place)
        system.rm(path, recursive=True)


def scratch_folder(place: str) -> Path | None:
    return None if is_url(place) else next(own for own in Path(place).parents if own.is_dir())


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


def check_output(output: str, given: object) -> None:
    """Refuse a file's name, and a place whose writing or removal would touch the input."""
    if output.lower().endswith(_FILE_ENDINGS):
        raise SliceReconError(
            f"the output is a Zarr store, but {shown(output)} is named like a file; give -o "
            "NAME.zarr, and make other formats from it with `slicerecon export`"
        )
    if isinstance(given, str | os.PathLike):
        source = as_place(given)
        holds_input = f"{source}/".startswith(f"{output}/")
        in_a_store = any(
            Path(source, name).exists() for name in ("zarr.json", ".zgroup", ".zarray")
        )
        if holds_input or (output.startswith(f"{source}/") and (in_a_store or is_url(source))):
            raise SliceReconError(
                f"the output {shown(output)} and the input {shown(source)} are one, or one is "
                "inside the other; choose another output with -o"
            )


def refuse_foreign(place: str) -> None:
    if exists(place) and "slicerecon_format" not in (read_attributes(place) or {}):
        raise SliceReconError(
            f"{shown(place)} exists and was not made by slicerecon, so it is left alone; choose "
            "another output with -o, or remove it yourself"
        )


class FolderLock:
    """The kernel's lock on a folder, which ends with the process however that ends."""

    def __init__(self, place: str) -> None:
        self.descriptor: int | None = None
        self.is_busy = False
        if is_url(place) or os.name != "posix":
            return
        import fcntl

        try:
            self.descriptor = os.open(place, os.O_RDONLY)
            fcntl.flock(self.descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Some network file systems lock no folders. The lease is the guard there.
            self.is_busy = isinstance(error, BlockingIOError)
            self.release()

    def release(self) -> None:
        if self.descriptor is not None:
            os.close(self.descriptor)
            self.descriptor = None


@contextlib.contextmanager
def new_store(place: str, may_replace: bool = True) -> Iterator[str]:
    """Yields where to build a store that then replaces whatever is at `place`.

    Object storage cannot rename, so there it is built in place and marked as unfinished until
    the builder writes its attributes. Without `may_replace`, a local store that another job has
    put there meanwhile is left alone.
    """
    with accessing(place, "write"):
        if is_url(place):
            remove(place)
            building = place
        else:
            building = _partial_name(Path(place))
            Path(building).mkdir(parents=True)
        lock = FolderLock(building)
        try:
            write_attributes(building, {"slicerecon_format": 1, "unfinished": 1})
            replaces = may_replace and not is_url(place) and exists(place)
            yield building
            if not is_url(place):
                _move_into_place(building, place, replaces)
        except BaseException:
            with contextlib.suppress(Exception):
                remove(building)
            raise
        finally:
            lock.release()


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Yields where to write a file that then replaces `path`. The name keeps its ending."""
    partial = path.with_name(f"{_PARTIAL}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def _partial_name(path: Path) -> str:
    """A fresh hidden name beside `path`. What killed runs left under such names is cleared."""
    stem = str(path.with_name(f".{path.name}{_PARTIAL}"))
    for left in glob.glob(glob.escape(stem) + "*"):
        lock = FolderLock(left)
        if lock.descriptor is not None and os.listdir(left):
            remove(left)
        lock.release()
    return stem + uuid.uuid4().hex[:8]


def _move_into_place(building: str, place: str, replaces: bool) -> None:
    old = f"{building}-old"
    if replaces:
        os.rename(place, old)
    elif exists(place):
        raise SliceReconError(f"another job has just made {shown(place)}; wait for it to end")
    try:
        with contextlib.suppress(FileNotFoundError):
            os.rmdir(place)
        os.rename(building, place)
    except BaseException:
        if replaces:
            os.rename(old, place)
        raise
    remove(old)
