"""A comparison on disk: a folder with one result store for each choice of the settings compared."""

import zlib
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any
from urllib.parse import quote

from .._settings import FBP, PROJECTORS, SolverSettings
from .places import accessing, read_attributes

# Every comparison has these dimensions, and one more for each other setting that has a list.
GRID = ("method", "param", "stop")
FBP_AUTO = "fbp-auto"
BASELINES = (FBP, FBP_AUTO)
# What each run really had, whatever its settings left to `auto`.
USED = ("start_used", "back_used")
# A value's share of the 255 bytes that a file's name may have.
_LONGEST = 40

# A value of each dimension.
Cell = Mapping[str, Any]


def label(value: object) -> str:
    """Spell a setting's value as it stands in a comparison's coordinates."""
    if isinstance(value, bool):
        return "on" if value else "off"
    return "none" if value is None else str(value)


def cells(axes: Mapping[str, Sequence[Any]]) -> list[dict[str, Any]]:
    """List every combination of the values along the axes."""
    return [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]


def relevant(cell: Cell) -> dict[str, Any]:
    """Keep the settings that matter to a cell's run. A baseline's one run fills its row."""
    method = cell.get("method")
    return {
        name: value
        for name, value in cell.items()
        if name == "method" or (method == FBP if name == "filter" else method not in BASELINES)
    }


def member_name(cell: Cell) -> str:
    """Return the name of a cell's store within the comparison's folder.

    Defaults go unnamed, so a comparison can gain a dimension and keep its results.
    """
    parts = []
    for name, value in relevant(cell).items():
        text = quote(label(value), safe="+", errors="surrogateescape")
        text = text if len(text) <= _LONGEST else f"{text[:20]}-{zlib.crc32(text.encode()):08x}"
        if name in GRID:
            parts.append(text)
        elif text not in (PROJECTORS if name == "projector" else [_default(name)]):
            parts.append(f"{name}={text}")
    return "_".join([*parts[: len(GRID)], *sorted(parts[len(GRID) :])]) + ".zarr"


def _default(name: str) -> str:
    return label(getattr(SolverSettings, name))


def members(place: str) -> list[str]:
    """List the result stores at `place`: itself, or those of its comparison."""
    with accessing(place):
        attributes = read_attributes(place) or {}
    if "compared_method" not in attributes:
        return [place]
    names = map(member_name, cells(grid_axes(attributes)))
    return [f"{place}/{name}" for name in dict.fromkeys(names)]


def grid_axes(attributes: Mapping[str, Any]) -> dict[str, list[str]]:
    """Return the labels along each dimension of a comparison. A single result has none."""
    names = (*GRID, *SolverSettings._names(), "projector")
    return {
        n: attributes[f"compared_{n}"].split(",") for n in names if f"compared_{n}" in attributes
    }
