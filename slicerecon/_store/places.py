"""Where stores live: a local path or an fsspec URL."""

import contextlib
import json
import os
import shutil
import uuid
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from .._errors import SliceReconError, describe
from .._formats.opening import ZARR_FILES
from .._text import Attributes
from .._urls import file_system, is_url

PARTIAL = ".partial-"
_FILE_ENDINGS = (".tif", ".tiff", ".nii", ".nii.gz", ".nc", ".csv", ".h5", ".npy", ".mat", ".png")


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
        system, path = file_system(place)
        return bool(system.exists(path))


def read_attributes(place: str) -> Attributes | None:
    """Of the Zarr 3 group at `place`, or None if there is none that can be read."""
    try:
        if is_url(place):
            system, path = file_system(place)
            text = system.cat_file(f"{path}/zarr.json")
        else:
            text = Path(place, "zarr.json").read_bytes()
        return dict(json.loads(text).get("attributes", {}))
    except (FileNotFoundError, NotADirectoryError, ValueError, AttributeError):
        return None


def write_attributes(place: str, attributes: Attributes) -> None:
    """Make or replace a group's metadata in one step, and leave its members alone."""
    text = _group_text(attributes)
    if is_url(place):
        system, path = file_system(place)
        system.pipe_file(f"{path}/zarr.json", text.encode())
        return
    Path(place).mkdir(exist_ok=True)
    with new_file(Path(place, "zarr.json")) as partial:
        partial.write_text(text)


def create_once(place: str, attributes: Attributes) -> bool:
    """Make a group unless there is one. Of all who try at once, on any host, one gets True."""
    system, path = file_system(place)
    try:
        if is_url(place):
            system.pipe_file(f"{path}/zarr.json", _group_text(attributes).encode(), mode="create")
        else:
            os.mkdir(place)
            write_attributes(place, attributes)
    except FileExistsError:
        return False
    return True


def _group_text(attributes: Attributes) -> str:
    return json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}, indent=2)


def children(place: str) -> list[str]:
    """The names in a folder; none if it is no folder."""
    system, path = file_system(place)
    try:
        found = system.ls(path, detail=False) if is_url(place) else os.listdir(place)
    except (FileNotFoundError, NotADirectoryError):
        return []
    return sorted(name.rpartition("/")[2] for name in found if name.rstrip("/") != path)


def remove(place: str) -> None:
    """A file, or a folder with all that is in it. Of a link, only the link."""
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
        in_a_store = any(Path(source, name).exists() for name in ZARR_FILES)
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


@contextlib.contextmanager
def new_file(path: Path) -> Iterator[Path]:
    """Yields where to write a file that then replaces `path`. The name keeps its ending."""
    partial = path.with_name(f"{PARTIAL}{uuid.uuid4().hex[:8]}-{path.name}")
    try:
        yield partial
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
