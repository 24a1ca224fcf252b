"""The place of a command's output. What is there is replaced whole, and only what is ours."""

import contextlib
import glob
import os
import re
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from .._common.listener import Listener
from .._common.names import is_url
from .._common.text import listed
from .._errors import SliceReconError
from .._io.versions import FORMAT
from . import metadata, places, results, scans
from .lease import Claim, FolderLock, host_tag
from .places import PARTIAL, accessing, children, exists, read_attributes, shown
from .series import STEP_NAME, STEPS

# The attributes of a store that is still being built.
_UNFINISHED = {"slicerecon_format": FORMAT, "unfinished": 1}
_WHOLLY_OURS = {"zarr.json", "job", "recipe", "ingest", *results.ARRAYS, *scans.ARRAYS}
_INNER_STORE = re.compile(r"scan|fbp(-auto|_.+)?\.zarr|(ab|ba)-(gkb|gmres)_.+_.+\.zarr")
# The names under which Zarr writes a chunk, and `places` a group, before they are renamed.
_HALF_WRITTEN = re.compile(
    rf"\w+\.[0-9a-f]{{32}}\.partial|\{PARTIAL}[0-9a-f]{{8}}-(zarr\.json|\d+)"
)
_OLD = "-old"
# Another host's lock cannot be seen, so its leftovers count as such only at these ages.
_DAY, _MINUTE = 86_400, 60


class Destination:
    """A command's output, locked from the first look at it until it ends or is handed over."""

    def __init__(self, place: str, listener: Listener) -> None:
        self.place, self._listener = place, listener
        with accessing(place):
            _clear_leftovers(place)
            if exists(place) and not metadata.is_ours(place):
                raise SliceReconError(
                    f"{shown(place)} exists and was not made by slicerecon, so it is left alone; "
                    "choose another output with -o, or remove it yourself"
                )
            self._claim = Claim(place, listener) if exists(place) else None
            self.stored = (read_attributes(place) or {}) if self._claim else {}
        self.was_empty = self._claim is None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        if self._claim:
            try:
                if failure is None:
                    remove_half_written(self.place)
            finally:
                self._claim.release()

    @property
    def claim(self) -> Claim:
        assert self._claim is not None
        return self._claim

    def refuse_other_kind(self, is_a_scan: bool) -> None:
        """Raise if a scan would take the place of a result, or a result that of a scan."""
        with accessing(self.place):
            names = set(children(self.place))
        is_a_result = bool(names & {"reconstruction", "fbp.zarr"})
        is_a_result |= STEPS in self.stored
        if is_a_result if is_a_scan else "sinogram" in names and not is_a_result:
            kinds = "a result, not a scan" if is_a_scan else "a scan, not a result"
            raise SliceReconError(
                f"{shown(self.place)} is {kinds}, so it is left alone; choose another output "
                "with -o, or remove it yourself"
            )

    def restore_metadata(self) -> bool:
        """Restore damaged metadata before a job resumes, and return whether there was any."""
        if self.was_empty:
            return False
        with accessing(self.place, "write"):
            restored = metadata.restore(self.place)
            for name in _inner_stores(self.place):
                restored += [f"{name}/{path}" for path in metadata.restore(f"{self.place}/{name}")]
            lost = {metadata.ROOT, metadata.RECIPE}.intersection(metadata.damaged_files(self.place))
            self.stored = read_attributes(self.place) or {}
        if lost:
            raise SliceReconError(
                f"{shown(self.place)} is damaged in {listed(sorted(lost))}, so it is not known "
                f"what job made it; {how_to_start_afresh(self.place)}"
            )
        if restored:
            self._listener.note("Damaged", f"{listed(restored)}, restored from the spare copy")
        return bool(restored)

    def keep_spares(self) -> None:
        """Copy the metadata of each store that has lost its spare, or is from before spares."""
        # A finished store may have been made read-only since.
        with contextlib.suppress(OSError):
            for store in (self.place, *(f"{self.place}/{n}" for n in _inner_stores(self.place))):
                if not metadata.has_spare(store):
                    but = "ingest" if scans.is_finished(store) else ""
                    metadata.keep_spare(store, (*results.ARRAYS, *scans.ARRAYS), but)

    def sign(self, done: int = 0) -> None:
        """Take the lease, as must be done before anything is written."""
        with accessing(self.place, "write"):
            self.claim.sign(done, os.getpid())

    def hand_over(self) -> None:
        """Leave the lease to whoever it was last signed for."""
        self.claim.hand_over()
        self._claim = None

    @contextlib.contextmanager
    def building(self) -> Iterator[str]:
        """Yield where to build the new store. One that another job has made meanwhile stays."""
        replaces = self._claim is not None
        with accessing(self.place, "write"):
            if obstacle := _obstacle(self.place):
                raise SliceReconError(
                    f"cannot make a new store at {shown(self.place)}; choose another output with "
                    f"-o, or {obstacle}"
                )
            if is_url(self.place) and not replaces:
                if not places.create_once(self.place, _UNFINISHED):
                    raise _overtaken(self.place)
                self._claim = Claim(self.place, self._listener)
        if self._claim:
            self.sign()
        with new_store(self.place, replaces) as building:
            yield building
            if not is_url(self.place) and self._claim:
                self._claim.stop_beating()
        if not is_url(self.place):
            if self._claim:
                self.hand_over()
            self._claim = Claim(self.place, self._listener)


@contextlib.contextmanager
def new_store(place: str, replaces: bool = True) -> Iterator[str]:
    """Yield where to build a store for `place`, which the caller must have to itself.

    Object storage cannot rename, so there it is built in place, and marked as unfinished until
    the builder writes its attributes.
    """
    with accessing(place, "write"):
        if is_url(place):
            # The spare would bring the old root back.
            places.remove(f"{place}/recipe")
            places.write_attributes(place, _UNFINISHED)
            remove_ours(place, but=("zarr.json", "job"))
            building = place
        else:
            _clear_leftovers(place)
            building = f"{_hidden_stem(place)}{uuid.uuid4().hex[:8]}{host_tag()}"
            Path(building).mkdir(parents=True)
        lock = FolderLock(building)
        try:
            places.write_attributes(building, _UNFINISHED)
            yield building
            if not is_url(place):
                _move_into_place(building, place, replaces and exists(place))
        except BaseException:
            with contextlib.suppress(Exception):
                remove_ours(building, but=("zarr.json",) if _foreign(building) else ())
            raise
        finally:
            lock.close()


def remove_ours(place: str, but: tuple[str, ...] = ()) -> None:
    """Remove what slicerecon made in a store, `but` for some names, and keep the user's files."""
    # What marks the folder as ours goes last.
    for name in sorted(children(place), key="zarr.json".__eq__):
        if _is_inner_store(place, name):
            remove_ours(f"{place}/{name}")
        elif _is_ours(name) and name not in but:
            places.remove(f"{place}/{name}")
    if not is_url(place):
        with contextlib.suppress(OSError):
            os.rmdir(place)


def remove_half_written(place: str) -> None:
    """Remove the files that killed writers left in a store, once its job has ended."""
    if is_url(place):
        return
    for folder, inner, names in os.walk(place):
        if folder == place:
            for name in inner:
                if _is_inner_store(place, name):
                    remove_half_written(f"{place}/{name}")
            # The heartbeat is still being written to `job`.
            inner[:] = _WHOLLY_OURS.intersection(inner) - {"job"}
        for name in filter(_HALF_WRITTEN.fullmatch, names):
            with contextlib.suppress(OSError):
                os.remove(f"{folder}/{name}")


def _is_ours(name: str) -> bool:
    is_half_made = PARTIAL in name and name[0] == "."
    return name in _WHOLLY_OURS or is_half_made


def _is_inner_store(place: str, name: str) -> bool:
    inner = f"{place}/{name}"
    is_named_so = bool(_INNER_STORE.fullmatch(name) or STEP_NAME.fullmatch(name))
    return is_named_so and not os.path.islink(inner) and metadata.is_ours(inner)


def _inner_stores(place: str) -> list[str]:
    return [name for name in children(place) if _is_inner_store(place, name)]


def _foreign(place: str) -> list[str]:
    """List the paths within a store of what the user has put there."""
    found = []
    for name in children(place):
        if _is_inner_store(place, name):
            found += [f"{name}/{path}" for path in _foreign(f"{place}/{name}")]
        elif not _is_ours(name):
            found.append(name)
    return found


def how_to_start_afresh(place: str) -> str:
    """Word the advice for an error, naming --overwrite only where that would be accepted."""
    with accessing(place):
        return _obstacle(place) or "give --overwrite to start afresh"


def _obstacle(place: str) -> str:
    """Say what the user must do before the store can be replaced, if anything."""
    if f"{os.getcwd()}/".startswith(f"{place}/"):
        return "run the command from outside it, since it is or holds the working folder"
    for path in _foreign(place):
        # Such an array cannot be kept, since its sizes may not fit the new dataset.
        if "c" in children(f"{place}/{path}") and read_attributes(f"{place}/{path}") is not None:
            return f"first move away its array {path}, which slicerecon did not make"
    return ""


def _hidden_stem(place: str) -> str:
    return str(Path(place).with_name(f".{Path(place).name}{PARTIAL}"))


def _clear_leftovers(place: str) -> None:
    """Undo or finish what killed runs left beside `place`."""
    stem = "" if is_url(place) or not Path(place).name else _hidden_stem(place)
    for left in glob.glob(glob.escape(stem) + "*") if stem else ():
        ending = re.fullmatch(rf"[0-9a-f]{{8}}(@[0-9a-f]{{8}})?({_OLD})?", left.removeprefix(stem))
        lock = FolderLock(left)
        with contextlib.suppress(FileNotFoundError), contextlib.closing(lock):
            if not ending or lock.is_busy:
                continue
            is_ours = lock.descriptor is not None and ending[1] in (None, host_tag())
            age = time.time() - os.stat(left).st_ctime
            if ending[2] and (is_ours or age > _MINUTE):
                _settle(left, place)
            elif not ending[2] and ((is_ours and os.listdir(left)) or age > _DAY):
                places.remove(left)


def _move_into_place(building: str, place: str, replaces: bool) -> None:
    old = building + _OLD
    if not replaces and exists(place):
        raise _overtaken(place)
    try:
        if replaces:
            os.rename(place, old)
        try:
            os.rename(building, place)
        except OSError:
            if exists(place):
                raise _overtaken(place) from None
            raise
    finally:
        if os.path.isdir(old):
            _settle(old, place)


def _settle(old: str, place: str) -> None:
    """Put a replaced store back if nothing took its place; else save the user's files from it."""
    if not exists(place):
        os.rename(old, place)
        return
    for path in _foreign(old):
        target = Path(place, path)
        while os.path.lexists(target):
            target = target.with_name(f"{target.name}.kept")
        target.parent.mkdir(parents=True, exist_ok=True)
        os.rename(Path(old, path), target)
    remove_ours(old)


def _overtaken(place: str) -> SliceReconError:
    return SliceReconError(f"another job has just made {shown(place)}; wait for it to end")
