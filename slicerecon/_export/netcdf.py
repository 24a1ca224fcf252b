"""A result as netCDF, written so that a full disk is an error and no crash."""

import io
import os
from typing import Any, BinaryIO

import dask
import xarray as xr
from dask.callbacks import Callback

from .._common.names import for_a_shell
from .._common.text import printable
from .._io.stack import reading


def write_netcdf(result: xr.Dataset, file: BinaryIO) -> None:
    result = result.drop_encoding()
    result.attrs = {name: _as_unicode(name, value) for name, value in result.attrs.items()}
    target = _DeferredErrorFile(file)
    try:
        with reading("the result"), dask.config.set(scheduler="synchronous"):
            for name, variable in result.data_vars.items():
                if variable.dtype.kind in "OT":
                    result[name] = variable.compute().astype(object)
                elif variable.ndim > 2 and not variable.chunks:
                    result[name] = variable.chunk(slice=1)
            with Callback(pretask=lambda *_: target.raise_error()):
                result.to_netcdf(target, engine="h5netcdf")
    finally:
        target.raise_error()


def _as_unicode(name: str, value: Any) -> Any:
    """Escape the bytes in an attribute that are no valid text, as a file's name may have."""
    if isinstance(value, list):
        return [_as_unicode(name, item) for item in value]
    if not isinstance(value, str) or value.encode(errors="replace").decode() == value:
        return value
    return for_a_shell(value) if name == "command" else printable(value)


class _DeferredErrorFile(io.RawIOBase):
    """A file that keeps in memory what it cannot write.

    HDF5 cannot close a file after a failed write, and brings the process down when it tries. So
    it is never told, and the error is raised between its calls.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = io.FileIO(file.fileno(), "r+", closefd=False)
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def raise_error(self) -> None:
        if self._error:
            raise self._error

    def readable(self) -> bool:
        return True

    writable = seekable = readable

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset, whence)

    def write(self, data: Any) -> int:
        start, content = self.tell(), memoryview(data).cast("B")
        try:
            while not self._error and (done := self.tell() - start) < len(content):
                self._file.write(content[done:])
        except OSError as error:
            self._error = error
        if self._error:
            self._unwritten.append((start, bytes(content)))
            self.seek(start + len(content))
        return len(content)

    def readinto(self, buffer: Any) -> int:
        start, view = self.tell(), memoryview(buffer).cast("B")
        count = self._file.readinto(view)
        view[count:] = bytes(len(view) - count)
        for first, content in self._unwritten:
            low, high = max(first, start), min(first + len(content), start + len(view))
            if low < high:
                view[low - start : high - start] = content[low - first : high - first]
        self.seek(start + len(view))
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        try:
            return self._file.truncate(size)
        except OSError as error:
            self._error = self._error or error
            return size or 0
