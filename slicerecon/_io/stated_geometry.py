"""What a file of named arrays says of its sizes, its beam, its geometry and its stage."""

from dataclasses import replace

import numpy as np

from .._common.units import in_millimetres
from .._scan_geometry import Cone, ScanGeometry
from .entries import Container, Entry, as_text, leaf
from .source import Source, ViewShifts

# Endings of names. These sizes are at the sample.
_AT_THE_SAMPLE = (
    "pixelSizePost",
    "sample/x_pixel_size",
    "x_magnified_pixel_size",
    "objective/resolution",
    "actual_pixel_size_x",
)
_AT_THE_CAMERA = ("x_pixel_size", "pixel_size_x", "pixel_size")
_MAGNIFICATIONS = ("objective/magnification", "optics/magnification", "camera_objective")
_ENERGIES = ("incident_energy", "monochromator/energy", "beam/energy")
_DISTANCES = ("propagation_distance", "detector/distance", "camera_distance")
# In each unit of energy. An energy with no unit is taken to be in keV.
_KEV = {"ev": 1e-3, "kev": 1.0, "": 1.0}
# In bins. A part that is nearer than this to the central ray is on it, but for rounding.
_LEAST_OFFSET = 0.1
_CIL_AXES = {
    "vertical": "slice",
    "horizontal": "detector",
    "horizontal_x": "x",
    "horizontal_y": "y",
}


def add_geometry(source: Source, container: Container, name: str) -> None:
    """Give the source the pixel size, beam and geometry stated for the array `name`."""

    def scalar(*endings: str) -> tuple[float, str] | None:
        """Find the first positive number with such a name, and its unit."""
        found = (one for ending in endings for one in container.scalars(ending, name))
        return next((one for one in found if 0 < one[0] < np.inf), None)

    size = scalar(*_AT_THE_SAMPLE)
    if size is None and (size := scalar(*_AT_THE_CAMERA)):
        size = size[0] / (scalar(*_MAGNIFICATIONS) or (1,))[0], size[1]
    if size:
        source.geometry = ScanGeometry(bin_size=size[0], length_unit=size[1] or None)
    if (energy := scalar(*_ENERGIES)) and energy[1].lower() in _KEV:
        source.energy_kev = energy[0] * _KEV[energy[1].lower()]
    if (distance := scalar(*_DISTANCES)) and (unit := in_millimetres(distance[1])):
        source.distance_mm = distance[0] * unit
    origin, detector = scalar("distanceSourceOrigin"), scalar("distanceSourceDetector")
    if origin and detector:
        # The Helsinki data sets' structs: logged, centred, and in the unit that they name.
        units = [e.text("text") for n, e in container.entries.items() if leaf(n) == "distanceUnit"]
        bin_size = size[0] if size else 1.0
        source.geometry = ScanGeometry.fan(
            bin_size, origin[0], detector[0], next(iter(units), None)
        )
        source.signal, source.centred = "attenuation", True
    if container.entries[name].text("data_type") in ("AcquisitionData", "ImageData"):
        _add_cil_geometry(source, container, name)


def add_translations(source: Source, container: Container, name: str) -> None:
    """Give the source the shifts that NXtomo's translations of the sample imply.

    Its `x` is across the beam and `y` upwards. The ESRF's older files have `y` and `z` for those.
    """
    size, unit = source.geometry.bin_size, in_millimetres(source.geometry.length_unit)
    if not size or not unit or source.image_key is None or source.geometry.beam != "parallel":
        return
    is_view = source.image_key == 0

    def moves(axis: str) -> np.ndarray | None:
        """Return the views' moves in pixels. For flats the sample is moved away."""
        for found in container.named(f"{axis}_translation".__eq__, name):
            entry = container.entries[found]
            own = in_millimetres(entry.text("units") or entry.text("unit"))
            if own and "sample/" in found and entry.lengths == [len(is_view)] and is_view.any():
                values = source.arrays[found].read().astype(float).ravel()[is_view]
                if np.isfinite(values).all() and np.ptp(values):
                    return np.asarray((values - np.median(values)) * own / (size * unit))
        return None

    entry = container.groups.get(name.partition("/")[0], {})
    system, version = (
        as_text(entry.get(key, "")) for key in ("NeXus_Coordinate_System", "version")
    )
    if system.upper() == "ESRF" or (not system and version.startswith(("0.", "1."))):
        across, up = moves("y"), moves("z")
    else:
        # Where nothing says which way `z` points, it is up if `y` is still.
        rising = "y" if system else "yz"
        across, up = moves("x"), next((m for a in rising if (m := moves(a)) is not None), None)
    if across is not None or up is not None:
        still = np.zeros(is_view.sum())
        values = np.column_stack(
            [still if across is None else across, still if up is None else -up]
        )
        source.shifts = ViewShifts(values, f"the sample's translations in {container.name}")


def _add_cil_geometry(source: Source, container: Container, name: str) -> None:
    """Read the Core Imaging Library's axes, and its geometry in either of its two forms."""
    entry = container.entries[name]
    axes = [entry.text(f"dim{axis}") for axis in range(entry.stack.ndim)]
    source.axes = tuple(_CIL_AXES.get(axis, axis) for axis in axes)
    bin_size = float(entry.attrs.get("pixel_size_h", 0))
    source.geometry = ScanGeometry(bin_size=bin_size or None)
    corner = entry.text("panel_origin") if "vertical" in axes else ""
    if "cone" not in (entry.text("geometry"), entry.text("geom_type")):
        # Its angles run against ours, which mirrors a parallel beam's image once more.
        source.geometry = replace(source.geometry, mirror=1 if "top" in corner else None)
        return
    config = name.removesuffix("data/data") + "config"

    def vector(part: str, default: list[float]) -> np.ndarray:
        found: Entry | None = container.entries.get(f"{config}/{part}")
        return np.array(found.stack.read(0, slice(2)) if found else default, float)[:2]

    tube = vector("source/position", [0, -entry.attrs.get("dist_source_center", 0)])
    panel = vector("detector/position", [0, entry.attrs.get("dist_center_detector", 0)])
    axis, along = vector("rotation_axis/position", [0, 0]), vector("detector/direction_x", [1, 0])
    normal = np.array([-along[1], along[0]]) * (-1 if "right" in entry.text("panel_origin") else 1)
    origin, detector = ((point - tube) @ normal for point in (axis, panel))
    aspect = float(entry.attrs.get("pixel_size_v", 0)) / bin_size if bin_size else 0
    cone = Cone(aspect=aspect or 1.0) if "vertical" in axes else None
    distances = abs(float(origin)), abs(float(detector))
    source.geometry = ScanGeometry.fan(bin_size or 1.0, *distances, None, cone)
    if ("right" in corner) != ("bottom" in corner):
        source.geometry = replace(source.geometry, mirror=1)
    is_stage_off, is_panel_off = (
        abs((point - tube) @ along) / (bin_size or 1) > _LEAST_OFFSET for point in (axis, panel)
    )
    if is_stage_off != is_panel_off:
        source.geometry = replace(
            source.geometry, offset_part="stage" if is_stage_off else "detector"
        )
    if source.angles and detector > 0:
        # Its angles turn the object, and ours the source.
        source.angles = replace(source.angles, values=-source.angles.values)
