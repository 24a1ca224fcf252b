"""Which part of a volume a job reconstructs, and what a warning does to it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from .._errors import SliceReconError
from .group import Group, setting
from .kinds import (
    REGION,
    SPAN,
    SWITCH,
    anything,
    number,
    whole,
)


@dataclass(frozen=True, kw_only=True)
class VolumeSettings(Group):
    size: int | None = setting(
        None, whole(1, 32_768), "crop or extend the image to N x N pixels of the same size"
    )
    slices: str | None = setting(None, SPAN, "only slices A up to but not including B")
    region: Any = setting(None, REGION, "only these rows and columns of each image")
    plan: Any = setting(None, anything("FILE.toml"), "give ranges of slices their own settings")
    validate: bool = setting(
        False, SWITCH, "leave out every eighth view, and store how well the image predicts them"
    )
    split: float | None = setting(
        None,
        number("a positive number of degrees", lambda x: x > 0, "DEGREES"),
        "a time series, with a step for each stretch of so many degrees",
    )
    keep_scan: bool = setting(
        False, SWITCH, "store the corrected sinograms too, as the result's scan"
    )
    discard_scan: bool = setting(
        False, SWITCH, "keep no sinograms, not even a simulation's or those of an earlier run"
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.keep_scan and self.discard_scan:
            raise SliceReconError("--keep-scan and --discard-scan contradict each other; give one")


@dataclass(frozen=True, kw_only=True)
class WarningSettings(Group):
    strict: bool = setting(
        False, SWITCH, "end with exit status 3, or in Python an error, if there is a warning"
    )
