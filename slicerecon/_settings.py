"""Every setting, declared once. Flags, Python keywords and stored attributes follow from these.

Nothing heavy is imported here, so that `--help` is instant.
"""

from __future__ import annotations

import contextlib
import difflib
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

from ._errors import SliceReconError

METHODS = ("ba-gkb", "ab-gkb", "ba-gmres", "ab-gmres")
FBP = "fbp"
DISC = "disc"
PARAMS = ("auto", "gcv", "wgcv", "lcurve", "dp", "none")
STOPS = ("auto", "dp", "rns", "ncp", "none")
# Histories take a column for every step allowed.
MOST_STEPS = 100_000


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


@contextlib.contextmanager
def speaking_python() -> Iterator[None]:
    """Errors that leave here name keywords, not flags."""
    try:
        yield
    except SliceReconError as error:
        if error._with_flags is None:
            error._with_flags, error.args = str(error), (_with_keywords(str(error)),)
        raise


def _with_keywords(text: str) -> str:
    """`--max-iter 5` becomes `max_iter=5`. Commands in backquotes stay as they are."""
    kinds = {
        item.name: item.metadata["kind"]
        for group in Group.__subclasses__()
        for item in fields(group)
    } | {"overwrite": SWITCH}

    def keyword(found: re.Match[str]) -> str:
        name, rest, word = (found[1] or "").replace("-", "_"), found[2] or "", found[3] or ""
        if name not in kinds:
            return found[0]
        if kinds[name] is SWITCH:
            return name + "=True" * (word != "is") + rest
        is_a_choice = word in ("none", *(kinds[name].metavar or "").split("|"))
        if not is_a_choice and not re.search(r"[\dA-Z,]", word):
            return name + rest
        return f"{name}={word}" if re.fullmatch(r"-?[\d.]+", word) else f'{name}="{word}"'

    text = re.sub(r"`[^`]*`|(?<![^\s(])--([a-z][a-z-]*)( ([\w:,.-]*\w))?", keyword, text)
    return re.sub(r"(?<=with )-o\b|(?<=give )-o\b", "output=", text)


@dataclass(frozen=True)
class Kind:
    """The values that a setting takes. `convert` raises ValueError or TypeError on any other."""

    needs: str
    metavar: str | None
    convert: Callable[[Any], Any]


def _number(
    needs: str, fits: Callable[[float], bool], metavar: str = "X", kind: type = float
) -> Kind:
    def convert(value: Any) -> Any:
        number = float(value)
        if isinstance(value, bool) or not math.isfinite(number) or not fits(number):
            raise ValueError
        if kind(number) != number:
            raise ValueError
        return kind(number)

    return Kind(needs, metavar, convert)


def _whole(least: int, most: int) -> Kind:
    return _number(f"a whole number from {least} to {most}", lambda n: least <= n <= most, "N", int)


def _one_of(*words: str, otherwise: Kind | None = None) -> Kind:
    def convert(value: Any) -> Any:
        if isinstance(value, str) and value.strip().lower() in words:
            return value.strip().lower()
        if otherwise is None:
            raise ValueError
        return otherwise.convert(value)

    needs = ", ".join(words) + (f" or {otherwise.needs}" if otherwise else "")
    metavar = "|".join([*words, otherwise.metavar or ""] if otherwise else words)
    return Kind(f"one of {needs}", metavar, convert)


def _switch(value: Any) -> bool:
    if value not in (True, False):
        raise ValueError
    return bool(value)


def _text(metavar: str) -> Kind:
    return Kind("text or a path", metavar, os.fspath)


def _file_name(value: Any) -> str:
    if not isinstance(name := os.fspath(value), str) or not name:
        raise ValueError
    return name


def _anything(metavar: str) -> Kind:
    return Kind("", metavar, lambda value: value)


def _span(value: Any) -> str:
    if isinstance(value, slice | range):
        if value.step not in (None, 1):
            raise ValueError
        value = (value.start, value.stop)
    parts = list(value) if isinstance(value, tuple | list) else str(value).split(":")
    ends = [None if str(part).strip() in ("", "None") else int(str(part)) for part in parts]
    if len(ends) == 1 and ends[0] is not None and not isinstance(value, tuple | list):
        ends.append(ends[0] + 1 or None)
    start, stop = ends
    return f"{'' if start is None else start}:{'' if stop is None else stop}"


def _spans(value: Any) -> str:
    is_list = hasattr(value, "__iter__") and not isinstance(value, str)
    return ",".join(map(_span, value if is_list else str(value).strip(" ,").split(",")))


def _axes(value: Any) -> str:
    names = value.split(",") if isinstance(value, str) else value
    return ",".join(str(name).strip().lower() for name in names)


def _columns(value: Any) -> float | tuple[float, ...]:
    """One number or, from Python, one for each slice."""
    column = _number("", lambda x: True).convert
    is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    return tuple(map(column, value)) if is_list else float(column(value))


def _limits(value: Any) -> tuple[float, float]:
    low, high = map(float, value.split(":") if isinstance(value, str) else value)
    if not 0 < high - low < math.inf:
        raise ValueError
    return low, high


SWITCH = Kind("True or False", None, _switch)
SPAN = Kind("a range such as 10:20, or one slice's number", "A:B", _span)
_SPANS = Kind("numbers and ranges with commas between, such as 3,17,40:45", "LIST", _spans)
_AUTO_OR_NONE = _one_of("auto", "none")
# Beyond this a number, or its square, overflows in the arithmetic of a solve.
_LARGEST = 1e30
_POSITIVE = _number(f"a positive number up to {_LARGEST:g}", lambda x: 0 < x <= _LARGEST)
_FRACTION = _number(
    "a fraction from 0 to 1, such as 0.05 for 5%", lambda x: 0 <= x <= 1, "FRACTION"
)


def _setting(default: Any, kind: Kind, text: str, *steps: str) -> Any:
    """`steps` name the modules of `_corrections` that the setting governs."""
    return field(default=default, metadata={"kind": kind, "help": text, "steps": steps})


def convert(name: str, kind: Kind, value: Any) -> Any:
    try:
        return kind.convert(value)
    except (TypeError, ValueError, OverflowError):
        raise SliceReconError(f"{flag(name)} is {value!r} but must be {kind.needs}") from None


@dataclass(frozen=True, kw_only=True)
class Group:
    """Settings that belong together. Values are checked and put in one form when it is made."""

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            value = (
                item.default if value is None else convert(item.name, item.metadata["kind"], value)
            )
            object.__setattr__(self, item.name, value)

    @classmethod
    def _names(cls) -> list[str]:
        return [item.name for item in fields(cls)]

    @classmethod
    def _pick(cls, options: Mapping[str, Any]) -> Self:
        return cls(**{name: options[name] for name in cls._names() if name in options})

    def _changed(self) -> dict[str, Any]:
        """The settings that are not at their defaults."""
        values = {item.name: (getattr(self, item.name), item.default) for item in fields(self)}
        return {
            name: value
            for name, (value, default) in values.items()
            if (value is not None if default is None else value != default)
        }


@dataclass(frozen=True, kw_only=True)
class SolverSettings(Group):
    """How a slice is solved. Each field is the flag of the same name; see docs/reference.md."""

    method: str = _setting(
        "ba-gkb", _one_of(*METHODS, FBP), "a hybrid Krylov method, or filtered back projection"
    )
    param: str | float = _setting(
        "auto",
        _one_of(
            *PARAMS,
            otherwise=_number(
                f"a number from 0 up to {_LARGEST:g}", lambda x: 0 <= x <= _LARGEST, "NUMBER"
            ),
        ),
        "how each slice's regularization parameter is chosen",
    )
    stop: str = _setting("auto", _one_of(*STOPS), "how each slice's last step is chosen")
    max_iter: int = _setting(150, _whole(1, MOST_STEPS), "the most steps for a slice")
    tau: float = _setting(1.0, _POSITIVE, "dp and auto aim at this multiple of the noise")
    rns_tol: float = _setting(
        1e-2, _POSITIVE, "rns stops when the residual changes by less than this fraction"
    )
    noise_level: float | None = _setting(
        None, _FRACTION, "|noise| / |data| of each slice (default: the scan's, else estimated)"
    )
    back: str = _setting(
        "auto",
        _one_of("auto", "pixel", "matched", "filtered"),
        "the back projector; auto is filtered under the auto rules, and pixel under others",
    )
    prior: str = _setting(
        "tikhonov",
        _one_of("tikhonov", "huber", "tv"),
        "huber keeps edges and texture; tv suits flat regions",
    )
    nonnegative: bool = _setting(False, SWITCH, "constrain the image to values from 0 up")
    upper: float | None = _setting(
        None,
        Kind(_POSITIVE.needs, "VALUE", _POSITIVE.convert),
        "the image's greatest value, per unit of length",
    )
    support: str | os.PathLike[str] | None = _setting(
        None,
        _one_of(DISC, otherwise=Kind("the name of a file that holds a mask", "FILE", _file_name)),
        "where the image may be other than 0: a disc fitted to the shadow, or a mask",
    )
    weights: str = _setting(
        "auto",
        _one_of("auto", "none", "poisson"),
        "trust rays by their counts; auto does where some are starved, under the auto rules",
    )
    metal: str = _setting(
        "auto", _AUTO_OR_NONE, "bridge the shadows of dense things, under the auto rules"
    )
    start: str = _setting(
        "auto",
        _one_of("auto", "zero", "fbp"),
        "the first image; auto is fbp under the auto rules, and zero under others",
    )
    across_slices: bool = _setting(
        False, SWITCH, "regularise along the axis too, with the neighbouring slices"
    )
    tuning: str = _setting(
        "auto",
        _one_of("auto", "volume", "slice"),
        "whether the auto rules aim at one resolution and prior for all slices; auto does for a "
        "measured scan whose neighbouring slices are alike",
    )
    truncation: str = _setting(
        "auto", _AUTO_OR_NONE, "solve an object that is wider than the detector on a larger grid"
    )
    filter: str = _setting(
        "ramp",
        _one_of("ramp", "shepp-logan", "hann", "auto"),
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


def process_of(method: str) -> str:
    """`gkb` or `gmres`, of a Krylov method."""
    return method.partition("-")[2]


def is_split(settings: SolverSettings) -> bool:
    """Whether the problem is not linear, so that it is solved by operator splitting."""
    is_bounded = settings.nonnegative or settings.upper is not None or settings.support is not None
    return settings.prior != "tikhonov" or is_bounded


@dataclass(frozen=True, kw_only=True)
class VolumeSettings(Group):
    size: int | None = _setting(
        None, _whole(1, 32_768), "crop or extend the image to N x N pixels of the same size"
    )
    slices: str | None = _setting(None, SPAN, "only slices A up to but not including B")
    plan: Any = _setting(None, _anything("FILE.toml"), "give ranges of slices their own settings")
    validate: bool = _setting(
        False, SWITCH, "leave out every eighth view, and store how well the image predicts them"
    )


@dataclass(frozen=True, kw_only=True)
class ClusterSettings(Group):
    device: str = _setting("auto", _one_of("auto", "cpu", "cuda"), "auto uses GPUs if it can")
    projector: str = _setting(
        "auto",
        _one_of("auto", "native", "fourier", "astra"),
        "the projector pair; auto is fourier from 192 pixels up, and native below",
    )
    workers: int | None = _setting(
        None, _whole(1, 4096), "local workers (default: one for each core or GPU)"
    )
    memory_limit: Any = _setting(
        None, _anything("SIZE"), "memory for each worker, such as 8GB (default: an even share)"
    )
    scheduler: str | None = _setting(None, _text("ADDRESS"), "use this running Dask scheduler")
    scheduler_file: str | None = _setting(None, _text("FILE"), "use the scheduler named in FILE")
    tls_ca_file: str | None = _setting(None, _text("FILE"), "the cluster's certificate authority")
    tls_cert: str | None = _setting(None, _text("FILE"), "this client's certificate")
    tls_key: str | None = _setting(None, _text("FILE"), "this client's private key")
    detach: bool = _setting(False, SWITCH, "return at once and leave the job running")


@dataclass(frozen=True, kw_only=True)
class ReadingSettings(Group):
    """How an input is read. Corrections are applied in the order of their settings."""

    angles: Any = _setting(
        None, _anything("START:STOP|FILE"), "the views' angles: an even spread, or a list in a file"
    )
    endpoint: bool = _setting(False, SWITCH, "the last view is at STOP, not a step before it")
    angle_units: str | None = _setting(None, _one_of("deg", "rad"), "the unit of the angles")
    axes: str | None = _setting(
        None,
        Kind("a list of axis names", "NAMES", _axes),
        "the array's axes, such as angle,slice,detector or y,x,slice",
    )
    dataset: str | None = _setting(None, _text("NAME"), "the array to read, in a file of several")
    flat: Any = _setting(
        None,
        _anything("FILE|NAME"),
        "the flat fields (beam on, no object), a file that has some, or none",
    )
    dark: Any = _setting(None, _anything("FILE|NAME"), "the dark fields (beam off), likewise")
    signal: str = _setting(
        "auto",
        _one_of("auto", "counts", "transmission", "attenuation"),
        "what the values are",
        "logarithm",
    )
    exposure: str = _setting(
        "auto", _AUTO_OR_NONE, "allow for the exposure times that the file states", "exposure"
    )
    center: str | float | Sequence[float] | None = _setting(
        None,
        _one_of("auto", otherwise=Kind("a number", "COLUMN", _columns)),
        "the bin under the rotation axis, from 0 (default: the stored value, else auto)",
    )
    skip_views: str | None = _setting(
        None, _SPANS, "projections to leave out, counted from 0, such as 3,17,40:45"
    )
    repair: str = _setting(
        "auto",
        _AUTO_OR_NONE,
        "leave out bad frames, and fill in zingers and stuck pixels",
        "pixels",
        "zingers",
    )
    crop: str | None = _setting(None, SPAN, "only bins A up to but not including B")
    roll: str | float | None = _setting(
        None,
        _one_of(
            "auto", otherwise=_number("degrees from -45 to 45", lambda x: abs(x) <= 45, "DEGREES")
        ),
        "set upright an axis that leans clockwise by this much in the frames",
        "roll",
    )
    phase: float | None = _setting(
        None,
        _number("a positive length", lambda x: x > 0, "BINS"),
        "Paganin's filter, by its length",
        "phase",
    )
    delta_beta: float | None = _setting(
        None, _POSITIVE, "Paganin's filter, by the ratio delta/beta"
    )
    energy: float | None = _setting(
        None, _POSITIVE, "for --delta-beta, in keV (default: the file's)"
    )
    distance: float | None = _setting(
        None, _POSITIVE, "for --delta-beta: sample to detector, in mm (default: the file's)"
    )
    bin: int = _setting(1, _whole(1, 64), "average N x N detector pixels", "binning")
    air: str = _setting(
        "auto", _AUTO_OR_NONE, "level air, a vacuum and a drifting beam", "air", "vacuum"
    )
    rings: bool = _setting(False, SWITCH, "remove the stripes that become rings", "stripes")
    pixel_size: float | None = _setting(None, _POSITIVE, "the width of a detector bin")
    geometry: str | None = _setting(None, _one_of("parallel", "fan"), "the beam's shape")
    source_origin: float | None = _setting(None, _POSITIVE, "fan beam: source to rotation axis")
    source_detector: float | None = _setting(None, _POSITIVE, "fan beam: source to detector")
    direction: str = _setting(
        "auto",
        _one_of("auto", "given"),
        "fan beam: auto changes the angles' signs if the data shows that they turn the wrong way",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.phase and self.delta_beta:
            raise SliceReconError("--phase and --delta-beta both set Paganin's filter; give one")
        if (self.energy or self.distance) and not self.delta_beta:
            raise SliceReconError("--energy and --distance go with --delta-beta")


@dataclass(frozen=True, kw_only=True)
class SimulationSettings(Group):
    views: int = _setting(180, _whole(1, 100_000), "views, spread evenly over 180 degrees")
    noise: float = _setting(0.06, _FRACTION, "|noise| / |clean data| of each slice")
    seed: int = _setting(0, _whole(0, 2**32 - 1), "the seed of the noise")
    noise_model: str = _setting("gaussian", _one_of("gaussian", "poisson"), "the kind of noise")
    oversample: int = _setting(1, _whole(1, 8), "project on a grid this many times finer")


@dataclass(frozen=True, kw_only=True)
class WarningSettings(Group):
    strict: bool = _setting(
        False, SWITCH, "end with exit status 3, or in Python an error, if there is a warning"
    )


@dataclass(frozen=True, kw_only=True)
class ExportSettings(Group):
    bits: int | None = _setting(
        None, _number("8 or 16", lambda n: n in (8, 16), "8|16", int), "write whole numbers"
    )
    range: str | Sequence[float] | None = _setting(
        None,
        Kind("two rising numbers, such as 0:0.02", "LOW:HIGH", _limits),
        "the values of black and white (default: all but the outer 0.01% at each end)",
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.range and not self.bits:
            raise SliceReconError("--range goes with --bits 8 or --bits 16")


def refuse_unknown(given: Iterable[str], known: Iterable[str], where: str) -> None:
    names = list(known)
    for name in given:
        if name not in names:
            close = difflib.get_close_matches(str(name), names, n=1)
            advice = f"did you mean {close[0]!r}?" if close else f"it takes {', '.join(names)}"
            raise SliceReconError(f"{where} has no setting {name!r}; {advice}")


def select(span: str | None, count: int, name: str = "slices", things: str = "slices") -> range:
    """Those of `count` things that a span names. Negative ends count from the last."""
    start, stop = (int(end) if end else None for end in (span or ":").split(":"))
    chosen = range(count)[start:stop]
    if not chosen:
        raise SliceReconError(
            f"{name} {span} names none of the {count} {things}, which count from 0 to {count - 1} "
            "by their place in the input"
        )
    return chosen
