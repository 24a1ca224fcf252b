"""Files that hold several named arrays: which is the data, and what goes with it."""

import re
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._errors import SliceReconError
from ..._text import listed, shape_text
from ..angle_files import unit_named
from ..source import Angles, Source
from ..stack import Stack

FORMAT = 1
FACTS = (
    "pixel_size",
    "geometry",
    "source_origin",
    "source_detector",
    "length_unit",
    "voxel_size",
    "simulation",
)

_FLAT = re.compile(r"data_white|(flat|white|bright)(_?fields?|s)?", re.IGNORECASE)
_DARK = re.compile(r"data_dark|dark(_?fields?|s)?", re.IGNORECASE)
_SINOGRAM = re.compile(r"sino(gram)?s?", re.IGNORECASE)
_PROJECTIONS = re.compile(r"proj(ection)?s?", re.IGNORECASE)
_ANGLES = re.compile(r"(rotation_|tilt_)?(angle|theta)s?(_?(deg|rad)\w*)?|tilts", re.IGNORECASE)
_MOTOR = re.compile(r"angle|theta|omega|(?<![a-z])rot", re.IGNORECASE)
_BIN_SIZES = ("pixelSizePost", "x_pixel_size", "actual_pixel_size_x", "pixel_size")


@dataclass(frozen=True)
class Entry:
    stack: Stack
    attrs: Mapping[str, Any] = field(default_factory=dict)
    dims: tuple[str, ...] | None = None
    # Equal for two names of one array.
    identity: Hashable = None

    @property
    def lengths(self) -> list[int]:
        return [size for size in self.stack.shape if size != 1]

    @property
    def is_numeric(self) -> bool:
        return self.stack.dtype.kind in "buif"

    def text(self, name: str) -> str:
        return as_text(self.attrs.get(name, ""))

    def unpacked(self) -> Stack:
        """With the CF conventions' packing and missing values undone."""
        if not self.is_numeric:
            return self.stack
        names = ("scale_factor", "add_offset", "_FillValue", "missing_value")
        scale, offset, *marks = (np.ravel(self.attrs.get(name, [])) for name in names)
        missing = [mark[0] for mark in marks if mark.size and mark.dtype.kind in "uif"]
        if not (scale.size or offset.size or np.isfinite(missing).any()):
            return self.stack

        def unpack(block: np.ndarray) -> np.ndarray:
            values = block * float([*scale, 1][0]) + float([*offset, 0][0])
            return np.where(np.isin(block, missing), np.nan, values)

        return self.stack.mapped(unpack, float)


@dataclass
class Container:
    name: str
    entries: dict[str, Entry]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    # Links that lead nowhere, and the file that each needs.
    dangling: dict[str, str] = field(default_factory=dict)

    def named(self, fits: Callable[[str], Any], near: str = "") -> list[str]:
        """The numeric arrays whose last name fits, the nearest to the array `near` first."""
        names = [n for n, entry in self.entries.items() if entry.is_numeric and fits(_leaf(n))]
        return sorted(names, key=lambda name: -_kinship(name, near))


def as_text(value: Any) -> str:
    first = next(iter(np.ravel(value)), "")
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip()


def check_format(attrs: Mapping[str, Any], name: str) -> None:
    found = attrs.get("slicerecon_format", FORMAT)
    if found != FORMAT:
        raise SliceReconError(
            f"{name} is in slicerecon's format {found}, but this version reads format {FORMAT}; "
            "upgrade slicerecon"
        )
    if "slicerecon_format" in attrs and attrs.get("unfinished"):
        raise SliceReconError(f"{name} was never finished; run the command that makes it again")


def from_container(container: Container, dataset: str | None) -> Source:
    check_format(container.attrs, container.name)
    name = _choose(container, dataset)
    entry = container.entries[name]
    axes = entry.dims or tuple(re.split("[:,]", entry.text("axes"))) or None
    source = Source(entry.unpacked(), axes if len(axes or ()) == entry.stack.ndim else None)
    source.arrays = {own: found.unpacked() for own, found in container.entries.items()}
    source.framed = name.endswith("exchange/data") or bool(_PROJECTIONS.fullmatch(_leaf(name)))
    if len(container.entries) > 1:
        source.notes.append(f"Array: {name}")

    for kind, pattern in (("flat", _FLAT), ("dark", _DARK)):
        found = [own for own in container.named(pattern.fullmatch, name) if own != name]
        lost = [own for own in container.dangling if pattern.fullmatch(_leaf(own))]
        if lost and not found:
            raise _missing_file(container, lost[0])
        setattr(source, kind, source.arrays[found[0]] if found else None)
    for key in container.named("image_key".__eq__, name):
        if container.entries[key].lengths == list(entry.stack.shape[:1]):
            source.image_key = source.arrays[key].read().ravel()
            source.framed = True
            break
    _add_angles(source, container, name)
    source.named_sinogram = bool(_SINOGRAM.fullmatch(_leaf(name)))
    if source.framed or source.named_sinogram:
        source.evidence = f"its array is {name}"
    _add_facts(source, container, name)
    if name == "sinogram":
        _add_scan_variables(source, container)
    return source


def _choose(container: Container, dataset: str | None) -> str:
    entries = container.entries
    images = {n: e for n, e in entries.items() if e.is_numeric and len(e.lengths) >= 2}
    choices = listed(f"{name} ({shape_text(entry.stack.shape)})" for name, entry in images.items())
    if dataset is not None:
        wanted = dataset.strip("/")
        if wanted in container.dangling:
            raise _missing_file(container, wanted)
        found = [name for name in entries if wanted in (name, name.replace("/", "."))]
        found = found or [name for name in entries if _leaf(name) == wanted]
        if len(found) != 1:
            count = "several arrays" if found else "no array"
            raise SliceReconError(f"{container.name} has {count} named {dataset}; it has {choices}")
        return found[0]

    names = [n for n in images if not (_FLAT.fullmatch(_leaf(n)) or _DARK.fullmatch(_leaf(n)))]
    frames = {entries[key].stack.shape[:1] for key in container.named("image_key".__eq__)}
    preferences: list[Callable[[str], Any]] = [
        lambda name: name in ("sinogram", "reconstruction", "exchange/data"),
        lambda name: _SINOGRAM.fullmatch(_leaf(name)) or _PROJECTIONS.fullmatch(_leaf(name)),
        lambda name: len(images[name].lengths) >= 3 and images[name].stack.shape[:1] in frames,
        lambda name: len(images[name].lengths) >= 3 and _leaf(name) == "data",
        lambda name: len(images[name].lengths) >= 3,
    ]
    preferred = next((found for fits in preferences if (found := list(filter(fits, names)))), [])
    lost = [name for name in container.dangling if _leaf(name) in ("data", "sinogram")]
    if lost and not preferred:
        raise _missing_file(container, lost[0])
    distinct: dict[Hashable, str] = {}
    for name in preferred or names:
        distinct.setdefault(images[name].identity or name, name)
    if not distinct:
        raise SliceReconError(
            f"{container.name} holds no array of numbers with 2 or 3 axes"
            + (f", only {listed(entries)}" if entries else "")
        )
    if len(distinct) > 1:
        raise SliceReconError(f"{container.name} holds {choices}; choose one with --dataset")
    return next(iter(distinct.values()))


def _add_angles(source: Source, container: Container, near: str) -> None:
    def lists(fits: Callable[[str], Any]) -> list[str]:
        names = container.named(fits, near)
        others = re.compile("white|dark|flat|set_?point", re.IGNORECASE)
        return [
            n
            for n in names
            if len(container.entries[n].lengths) == 1 and not others.search(_leaf(n))
        ]

    names = lists(_ANGLES.fullmatch) + lists(_MOTOR.search)
    fitting = [n for n in names if container.entries[n].lengths[0] in source.data.shape]
    values = {name: source.arrays[name].read().ravel() for name in fitting}
    turning = [name for name in fitting if np.ptp(values[name].astype(float)) != 0]
    plain = [name for name in turning if _ANGLES.fullmatch(_leaf(name))]
    # With none that fits, one that is plainly named is passed on, to be refused for its length.
    found = plain[:1] or turning or lists(_ANGLES.fullmatch)[:1]
    if not found:
        lost = [name for name in container.dangling if _ANGLES.fullmatch(_leaf(name))]
        source.angle_trouble = str(_missing_file(container, lost[0])) if lost else None
        return
    first = source.arrays[found[0]].read().ravel()
    if any(values[n].shape != first.shape or np.ptp(values[n] - first) > 0.5 for n in found[1:]):
        source.angle_trouble = f"{container.name} has several lists of angles, {listed(found)}"
    entry = container.entries[found[0]]
    unit = unit_named(entry.text("units") or entry.text("unit") or _leaf(found[0]))
    source.angles = Angles(first, unit, entry.stack.name)


def _add_facts(source: Source, container: Container, near: str) -> None:
    def scalar(*leaves: str) -> tuple[float, Entry] | None:
        for leaf in leaves:
            for name in container.named(leaf.__eq__, near):
                entry = container.entries[name]
                if not entry.lengths and 0 < (value := float(entry.stack.read().item())) < np.inf:
                    return value, entry
        return None

    if size := scalar(*_BIN_SIZES):
        source.facts = {"pixel_size": size[0], "length_unit": size[1].text("units") or None}
    origin, detector = scalar("distanceSourceOrigin"), scalar("distanceSourceDetector")
    if origin and detector:
        # The Helsinki data sets' structs: logged, centred, and in the unit that they name.
        unit = next((e for n, e in container.entries.items() if _leaf(n) == "distanceUnit"), None)
        source.facts |= {"geometry": "fan", "source_origin": origin[0]}
        source.facts |= {"source_detector": detector[0], "length_unit": unit and unit.text("text")}
        source.signal, source.centred = "attenuation", True
    if "slicerecon_format" in container.attrs or near == "sinogram":
        source.facts |= {name: container.attrs[name] for name in FACTS if name in container.attrs}


def _add_scan_variables(source: Source, container: Container) -> None:
    entries = container.entries
    for name in ("center", "noise_norm"):
        if name in entries and entries[name].is_numeric:
            setattr(source, name, source.arrays[name].read().astype(float).ravel())
    if "angle" not in (source.axes or ()) or source.flat or source.dark:
        return
    source.is_scan_dataset, source.signal = True, "attenuation"
    if "truth" in entries and sorted(dims := entries["truth"].dims or ()) == ["slice", "x", "y"]:
        source.truth = source.arrays["truth"].transposed(
            [dims.index(n) for n in ("slice", "y", "x")]
        )
    if "open_beam" in entries and entries["open_beam"].dims == ("slice", "detector"):
        source.open_beam = source.arrays["open_beam"]
    if "slice" in entries and entries["slice"].stack.dtype.kind in "iu":
        labels = np.ravel(source.arrays["slice"].read()).astype(np.int64)
        source.labels = labels if (np.diff(labels) > 0).all() else None


def _missing_file(container: Container, name: str) -> SliceReconError:
    return SliceReconError(
        f"{name} in {container.name} is a link to {container.dangling[name]}, which is missing; "
        "put that file where the link points, or beside this one"
    )


def _leaf(name: str) -> str:
    return name.rpartition("/")[2]


def _kinship(one: str, other: str) -> int:
    """How many leading groups two names share."""
    pairs = zip(one.split("/")[:-1], other.split("/")[:-1], strict=False)
    return int(np.cumprod([a == b for a, b in pairs]).sum())
