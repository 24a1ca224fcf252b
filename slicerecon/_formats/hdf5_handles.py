"""Closing HDF5 files that have changed since this process read them.

HDF5 gives every opening of a file the caches of the first. A handle that lingers, as in a
notebook's last traceback, would have a file that was put right read as it was before.
"""

import contextlib
from collections.abc import Iterable
from weakref import WeakKeyDictionary

import h5py

from .stamps import InputChangedError, Stamp

_IN_USE: WeakKeyDictionary[object, tuple[h5py.Dataset, Stamp]] = WeakKeyDictionary()


def note_use(user: object, dataset: h5py.Dataset, files: Iterable[str]) -> None:
    """Remember a dataset, and the patterns of its files, for as long as `user` lives."""
    _IN_USE[user] = dataset, Stamp.of("", files)


def close_changed() -> None:
    """Close each remembered file whose size or time has changed."""
    for dataset, stamp in _IN_USE.copy().values():
        try:
            stamp.check()
        except InputChangedError:
            # Another of its datasets may have closed the file already.
            with contextlib.suppress(ValueError, RuntimeError):
                dataset.file.close()
