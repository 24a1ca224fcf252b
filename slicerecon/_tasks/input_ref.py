"""An input as a worker finds it again, by its name."""

import glob
import os
import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from .._calibrate.fingerprints import digest, thinned
from .._calibrate.frames import Frames, arrange
from .._calibrate.sampling import rows_of_slab
from .._calibrate.time_steps import frames_of, source_at
from .._common.names import is_url, local_path
from .._errors import SliceReconError
from .._io.field_files import split_name
from .._io.opening import open_source
from .._io.source import Source
from .._settings import ReadingSettings

T = TypeVar("T")
# By nonce, with the latest last: each input that this process has open, and what was made of it.
_OPEN: dict[str, dict[object, Any]] = {}
_OPENING = threading.RLock()
# The blocks of one job overlap those of the next.
_MOST_OPEN = 3


@dataclass(frozen=True)
class InputRef:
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
    ) -> "InputRef | None":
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
        """Open the input. The process keeps it open, since a run of files is slow to list."""
        return self.kept(None, self._opened)

    def kept(self, key: object, make: Callable[[], T]) -> T:
        """Return what `make` gives, and keep that under `key` for as long as the input is open."""
        with _OPENING:
            _OPEN[self.nonce] = made = _OPEN.pop(self.nonce, {})
            for nonce in list(_OPEN)[:-_MOST_OPEN]:
                del _OPEN[nonce]
            if key not in made:
                made[key] = make()
            found: T = made[key]
            return found

    def _opened(self) -> Frames:
        frames = arrange(self._source(), self.axes, self.settings)
        if _spot_checksum(frames) != self.spot_checksum:
            raise SliceReconError(f"it sees other data at {self.name} than the client does")
        return frames

    def _source(self) -> Source:
        return open_source(self.name, self.settings.dataset, self.settings.raw_frame)


def close_input(input_ref: InputRef | None) -> None:
    """Forget an input, which closes its files."""
    if input_ref:
        _OPEN.pop(input_ref.nonce, None)


def read_sample(input_ref: InputRef, rows: Sequence[int], part: slice) -> np.ndarray:
    """Read some rows of one slab of the input, on a worker."""
    return rows_of_slab(input_ref.open().data, rows, part)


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


@dataclass(frozen=True, kw_only=True)
class StretchRef(InputRef):
    """Some views of a scan of many turns."""

    views: range

    def open(self) -> Frames:
        return frames_of(super().open(), self.views)


@dataclass(frozen=True, kw_only=True)
class TimePointRef(InputRef):
    """One place along an array's time axis."""

    axis: int
    time: int

    def _source(self) -> Source:
        return source_at(super()._source(), self.axis, self.time)
