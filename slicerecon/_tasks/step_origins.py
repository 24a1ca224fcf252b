"""A step of a time series, as a worker finds it again in its input."""

from dataclasses import dataclass

from .._formats.source import Source
from .._recipe.frames import Frames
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

    def _source(self) -> Source:
        return source_at(super()._source(), self.axis, self.time)
