"""A scan's beam, parallel, fan or cone, from what its file states and from the flags."""

import math
from dataclasses import replace

import numpy as np

from .._common.listener import WARNING
from .._common.text import plural, spans_text
from .._common.units import in_millimetres, short_unit, split_length
from .._errors import SliceReconError
from .._scan_geometry import Cone, ScanGeometry
from .._settings import ReadingSettings, flag

_DISTANCES = ("source_origin", "source_detector")
# The settings that overrule a file's geometry, and those that give a simulation its beam.
GEOMETRY_SETTINGS = ("pixel_size", "geometry", "mirror", *_DISTANCES)
SIMULATED_BEAM_SETTINGS = ("geometry", *_DISTANCES, "middle_row")
# Halfway from one usual unit to the next, as a ratio. Binning and optics change a size by less.
_SAME_UNIT = math.sqrt(1000)


def _with_lengths(stated: ScanGeometry, settings: ReadingSettings) -> ScanGeometry:
    """Put the lengths that flags give among the file's, all in the unit of the pixel's size."""
    own = short_unit(stated.length_unit)
    size, unit = split_length(settings.pixel_size or stated.bin_size or 0.0)
    told = {name: split_length(v) for name in _DISTANCES if (v := getattr(settings, name))}
    named = [unit for _, unit in told.values() if unit]
    if not unit and size == stated.bin_size:
        unit = own
    elif not unit and own and stated.bin_size and not (settings.geometry or named):
        unit = _unit_of_a_bare_size(size, stated.bin_size, own)
    if named and not unit and not settings.pixel_size:
        raise SliceReconError("the distances have a unit, so give --pixel-size with its own too")
    unit = unit or next(iter(named), None)

    def converted(length: float | None, its_unit: str | None) -> float | None:
        old, new = in_millimetres(its_unit), in_millimetres(unit)
        return length * (old / new) if length and old and new else length

    lengths = {name: told.get(name, (getattr(stated, name), own)) for name in _DISTANCES}
    origin, detector = (converted(*length) for length in lengths.values())
    is_kept = unit == own and (own or size == stated.bin_size)
    return replace(
        stated,
        bin_size=size or None,
        source_origin=origin,
        source_detector=detector,
        length_unit=stated.length_unit if is_kept else unit,
    )


def _unit_of_a_bare_size(size: float, stated: float, own: str) -> str:
    """Return the file's unit or mm, whichever puts a pixel's size near the file's."""
    for unit, ratio in ((own, size / stated), ("mm", size / stated / (in_millimetres(own) or 1))):
        if 1 / _SAME_UNIT < ratio < _SAME_UNIT:
            return unit
    raise SliceReconError(
        f"--pixel-size {size:g} is far from the file's {stated:g} {own}; give its unit, as in "
        f"--pixel-size {size:g}{own}"
    )


def with_flags(stated: ScanGeometry, settings: ReadingSettings, rows: int) -> ScanGeometry:
    """Overrule with the flags the geometry that a file has `stated`. One row is no cone."""
    geometry = _with_lengths(stated, settings).with_attributes({"geometry": settings.geometry})
    if geometry.bin_size != stated.bin_size:
        geometry = replace(geometry, voxel_size=None, affine=None, affine_code=None)
    if settings.mirror is not None:
        geometry = replace(geometry, mirror=1 if settings.mirror else None)
    distances = [name for name in _DISTANCES if getattr(settings, name)]
    if distances and settings.geometry == "parallel":
        raise SliceReconError(
            f"{flag(distances[0])} is for a fan beam, but --geometry is parallel; leave one of "
            "them out"
        )
    if settings.middle_row is not None and geometry.beam != "cone":
        raise SliceReconError("--middle-row is for a cone beam; give --geometry cone too")
    if geometry.beam == "cone" and stated.from_cone:
        raise SliceReconError(
            "this scan's cone was turned into a fan for each slice when it was stored; leave out "
            "--geometry cone"
        )
    if not distances and geometry.beam not in ("fan", "cone"):
        size, origin, detector = geometry.bin_size, stated.source_origin, stated.source_detector
        if stated.beam != "parallel" and size and origin and detector and not settings.pixel_size:
            size *= origin / detector
        return replace(geometry, bin_size=size, source_origin=None, source_detector=None, cone=None)
    beam = "cone" if geometry.beam == "cone" else "fan"
    if missing := [flag(name) for name in _DISTANCES if getattr(geometry, name) is None]:
        raise SliceReconError(
            f"a {beam} beam needs {' and '.join(missing)}, in the unit of --pixel-size"
        )
    geometry = replace(geometry, beam="fan", bin_size=geometry.bin_size or 1.0)
    if beam == "fan" or rows <= settings.bin:
        return geometry
    cone = geometry.cone or Cone()
    cone = cone if settings.middle_row is None else replace(cone, middle_row=settings.middle_row)
    geometry = replace(geometry, beam="cone", cone=cone)
    if cone.aspect == 1:
        return geometry
    pixel = replace(geometry, angles_rad=(0.0,), bins=1).of_slice.pixel_size
    return replace(geometry, voxel_size=(cone.aspect * pixel, pixel, pixel))


def cone_as_fans_note(
    geometry: ScanGeometry, rows: int, settings: ReadingSettings
) -> tuple[str, str]:
    """Word the warning or hint for a cone that is solved as fans. It is empty if that is sound."""
    assert geometry.bin_size and geometry.source_detector
    cone, binning = geometry.cone or Cone(), settings.bin
    middle = (rows - 1) / 2 if cone.middle_row is None else cone.middle_row
    slope = geometry.bin_size / geometry.source_detector
    degrees = math.degrees(
        sum(math.atan(slope * cone.aspect * h) for h in (middle, rows - 1 - middle))
    )
    # A row's rays leave their slice by its slope times the distance from the axis.
    is_sound = np.abs(np.arange(rows) - middle) * slope * geometry.bins / 2 <= binning
    if rows <= binning or is_sound.all():
        return WARNING, ""
    sound = np.unique(np.flatnonzero(is_sound) // binning).tolist()
    named = f"{plural('slice', len(sound))} {spans_text(sound)}"
    where = f"only for {named}" if sound else "for no slice"
    return WARNING if geometry.cone or settings.geometry else "Hint", (
        f"these rows span a cone of {degrees:.2g} degrees, and each is solved as a fan beam. That "
        f"is sound, to a pixel, {where}; --geometry cone solves them as a cone"
    )


def with_simulated_beam(plain: ScanGeometry, reading: ReadingSettings, rows: int) -> ScanGeometry:
    """Give a scan to simulate its fan or cone. Distances are in the volume's pixels."""
    beam = with_flags(ScanGeometry(), reading, rows)
    if beam.source_origin is None or beam.source_detector is None:
        return plain
    height, _, width = plain.voxel_size or (1, 1, 1)
    geometry = replace(
        plain.with_angles(2 * np.array(plain.angles_rad)),
        beam=beam.beam,
        bin_size=beam.source_detector / beam.source_origin,
        source_origin=beam.source_origin,
        source_detector=beam.source_detector,
        cone=beam.cone and replace(beam.cone, aspect=height / width),
    )
    # Making a slice's geometry checks the lengths.
    _ = geometry.of_slice
    return geometry
