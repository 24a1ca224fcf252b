"""The recipe: all that was decided about an input. It is printed, stored and resumed."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

from .._corrections.air import Air
from .._corrections.chain import Corrections
from .._geometry import FanGeometry, Geometry, ParallelGeometry
from .._listener import Listener
from .._settings import SimulationSettings
from .._text import Attributes


class Decision(NamedTuple):
    topic: str
    # What was decided, and on what evidence.
    text: str

    def __str__(self) -> str:
        return f"{self.topic}: {self.text}"


@dataclass(frozen=True, kw_only=True)
class Recipe:
    # The role of each axis of the input's array.
    axes: tuple[str, ...]
    # The input's slices, after any binning; then the first of those wanted.
    count: int
    first: int
    # For each slice wanted: the number that it goes by, and its centre.
    labels: tuple[int, ...]
    centers: tuple[float, ...]
    angles_rad: tuple[float, ...]
    bins: int
    facts: Attributes
    decisions: tuple[Decision, ...]
    truth_shape: tuple[int, int] | None = None
    # The frames that are used: projections, darks, and flats for each time that has some.
    views: tuple[int, ...] = ()
    darks: tuple[int, ...] = ()
    flats: tuple[tuple[int, ...], ...] = ()
    # None where the values are taken just as they are, or are images to simulate a scan from.
    corrections: Corrections | None = None
    # As `--center` counts them: before any crop, roll or binning. A simulation has none.
    input_centers: tuple[float, ...] = ()

    @property
    def rows(self) -> range:
        return range(self.first, self.first + len(self.labels))

    @property
    def geometry(self) -> Geometry:
        return geometry_of(self.angles_rad, self.bins, self.facts)

    @property
    def simulation(self) -> SimulationSettings | None:
        if self.views:
            return None
        return SimulationSettings(**json.loads(self.facts["simulation"]))

    def as_json(self) -> Attributes:
        return dict(json.loads(json.dumps(asdict(self))))

    @classmethod
    def from_json(cls, stored: Attributes) -> "Recipe":
        values = _frozen(stored) | {"facts": stored["facts"]}
        values["decisions"] = tuple(Decision(*decision) for decision in stored["decisions"])
        if corrections := stored["corrections"]:
            air = Air(**_frozen(corrections["air"]))
            values["corrections"] = replace(Corrections(**_frozen(corrections)), air=air)
        return cls(**values)


class Journal:
    """Decisions are said as they are made, so that an error comes after what led to it."""

    def __init__(self, listener: Listener) -> None:
        self._listener = listener
        self.decisions: list[Decision] = []

    def record(self, topic: str, text: str) -> None:
        if text:
            self.decisions.append(Decision(topic, text))
            self._listener.note(str(self.decisions[-1]))


def geometry_of(angles_rad: Iterable[float], bins: int, facts: Attributes) -> Geometry:
    """With the axis at the detector's middle, and an image of `bins` x `bins`."""
    common: Attributes = {"angles_rad": list(angles_rad), "bins": bins}
    common["bin_size"] = facts.get("pixel_size") or 1.0
    if facts.get("geometry") != "fan":
        return ParallelGeometry(**common)
    return FanGeometry(
        **common, source_origin=facts["source_origin"], source_detector=facts["source_detector"]
    )


def _frozen(values: Attributes) -> Attributes:
    def freeze(value: object) -> object:
        return tuple(map(freeze, value)) if isinstance(value, list) else value

    return {name: freeze(value) for name, value in values.items()}
