"""Reaching a local path or a URL, through fsspec and Zarr.

Other processes change what is in object storage, and its names are no patterns.
"""

import fsspec
from zarr.storage import FsspecStore, LocalStore

from .names import is_url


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
