"""The names of files and stores: local paths and URLs.

Other processes change what is in object storage, and its names are no patterns.
"""

import os
import re
from pathlib import Path

import fsspec
from zarr.storage import FsspecStore, LocalStore


def local_path(name: str | os.PathLike[str]) -> Path:
    """Return a path with `~` expanded, unless a file has the name just as it stands."""
    expanded = os.path.expanduser(name)
    return Path(name if os.path.lexists(name) and not os.path.lexists(expanded) else expanded)


def as_argument(name: str) -> str:
    """Spell a path so that a command takes it for neither a flag nor a home folder."""
    is_misread = name.startswith("-") or (name.startswith("~") and os.path.lexists(name))
    return f"./{name}" if is_misread else name


def for_a_shell(command: str) -> str:
    """Spell the unprintable bytes of a command from `shlex.join` as calls of printf."""

    def spelt(found: re.Match[str]) -> str:
        if found[0].isprintable():
            return found[0]
        octal = "".join(f"\\{byte:03o}" for byte in os.fsencode(found[0]))
        # Such characters are always within single quotes, which this leaves and enters again.
        return f"""'"$(printf '{octal}')"'"""

    return re.sub(r"[^\n -~]+", spelt, command)


def is_url(place: object) -> bool:
    return isinstance(place, str) and "://" in place


def file_system(place: str) -> tuple[fsspec.AbstractFileSystem, str]:
    """Return the file system of a URL or a local path, and the path within it."""
    if not is_url(place):
        return fsspec.filesystem("file"), place
    system, path = fsspec.url_to_fs(place, use_listings_cache=False)
    return system, path


class _LiteralStore(FsspecStore):
    """A Zarr store in object storage that never takes a key for a pattern."""

    async def delete(self, key: str) -> None:
        """Remove one key. Zarr would use `rm`, to which `run[1]` means `run1`."""
        self._check_writable()
        if await self.exists(key):
            await self.fs._rm_file(f"{self.path}/{key}")


def zarr_store(place: str, writable: bool = False) -> FsspecStore | LocalStore:
    """Open the Zarr store at a local path or a URL."""
    if not is_url(place):
        # As text, a path with `::` in it would be taken for a chain of URLs.
        return LocalStore(place, read_only=not writable)
    return _LiteralStore.from_url(place, {"use_listings_cache": False}, read_only=not writable)
