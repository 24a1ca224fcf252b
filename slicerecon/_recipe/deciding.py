"""From a survey of an input, a sample of its values and the flags, to a recipe."""

import contextlib
import math
from collections import Counter
from dataclasses import replace

import numpy as np

from .._corrections import phase
from .._corrections.air import remove_air
from .._corrections.stripes import remove_stripes, stripe_strength
from .._errors import SliceReconError
from .._formats.stack import Stack
from .._geometry import Geometry
from .._settings import ReadingSettings, select
from .._text import Attributes, counted
from .._units import in_millimetres
from .centering import Axis, contrast, find_axis, turns_backwards
from .measurement import Measurement, Sample, decide_measurement
from .recipe import Journal, Recipe, geometry_of
from .rolling import refined
from .sample import Gather, read_rows, rows_with_an_object, sample_rows
from .span import likelier_span
from .survey import Survey

# Stripes are strong from this multiple of what the noise of a column's mean makes.
_STRONG_STRIPES = 5.0
Sinograms = dict[int, np.ndarray]


def decide(
    found: Survey,
    settings: ReadingSettings,
    span: str | None,
    journal: Journal,
    gather: Gather | None = None,
) -> Recipe:
    """`span` names the slices wanted."""
    height, views, width = found.frames.data.shape
    if found.is_a_volume:
        rows, bins = select(span, height), max(views, width)
        return Recipe(
            axes=found.axes,
            count=height,
            first=rows.start,
            labels=tuple(rows),
            centers=((bins - 1) / 2,) * len(rows),
            angles_rad=tuple(found.angles_rad.tolist()),
            bins=bins,
            facts=found.facts,
            decisions=tuple(journal.decisions),
            truth_shape=(views, width),
        )
    binning = (min(settings.bin, height), settings.bin)
    count, bins = height // binning[0], width // binning[1]
    if not bins:
        raise SliceReconError(
            f"--bin is {settings.bin} but the scan has only {counted(width, 'bin')}"
        )
    rows = select(span, count)
    known = _known_centers(found, settings, count, rows)
    measurement = None
    sinograms: Sinograms = {}
    if not found.is_as_it_is:
        measurement, sinograms = decide_measurement(found, settings, journal, gather)
    kept = measurement.views if measurement else tuple(range(views))
    geometry = geometry_of(found.angles_rad[list(kept)], width, found.facts)
    if measurement or known is None:
        sinograms = _telling(found, measurement, sinograms, gather, must_find=known is None)
    if measurement:
        _doubt_span(geometry, sinograms, journal)
        sinograms = _without_strong_stripes(sinograms, settings, journal)
        geometry = _turning_rightly(geometry, sinograms, journal)

    needs_axis, first_bin = known is None or settings.roll == "auto", found.frames.first_bin
    axis = find_axis(sinograms, geometry, height, first_bin) if needs_axis else None
    if axis and measurement and settings.roll == "auto":
        axis = refined(axis, found.frames, measurement, geometry)
    roll = _roll(settings, axis, journal)
    if known is None:
        assert axis is not None
        known = first_bin + _found_centers(axis, roll, binning[0], journal)[rows]
    else:
        _record_centers(known, settings, first_bin, width, journal)
    centers = known - first_bin
    # Turning about the detector's middle brings the axis a little nearer to it.
    centers = centers - (centers - (width - 1) / 2) * (1 - math.cos(math.radians(roll)))

    corrections = None
    if measurement:
        length = _phase_length(found, geometry, settings, journal)
        corrections = replace(
            measurement.corrections, roll=roll, phase=length, binning=binning, rings=settings.rings
        )
    if settings.bin > 1 or settings.crop:
        journal.record("Reduced", f"to {counted(count, 'slice')} of {counted(bins, 'bin')}")
    labels = found.source.labels if binning[0] == 1 else None
    truth = found.frames.truth
    return Recipe(
        axes=found.axes,
        count=count,
        first=rows.start,
        labels=tuple(rows if labels is None else labels[rows].tolist()),
        centers=tuple(((centers - (settings.bin - 1) / 2) / settings.bin).tolist()),
        angles_rad=tuple(geometry.angles_rad),
        bins=bins,
        facts=binned_facts(found.facts, settings.bin),
        decisions=tuple(journal.decisions),
        truth_shape=(truth.shape[1], truth.shape[2]) if truth else None,
        views=kept,
        darks=measurement.darks if measurement else (),
        flats=measurement.flats if measurement else (),
        corrections=corrections,
        input_centers=tuple(known.tolist()),
    )


def per_slice(name: str, stack: Stack | None, count: int) -> np.ndarray | None:
    values = stack.read().astype(float).ravel() if stack else None
    if values is not None and values.size not in (1, count):
        raise SliceReconError(f"{name} has {values.size} values but the scan has {count} slices")
    return None if values is None else np.broadcast_to(values, count)


def _known_centers(
    found: Survey, settings: ReadingSettings, count: int, rows: range
) -> np.ndarray | None:
    """Of the slices wanted, in the file's bins, unless they must be found."""
    told, height = settings.center, found.frames.data.shape[0]
    if isinstance(told, float):
        return np.full(len(rows), told)
    if isinstance(told, tuple):
        if len(told) not in (count, len(rows)):
            raise SliceReconError(
                f"center has {len(told)} values but the scan has {counted(count, 'slice')}"
            )
        return np.array(told)[rows] if len(told) == count else np.array(told)
    if told is None and found.source.centred:
        return np.full(len(rows), (found.source.data.shape[found.axes.index("detector")] - 1) / 2)
    stored = per_slice("center", found.source.center, height)
    if told is not None or stored is None or settings.roll:
        return None
    tall = min(settings.bin, height)
    centers = stored[: count * tall].reshape(count, tall).mean(axis=1)[rows]
    return centers if np.isfinite(centers).all() else None


def _record_centers(
    known: np.ndarray, settings: ReadingSettings, first: int, width: int, journal: Journal
) -> None:
    low, high = known.min(), known.max()
    if not first - 0.5 <= low <= high <= first + width - 0.5:
        raise SliceReconError(
            f"the center, {low if low < first else high:g}, is off the detector; --center is a "
            f"column from {first} to {first + width - 1}, not an offset from the middle"
        )
    how = "as stored" if settings.center is None else "from --center"
    journal.record("Center", f"{low:g}{f' to {high:g}' * bool(high > low)}, {how}")


def _found_centers(axis: Axis, roll: float, tall: int, journal: Journal) -> np.ndarray:
    """Of every slice, in the bins that are kept."""
    note = axis.note
    journal.record(*(("Center", note) if axis.sure else ("Warning", f"the center: {note}")))
    centers = axis.centers
    if roll:
        rows = np.arange(len(centers)) - (len(centers) - 1) / 2
        left = axis.slope + math.tan(math.radians(roll)) if axis.slope else 0
        centers = round(centers.mean(), 2) + rows * left * (abs(left) * len(rows) > 1)
    return centers[: len(centers) // tall * tall].reshape(-1, tall).mean(axis=1)


def _telling(
    found: Survey,
    measurement: Measurement | None,
    sinograms: Sinograms,
    gather: Gather | None,
    must_find: bool,
) -> Sinograms:
    """The sample's sinograms that show an object or, where those are few, others that do."""
    data = found.frames.data

    def read(rows: list[int]) -> Sinograms:
        if measurement:
            sample = Sample.of(found.frames, rows, gather)
            return dict(zip(rows, measurement.sinograms(sample, Counter()), strict=True))
        readable: Sinograms = {}
        for part in [[row] for row in rows] if data.storage_axis == 0 else [rows]:
            # Workers will report a chunk that cannot be read, and solve the others.
            with contextlib.suppress(SliceReconError):
                readable |= dict(zip(part, read_rows(data, part, gather).astype("f"), strict=True))
        return readable

    def showing(candidates: Sinograms) -> Sinograms:
        if measurement:
            for sinogram in candidates.values():
                remove_air(sinogram, measurement.corrections.air)
        return {row: s for row, s in candidates.items() if contrast(s[:: len(s) // 200 + 1])}

    usual = sample_rows(data)
    telling = showing(sinograms or read(usual))
    if must_find and len(telling) < 3 and data.shape[0] > len(usual):
        with contextlib.suppress(SliceReconError):
            rows = rows_with_an_object(data, len(usual))
            telling |= showing(read(rows)) if rows else {}
    return telling


def _without_strong_stripes(
    sinograms: Sinograms, settings: ReadingSettings, journal: Journal
) -> Sinograms:
    """Stripes would pull the centre their way."""
    strength = np.median([stripe_strength(sinogram) for sinogram in sinograms.values()] or [0])
    if settings.rings:
        journal.record("Rings", "stripes are removed, from --rings")
    elif strength > _STRONG_STRIPES:
        journal.record(
            "Hint", f"stripes are {strength:.0f} times what noise makes; --rings removes them"
        )
    if strength <= _STRONG_STRIPES:
        return sinograms
    return {row: remove_stripes(sinogram) for row, sinogram in sinograms.items()}


def _doubt_span(geometry: Geometry, sinograms: Sinograms, journal: Journal) -> None:
    if span := likelier_span(sinograms.values(), geometry):
        journal.record(
            "Warning",
            f"the object moves as if the scan covered {span:.0f} degrees; check --angles",
        )


def _turning_rightly(geometry: Geometry, sinograms: Sinograms, journal: Journal) -> Geometry:
    if not turns_backwards(list(sinograms.values())[len(sinograms) // 2 :][:3], geometry):
        return geometry
    journal.record(
        "Warning",
        "opposite rays agree only if the stage turns in the other direction, so the angles' signs "
        "are changed",
    )
    return replace(geometry, angles_rad=[-angle for angle in geometry.angles_rad])


def _roll(settings: ReadingSettings, axis: Axis | None, journal: Journal) -> float:
    if isinstance(settings.roll, float):
        journal.record("Roll", f"{settings.roll:g} degrees, from --roll")
        return settings.roll
    if settings.roll is None or axis is None:
        return 0.0
    degrees = round(-math.degrees(math.atan(axis.slope)), 3) + 0.0
    how = "found from the data" if degrees else "since the data shows no clear tilt"
    journal.record("Roll", f"{degrees:g} degrees, {how}")
    return degrees


def _phase_length(
    found: Survey, geometry: Geometry, settings: ReadingSettings, journal: Journal
) -> float:
    """In bins."""
    if not settings.delta_beta:
        if settings.phase:
            journal.record("Phase", f"Paganin's filter, {settings.phase:g} bins long, from --phase")
        return settings.phase or 0.0
    energy = settings.energy or found.source.energy_kev
    distance = settings.distance or found.source.distance_mm
    needed = {"--energy (keV)": energy, "--distance (mm)": distance}
    needed["--pixel-size (mm)"] = found.facts.get("pixel_size")
    if not energy or not distance or not all(needed.values()):
        missing = " and ".join(name for name, value in needed.items() if not value)
        raise SliceReconError(f"--delta-beta needs {missing}, which the file does not state")
    unit, zoom = in_millimetres(found.facts.get("length_unit")), geometry.magnification
    if unit is None and settings.pixel_size is None:
        raise SliceReconError(
            "--delta-beta needs --pixel-size (mm), since the file's size has no unit"
        )
    size = geometry.bin_size / zoom * (unit or 1)
    length = phase.length_in_mm(settings.delta_beta, energy, distance / zoom) / size
    journal.record(
        "Phase",
        f"Paganin's filter, {length:.3g} bins long, for {energy:g} keV, {distance:g} mm and pixels "
        f"of {size:.3g} mm",
    )
    return length


def binned_facts(facts: Attributes, binning: int) -> Attributes:
    if binning == 1:
        return facts
    kept = {name: value for name, value in facts.items() if not name.startswith("affine")}
    sizes = [name for name in ("pixel_size", "voxel_size") if name in facts]
    return kept | {name: np.multiply(facts[name], binning).tolist() for name in sizes}
