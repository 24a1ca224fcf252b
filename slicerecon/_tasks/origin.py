"""An input as a worker finds it again, by its name."""

import glob
import os
import threading
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._errors import SliceReconError
from .._formats.field_files import split_name
from .._formats.opening import open_source
from .._names import local_path
from .._recipe.fingerprints import digest, thinned
from .._recipe.frames import Frames, arrange
from .._recipe.sample import rows_of_slab
from .._settings import ReadingSettings
from .._urls import is_url

_LATEST = threading.local()


@dataclass(frozen=True)
class Origin:
    """The name and settings by which a worker opens the input that the client saw."""

    name: str
    settings: ReadingSettings
    axes: tuple[str, ...]
    # Of what the client saw, and unique to this look at it.
    spot_checksum: str
    nonce: str

    @classmethod
    def of(
        cls, given: object, settings: ReadingSettings, axes: tuple[str, ...], frames: Frames
    ) -> "Origin | None":
        """Describe an input for workers, or return None if any of it is in memory."""
        fields = (settings.flat, settings.dark)
        if not isinstance(given, str | os.PathLike):
            return None
        if not all(isinstance(field, str | os.PathLike | None) for field in fields):
            return None
        flat, dark = (field and _absolute(field) for field in fields)
        settings = replace(settings, angles=None, center=None, shifts=None, flat=flat, dark=dark)
        return cls(_absolute(given), settings, axes, _spot_checksum(frames), os.urandom(8).hex())

    def open(self) -> Frames:
        """Open the input. Each thread keeps its latest, since a run of files is slow to list."""
        if getattr(_LATEST, "nonce", None) != self.nonce:
            frames = arrange(
                open_source(self.name, self.settings.dataset),
                self.axes,
                self.settings,
            )
            if _spot_checksum(frames) != self.spot_checksum:
                raise SliceReconError(f"it sees other data at {self.name} than the client does")
            _LATEST.nonce, _LATEST.frames = self.nonce, frames
        opened: Frames = _LATEST.frames
        return opened


def close_input() -> None:
    """Forget the input that this thread has open."""
    vars(_LATEST).clear()


def read_sample(origin: Origin, rows: Sequence[int], part: slice) -> np.ndarray:
    """Read some rows of one slab of the input, on a worker."""
    return rows_of_slab(origin.open().data, rows, part)


def _absolute(name: str | os.PathLike[str]) -> str:
    """Make a file's name absolute. A URL, the name of an array and `none` stay as they are."""
    text = os.fspath(name)
    file, array = split_name(text)
    if array:
        return f"{_absolute(file)}:/{array}"
    path = str(local_path(text))
    if is_url(text) or text.lower() == "none":
        return text
    if os.path.exists(path):
        return os.path.abspath(path)
    return os.path.join(glob.escape(os.getcwd()), path) if glob.glob(path) else text


def _spot_checksum(frames: Frames) -> str:
    """Hash the arrays' shapes and middle planes, to show that a worker sees the same input."""
    stacks = [stack for stack in (frames.data, frames.flats, frames.darks) if stack]
    middles = [s.taken([s.shape[s.storage_axis] // 2], s.storage_axis) for s in stacks]
    return digest(np.array([stack.shape for stack in stacks]), *map(thinned, middles))
