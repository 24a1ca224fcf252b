"""A step of a time series, as a worker finds it again in its input."""

from dataclasses import dataclass

from .._errors import SliceReconError
from .._formats.opening import open_source
from .._recipe.frames import Frames, arrange
from .._recipe.time_steps import frames_of, source_at
from .origin import Origin


@dataclass(frozen=True, kw_only=True)
class StretchOrigin(Origin):
    """Some views of a scan of many turns."""

    views: range

    def open(self) -> Frames:
        return frames_of(super().open(), self.views)


@dataclass(frozen=True, kw_only=True)
class TimeOrigin(Origin):
    """One place along an array's time axis."""

    axis: int
    time: int

    def open(self) -> Frames:
        source = source_at(open_source(self.name, self.settings.dataset), self.axis, self.time)
        frames = arrange(source, self.axes, self.settings)
        seen = Origin.of(self.name, self.settings, self.axes, frames)
        if seen is None or seen.spot_checksum != self.spot_checksum:
            raise SliceReconError(f"it sees other data at {self.name} than the client does")
        return frames
