"""What a file of named arrays says of its sizes, its beam and its geometry."""

from dataclasses import replace

import numpy as np

from .._scan_geometry import Cone, ScanGeometry
from .._units import in_millimetres
from .entries import Container, Entry, leaf
from .source import Source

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
        for ending in endings:
            for found in container.named(leaf(ending).__eq__, name):
                entry = container.entries[found]
                is_one = found.endswith(ending) and not entry.lengths
                value = float(entry.stack.read().item()) if is_one else 0
                if 0 < value < np.inf and _belongs(container, found, name):
                    return value, entry.text("units") or entry.text("unit")
        return None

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


def _belongs(container: Container, fact: str, name: str) -> bool:
    """Tell whether a figure belongs to the array `name`, and not to another detector or scan."""
    identity = container.entries[name].identity or name
    images = {n: e.identity or n for n, e in container.entries.items() if len(e.lengths) >= 3}
    groups = fact.split("/")[:-1]
    for group in {"/".join(groups[:1]), "/".join(groups)} - {""}:
        held = {found for other, found in images.items() if other.startswith(f"{group}/")}
        if held and identity not in held and not name.startswith(f"{group}/"):
            return False
    return True


def _add_cil_geometry(source: Source, container: Container, name: str) -> None:
    """Read the Core Imaging Library's axes, and its geometry in either of its two forms."""
    entry = container.entries[name]
    axes = [entry.text(f"dim{axis}") for axis in range(entry.stack.ndim)]
    source.axes = tuple(_CIL_AXES.get(axis, axis) for axis in axes)
    bin_size = float(entry.attrs.get("pixel_size_h", 0))
    source.geometry = ScanGeometry(bin_size=bin_size or None)
    if "cone" not in (entry.text("geometry"), entry.text("geom_type")):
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
