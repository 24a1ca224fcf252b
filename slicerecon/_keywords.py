"""The flags as Python keywords. Editors read types from source, so they are spelt out here."""

import inspect
import os
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from typing import Any, TypeAlias, TypedDict, TypeVar, get_args

from numpy.typing import ArrayLike

from ._geometry import FanGeometry, ParallelGeometry
from ._settings import Group, SolverSettings

Place = str | os.PathLike[str]
Span = str | int | slice | range | tuple[int | None, int | None]
Function = Callable[..., Any]
T = TypeVar("T")
Listed: TypeAlias = Sequence[T] | T
Named: TypeAlias = Mapping[str, T] | Sequence[T] | T
F = TypeVar("F", bound=Callable[..., object])


class _Input(TypedDict, total=False):
    slices: Span | None
    axes: str | Sequence[str] | None
    dataset: str | None
    raw_frame: str | None
    strict: bool
    config: Place | None


class _Cluster(TypedDict, total=False):
    device: str
    workers: int | None
    memory_limit: str | int | None
    scheduler: str | None
    scheduler_file: Place | None
    tls_ca_file: Place | None
    tls_cert: Place | None
    tls_key: Place | None


class _Beam(TypedDict, total=False):
    geometry: str | ParallelGeometry | FanGeometry | None
    source_origin: float | str | None
    source_detector: float | str | None
    middle_row: float | None


class _Simulation(_Input, _Cluster, _Beam, total=False):
    views: int
    noise: float
    seed: int
    noise_model: str
    oversample: int


class _Reading(_Input, _Cluster, _Beam, total=False):
    angles: Place | ArrayLike | None
    endpoint: bool
    angle_units: str | None
    flat: Place | ArrayLike | None
    dark: Place | ArrayLike | None
    signal: str
    exposure: str
    center: str | float | Sequence[float] | None
    skip_views: Span | Sequence[Span] | None
    repair: str
    air: str
    rings: bool | None
    crop: Span | None
    bin: int
    roll: str | float | None
    phase: float | None
    delta_beta: float | None
    energy: float | None
    distance: float | None
    pixel_size: float | str | None
    mirror: bool | None
    direction: str
    offset: str
    shifts: Place | ArrayLike | None
    hardening: str | float | None


class SimulateOptions(_Simulation, total=False):
    projector: str


class ImportOptions(_Reading, total=False):
    projector: str


class _Job(_Reading, _Simulation, total=False):
    correction: Function | None
    size: int | None
    region: str | tuple[Span, Span] | None
    validate: bool
    detach: bool
    keep_scan: bool
    discard_scan: bool


class ReconstructOptions(_Job, total=False):
    method: str
    param: str | float | Function
    stop: str | Function
    max_iter: int
    tau: float
    rns_tol: float
    noise_level: float | None
    back: str
    prior: str | Function
    nonnegative: bool
    upper: float | None
    support: Place | None
    weights: str
    metal: str
    detail: str
    start: str
    across_slices: bool
    tuning: str
    truncation: str
    filter: str
    projector: str | Function
    split: float | None
    plan: Place | Mapping[str, object] | Sequence[Mapping[str, object]] | None


class CompareOptions(_Job, total=False):
    method: Listed[str]
    param: Named[str | float | Function]
    stop: Named[str | Function]
    max_iter: Listed[int]
    tau: Listed[float]
    rns_tol: Listed[float]
    noise_level: Listed[float | None]
    back: Listed[str]
    prior: Named[str | Function]
    nonnegative: Listed[bool]
    upper: Listed[float | None]
    support: Listed[Place | None]
    weights: Listed[str]
    metal: Listed[str]
    detail: Listed[str]
    start: Listed[str]
    across_slices: Listed[bool]
    tuning: Listed[str]
    truncation: Listed[str]
    filter: Listed[str]
    projector: Named[str | Function]


def showing_keywords(function: F) -> F:
    """Lets `help()` and notebooks show each of `**options` with its type, default and meaning."""
    signature = inspect.signature(function)
    *named, options = signature.parameters.values()
    (table,) = get_args(options.annotation)
    groups = sorted(Group.__subclasses__(), key=lambda group: group is not SolverSettings)
    declared = {item.name: item for group in groups for item in fields(group)}
    added, lines = [], []
    for name, item in declared.items():
        if kind := table.__annotations__.get(name):
            default = None if (table, name) == (CompareOptions, "method") else item.default
            added.append(
                inspect.Parameter(
                    name, options.KEYWORD_ONLY, default=default, annotation=_short(kind)
                )
            )
            text = f"{name}: {item.metadata['help']}. {item.metadata['kind'].needs.capitalize()}"
            lines.append(textwrap.fill(text, 96, subsequent_indent="    "))
    function.__signature__ = signature.replace(parameters=[*named, *added])  # type: ignore[attr-defined]
    function.__doc__ = "\n".join([inspect.cleandoc(function.__doc__ or ""), "", *lines])
    return function


def _short(kind: object) -> object:
    """NumPy's ArrayLike unfolds to several lines."""
    return "str | PathLike | ArrayLike | None" if "_SupportsArray" in str(kind) else kind
