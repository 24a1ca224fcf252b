"""How a result is written for other programs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .group import Group, setting
from .kinds import (
    REGION,
    SPAN,
    SWITCH,
    Kind,
    interval,
    number,
    whole,
)


def _version(value: object) -> str:
    if str(value) not in ("0.5", "0.4"):
        raise ValueError
    return str(value)


@dataclass(frozen=True, kw_only=True)
class ExportSettings(Group):
    bits: int | None = setting(
        None,
        number("8 or 16", lambda n: n in (8, 16), "8|16", int),
        "write whole numbers in place of float32",
    )
    range: str | Sequence[float] | None = setting(
        None,
        Kind("two rising numbers, such as 0:0.02", "LOW:HIGH", interval),
        "the values of black and white (default: all values; in 8 bits, less 0.01% at each end)",
    )
    slices: Any = setting(None, SPAN, "only the slices numbered A up to but not including B")
    region: Any = setting(None, REGION, "only these rows and columns of each image")
    bin: int = setting(1, whole(1, 64), "average N x N x N voxels")
    circle: bool = setting(False, SWITCH, "set what lies outside the field of view to 0")
    ome: Any = setting(
        None,
        Kind("0.5 or 0.4", "0.5|0.4", _version),
        "the version of OME-Zarr; 0.4 is safest for Fiji (default: 0.5)",
    )
