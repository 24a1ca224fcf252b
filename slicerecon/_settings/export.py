"""How a result is written for other programs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from .._errors import SliceReconError
from .group import Group, setting
from .kinds import (
    Kind,
    interval,
    number,
)


@dataclass(frozen=True, kw_only=True)
class ExportSettings(Group):
    bits: int | None = setting(
        None, number("8 or 16", lambda n: n in (8, 16), "8|16", int), "write whole numbers"
    )
    range: str | Sequence[float] | None = setting(
        None,
        Kind("two rising numbers, such as 0:0.02", "LOW:HIGH", interval),
        "the values of black and white (default: all but the outer 0.01% at each end)",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.range and not self.bits:
            raise SliceReconError("--range goes with --bits 8 or --bits 16")
