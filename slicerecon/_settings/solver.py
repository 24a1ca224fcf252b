"""How a slice is solved."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._errors import SliceReconError
from .group import Group, convert, setting, speaking_python
from .kinds import (
    AUTO_OR_NONE,
    FRACTION,
    FUNCTION,
    LARGEST,
    POSITIVE,
    SWITCH,
    Kind,
    file_name,
    number,
    one_of,
    or_function,
    whole,
)

METHODS = ("ba-gkb", "ab-gkb", "ba-gmres", "ab-gmres")
FBP = "fbp"
DISC = "disc"
PARAMS = ("auto", "gcv", "wgcv", "lcurve", "dp", "none")
STOPS = ("auto", "dp", "rns", "ncp", "none")
PRIORS = ("tikhonov", "huber", "tv")
_LAMBDA = number(f"a number from 0 up to {LARGEST:g}", lambda x: 0 <= x <= LARGEST, "NUMBER")
PROJECTORS = ("auto", "native", "fourier", "astra")
# Histories take a column for every step allowed.
MOST_STEPS = 100_000


@dataclass(frozen=True, kw_only=True)
class SolverSettings(Group):
    """How a slice is solved. Each field is the flag of the same name; see docs/reference.md."""

    method: str = setting(
        "ba-gkb", one_of(*METHODS, FBP), "a hybrid Krylov method, or filtered back projection"
    )
    param: str | float | Callable[..., Any] = setting(
        "auto",
        or_function("param", one_of(*PARAMS, otherwise=_LAMBDA)),
        "how each slice's regularization parameter is chosen",
    )
    stop: str | Callable[..., Any] = setting(
        "auto", or_function("stop", one_of(*STOPS)), "how each slice's last step is chosen"
    )
    max_iter: int = setting(150, whole(1, MOST_STEPS), "the most steps for a slice")
    tau: float = setting(1.0, POSITIVE, "dp and auto aim at this multiple of the noise")
    rns_tol: float = setting(
        1e-2, POSITIVE, "rns stops when the residual changes by less than this fraction"
    )
    noise_level: float | None = setting(
        None, FRACTION, "|noise| / |data| of each slice (default: the scan's, else estimated)"
    )
    back: str = setting(
        "auto",
        one_of("auto", "pixel", "matched", "filtered"),
        "the back projector; auto is filtered under the auto rules, and pixel under others",
    )
    prior: str | Callable[..., Any] = setting(
        "tikhonov",
        or_function("prior", one_of(*PRIORS)),
        "huber keeps edges and texture; tv suits flat regions",
    )
    nonnegative: bool = setting(False, SWITCH, "constrain the image to values from 0 up")
    upper: float | None = setting(
        None,
        Kind(POSITIVE.needs, "VALUE", POSITIVE.convert),
        "the image's greatest value, per unit of length",
    )
    support: str | os.PathLike[str] | None = setting(
        None,
        one_of(DISC, otherwise=Kind("the name of a file that holds a mask", "FILE", file_name)),
        "where the image may be other than 0: a disc fitted to the shadow, or a mask",
    )
    weights: str = setting(
        "auto",
        one_of("auto", "none", "poisson"),
        "trust rays by their counts; auto does where some are starved, under the auto rules",
    )
    metal: str = setting(
        "auto", AUTO_OR_NONE, "bridge the shadows of dense things, under the auto rules"
    )
    detail: str = setting(
        "auto", AUTO_OR_NONE, "keep the small features that FBP shows clearly, under the auto rules"
    )
    start: str = setting(
        "auto",
        one_of("auto", "zero", "fbp"),
        "the first image; auto is fbp under the auto rules, and zero under others",
    )
    across_slices: bool = setting(
        False, SWITCH, "regularize along the axis too, with the neighbouring slices"
    )
    tuning: str = setting(
        "auto",
        one_of("auto", "volume", "slice"),
        "whether the auto rules aim at one resolution and prior for all slices; auto does for a "
        "measured scan whose neighbouring slices are alike",
    )
    truncation: str = setting(
        "auto",
        AUTO_OR_NONE,
        "extrapolate an object that is wider than the detector, and solve it on a larger grid",
    )
    filter: str = setting(
        "ramp",
        one_of("ramp", "shepp-logan", "hann", "auto"),
        "the filter of fbp; auto is fitted to the signal and the noise",
    )

    @speaking_python()
    def __post_init__(self) -> None:
        super().__post_init__()
        if is_split(self) and self.param in ("gcv", "wgcv", "lcurve"):
            raise SliceReconError(
                f"--param {self.param} is defined for the linear problem only; with --prior tv, "
                "--prior huber, --nonnegative, --upper or --support, give auto, dp, none or a "
                "number"
            )
        if self.method == FBP and is_split(self):
            raise SliceReconError(
                "--method fbp takes no --prior or --nonnegative, nor --upper or --support; those "
                "need a Krylov method"
            )


@dataclass(frozen=True, kw_only=True)
class PythonSettings(Group):
    """The settings that have no flag, since only Python can give them."""

    correction: Any = setting(
        None,
        or_function("correction", FUNCTION),
        "gives each sinogram corrected, after the built-in corrections",
    )


def as_pair(value: Any) -> Any:
    """A built-in pair's name, or the `UserFunction` that makes a user's own."""
    return convert("projector", or_function("projector", one_of(*PROJECTORS)), value)


def process_of(method: str) -> str:
    """Returns the process of a Krylov method: `gkb` or `gmres`."""
    return method.partition("-")[2]


def is_plain_fbp(settings: SolverSettings) -> bool:
    """Whether the method is FBP with a fixed filter, which for a cone is FDK."""
    return settings.method == FBP and settings.filter != "auto"


def is_split(settings: SolverSettings) -> bool:
    """Whether the problem is not linear, so that it is solved by operator splitting."""
    is_bounded = settings.nonnegative or settings.upper is not None or settings.support is not None
    return settings.prior != "tikhonov" or is_bounded
