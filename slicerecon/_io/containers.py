"""Files that hold several named arrays: which is the data, and what goes with it."""

import re
from collections.abc import Callable, Hashable

import numpy as np

from .._common.text import listed, shape_text
from .._errors import SliceReconError
from .angle_files import unit_named
from .array_runs import with_runs_joined
from .container_fields import USUAL_NAMES, add_exposures, add_fields, field_kind
from .entries import Container, leaf
from .formats.emd import add_tilts
from .source import Angles, Source
from .stated_geometry import add_geometry, add_translations
from .versions import check_format, stored_simulation, stored_warnings

_SINOGRAM = re.compile(r"sino(gram)?s?", re.IGNORECASE)
_PROJECTIONS = re.compile(r"proj(ection)?s?", re.IGNORECASE)
_ANGLES = re.compile(r"(rotation_|tilt_)?(angle|theta)s?(_?(deg|rad)\w*)?|tilts", re.IGNORECASE)
_MOTOR = re.compile(r"angle|theta|omega|(?<![a-z])rot", re.IGNORECASE)
# Two lists of angles are the same if, but for an offset, they agree to so many degrees.
_SAME_ANGLES = 0.5


def from_container(container: Container, dataset: str | None) -> Source:
    """Choose a container's data, and gather the fields, angles and geometry that go with it."""
    check_format(container.attrs, container.name)
    container = container if dataset else with_runs_joined(container)
    name = _choose(container, dataset)
    entry = container.entries[name]
    # All that is read below is of a size that follows from this one's.
    entry.stack.checked()
    axes = entry.dims or tuple(re.split("[:,]", entry.text("axes"))) or None
    source = Source(entry.unpacked(), axes if len(axes or ()) == entry.stack.ndim else None)
    source.arrays = {other: found.unpacked() for other, found in container.entries.items()}
    source.framed = name.endswith("exchange/data") or bool(_PROJECTIONS.fullmatch(leaf(name)))
    if len(container.entries) > 1:
        source.notes.append(f"Array: {name}")

    add_fields(source, container, name)
    # The ESRF's second key also marks the frames that only check the alignment.
    for key in container.named(("image_key", "image_key_control").__contains__, name):
        if container.entries[key].lengths == list(entry.stack.shape[:1]):
            control, entries = f"{key}_control", container.entries
            is_controlled = control in entries and entries[control].lengths == entries[key].lengths
            source.image_key = source.arrays[control if is_controlled else key].read().ravel()
            source.framed = True
            break
    _add_angles(source, container, name)
    source.named_sinogram = bool(_SINOGRAM.fullmatch(leaf(name)))
    if source.framed or source.named_sinogram:
        source.evidence = f"its array is {name}"
    add_geometry(source, container, name)
    add_translations(source, container, name)
    add_exposures(source, container, name)
    add_tilts(source, container, name)
    if "slicerecon_format" in container.attrs or name == "sinogram":
        source.geometry = source.geometry.with_attributes(container.attrs)
        source.simulation = stored_simulation(container.attrs)
    if "slicerecon_format" in container.attrs:
        source.warnings = tuple(stored_warnings(container.attrs))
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
            raise container.missing_file(wanted)
        found = [name for name in entries if wanted in (name, name.replace("/", "."))]
        found = found or [name for name in entries if leaf(name) == wanted]
        if not found and wanted in USUAL_NAMES:
            found = container.named(USUAL_NAMES[wanted].fullmatch)
        if len(found) != 1:
            count = "several arrays" if found else "no array"
            raise SliceReconError(f"{container.name} has {count} named {dataset}; it has {choices}")
        return found[0]

    names = [n for n in images if not any(p.fullmatch(leaf(n)) for p in USUAL_NAMES.values())]
    names = [n for n in names if not field_kind(n)] or names
    frames = {entries[key].stack.shape[:1] for key in container.named("image_key".__eq__)}
    preferences: list[Callable[[str], object]] = [
        lambda name: name in ("sinogram", "reconstruction", "exchange/data"),
        lambda name: _SINOGRAM.fullmatch(leaf(name)) or _PROJECTIONS.fullmatch(leaf(name)),
        lambda name: len(images[name].lengths) >= 3 and images[name].stack.shape[:1] in frames,
        lambda name: len(images[name].lengths) >= 3 and leaf(name) == "data",
        lambda name: len(images[name].lengths) >= 3,
    ]
    preferred = next((found for fits in preferences if (found := list(filter(fits, names)))), [])
    lost = [name for name in container.dangling if leaf(name) in ("data", "sinogram")]
    if lost and not preferred:
        raise container.missing_file(lost[0])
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
    def lists(fits: Callable[[str], object]) -> list[str]:
        names = container.named(fits, near)
        others = re.compile("white|dark|flat|set_?point", re.IGNORECASE)
        return [
            n
            for n in names
            if len(container.entries[n].lengths) == 1 and not others.search(leaf(n))
        ]

    names = lists(_ANGLES.fullmatch) + lists(_MOTOR.search)
    fitting = [n for n in names if container.entries[n].lengths[0] in source.data.shape]
    values = {name: source.arrays[name].read().ravel() for name in fitting}
    turning = [name for name in fitting if np.ptp(values[name].astype(float)) != 0]
    plain = [name for name in turning if _ANGLES.fullmatch(leaf(name))]
    # With none that fits, one that is plainly named is passed on, to be refused for its length.
    found = plain[:1] or turning or lists(_ANGLES.fullmatch)[:1]
    if not found:
        lost = [name for name in container.dangling if _ANGLES.fullmatch(leaf(name))]
        source.angle_trouble = str(container.missing_file(lost[0])) if lost else None
        start, step = (container.number(f"rotation_{end}", near) for end in ("start", "step"))
        if step and source.framed and not lost:
            degrees = (start or 0) + step * np.arange(source.data.shape[0])
            source.angles = Angles(degrees, "deg", f"the start and step in {container.name}")
        return
    first = source.arrays[found[0]].checked().read().ravel()
    # A list that spans no more than 2 pi is most likely in radians.
    tolerance = _SAME_ANGLES if np.ptp(first) > 2.01 * np.pi else np.radians(_SAME_ANGLES)
    if any(
        values[n].shape != first.shape or np.ptp(values[n] - first) > tolerance for n in found[1:]
    ):
        source.angle_trouble = f"{container.name} has several lists of angles, {listed(found)}"
    entry = container.entries[found[0]]
    label = entry.text("units") or entry.text("unit") or entry.text("angle_unit")
    unit = unit_named(label or leaf(found[0]))
    first = first + entry.attrs.get("initial_angle", 0)
    source.angles = Angles(first, unit, entry.stack.name)


def _add_scan_variables(source: Source, container: Container) -> None:
    entries = container.entries
    for name in ("center", "noise_norm"):
        if name in entries and entries[name].is_numeric:
            setattr(source, name, source.arrays[name])
    if "angle" not in (source.axes or ()) or source.flat or source.dark:
        return
    source.is_scan_dataset, source.signal = True, "attenuation"
    if "truth" in entries and sorted(dims := entries["truth"].dims or ()) == ["slice", "x", "y"]:
        source.truth = source.arrays["truth"].transposed(
            [dims.index(n) for n in ("slice", "y", "x")]
        )
    if source.simulation:
        # Early releases left it to the truth to say.
        shape = container.attrs.get("simulated_shape", source.truth and source.truth.shape[1:])
        source.simulated_shape = None if shape is None else (int(shape[0]), int(shape[1]))
    if "open_beam" in entries and entries["open_beam"].dims == ("slice", "detector"):
        source.open_beam = source.arrays["open_beam"]
    if "slice" in entries and entries["slice"].stack.dtype.kind in "iu":
        labels = np.ravel(source.arrays["slice"].checked().read()).astype(np.int64)
        source.labels = labels if (np.diff(labels) > 0).all() else None
