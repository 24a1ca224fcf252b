"""A comparison on disk: a folder with one result store for each choice of method and rules."""

from itertools import product
from typing import Any

from .._settings import FBP
from .places import accessing, read_attributes

GRID = ("method", "param", "stop")


def member_name(method: str, param: object, stop: str) -> str:
    return f"{FBP}.zarr" if method == FBP else f"{method}_{param}_{stop}.zarr"


def members(place: str) -> list[str]:
    """The result stores at `place`: itself, or those of its comparison."""
    with accessing(place):
        attributes = read_attributes(place) or {}
    if "compared_method" not in attributes:
        return [place]
    names = (member_name(*choice) for choice in product(*grid_axes(attributes).values()))
    return [f"{place}/{name}" for name in dict.fromkeys(names)]


def grid_axes(attributes: dict[str, Any]) -> dict[str, list[str]]:
    return {name: attributes[f"compared_{name}"].split(",") for name in GRID}
