"""What a result records of its making, and whether a job is the same one again."""

import json
import os
from dataclasses import asdict, replace
from functools import cache
from importlib.metadata import version

import numpy as np

from .._calibrate.fingerprints import digest
from .._calibrate.recipe import scan_attributes
from .._common.listener import WARNING
from .._common.text import Attributes
from .._errors import SliceReconError
from .._functions import UserFunction
from .._io.versions import check_format, upgraded_attributes
from .._preprocess.stripes import StripeRemoval
from .._settings import FBP, PROJECTORS, Group, SolverSettings, flag, select
from .._store.comparisons import USED
from .._store.destination import how_to_start_afresh
from .._store.places import shown
from .._tasks.job import Output
from .._version import __version__
from .config import command_line, is_plain
from .masks import masks_fingerprint
from .own_parts import functions_text
from .reconstruction import Reconstruction
from .request import Request
from .scan_input import ScanInput
from .scan_keeping import KEEP

# These attributes may change from run to run.
_FREE = (
    "input",
    "input_files",
    "command",
    "decisions",
    "warnings",
    "algorithm",
    *USED,
    "resolution",
    KEEP,
    "versions",
    "slicerecon_version",
    "slicerecon_format",
    "ome",
)
# The input's fingerprint covers what these settings change.
_FILES = ("angles", "flat", "dark", "endpoint", "angle_units")
# These follow from other settings, and are named only if none of those differs.
_CONSEQUENCES = (
    "image_shape",
    "whole_image_shape",
    "image_pixel_size",
    "voxel_size",
    "length_unit",
)
# The attributes that hold the hashes of the masks, and of a user's own functions.
MASKS, FUNCTIONS = "support_fingerprint", "functions"
_SWITCHES = ("nonnegative", "rings", "validate", "across_slices", "mirror")
_LIBRARIES = ("numpy", "scipy", "numba", "dask", "zarr", "xarray")


def with_stored_defaults(request: Request, stored: Attributes) -> Request:
    """Give the settings that a request leaves on `auto` the values that the stored job had."""
    cluster, solver = request.cluster, request.solver
    if cluster.projector == "auto" and stored.get("projector") in PROJECTORS:
        cluster = replace(cluster, projector=stored["projector"])
    if solver.back == "auto" and "back" in stored and not request.grid and "weights" not in stored:
        # The first release had no `auto` for it.
        solver = replace(solver, back=stored["back"])
    # The slices of one volume have one handedness, whatever a reader has learnt since.
    reading = request.reading
    if reading.mirror is None and "mirror" not in stored:
        reading = replace(reading, mirror=False)
    return replace(request, cluster=cluster, solver=solver, reading=reading)


def input_attributes(request: Request, given: ScanInput) -> Attributes:
    """Return what a store records of its input: flat, with no None or boolean, for netCDF."""
    reading = {n: v for n, v in request.reading._changed().items() if is_plain(v)}
    # The geometry records it.
    reading.pop("mirror", None)
    # Turning off what the scan does not need changes nothing.
    steps = {type(step) for step in given.recipe.measurement.steps}
    if reading.get("rings") is False and StripeRemoval not in steps:
        del reading["rings"]
    if isinstance(request.reading.center, tuple):
        reading["center"] = f"a list with the hash {digest(np.array(request.reading.center))[:8]}"
    identity = {"input": request.name, "input_fingerprint": given.fingerprint}
    files = {"input_files": list(given.files) or None}
    rows, found = select(request.volume.slices, given.recipe.count), given.found
    scan = scan_attributes(found.geometry.binned(request.reading.bin), found.simulation)
    return _flattened(reading | scan | {"slices": f"{rows.start}:{rows.stop}"} | identity | files)


def job_attributes(job: Reconstruction) -> Attributes:
    """Return what all of a job's result stores record."""
    request, geometry, decisions = job.request, job.geometry, job.all_decisions
    spacing = [geometry.bin_size / geometry.magnification, geometry.pixel_size, geometry.pixel_size]
    return _flattened(
        {"voxel_size": spacing}
        | input_attributes(request, job.input)
        | {
            KEEP: job.input.keeps_scan,
            "size": request.volume.size,
            "region": request.volume.region,
            "validate": request.volume.validate or None,
            "projector": request.cluster.projector,
            "correction": request.python.correction,
            "views": geometry.views,
            "bins": geometry.bins,
            "image_shape": list(job.region.shape),
            "whole_image_shape": list(job.shape) if request.volume.region else None,
            "image_pixel_size": geometry.pixel_size,
            "decisions": "\n".join(map(str, decisions)),
            "warnings": [text for topic, text in decisions if topic == WARNING],
            "command": command_line(request),
            "slicerecon_version": __version__,
            "versions": _versions(),
        }
    )


@cache
def _versions() -> str:
    return ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)


def output_attributes(job: Reconstruction, output: Output) -> Attributes:
    """Return what one result store records: the job's attributes and its solver settings."""
    plan, settings = output.plan, asdict(output.plan.default)
    if plan.default.method == FBP and not plan.ranges:
        used = ["method", "filter", "truncation", "across_slices"]
        if plan.default.filter == "auto":
            used += ["tau", "noise_level", "tuning"]
        settings = {name: settings[name] for name in used}
    settings["algorithm"] = "; ".join(dict.fromkeys(str(found) for _, found in output.algorithms))
    settings["across_slices"] = settings["across_slices"] or None
    settings["plan"] = json.dumps(plan.as_json(), default=str) if plan.ranges else None
    first = output.algorithms[0][1]
    settings["resolution"] = job.resolution(first)
    if first.method != FBP:
        settings |= dict(zip(USED, (first.start, first.back_used), strict=True))
    settings |= {"projector": first.pair} if first.pair else {}
    settings[FUNCTIONS] = functions_text(job, output)
    settings[MASKS] = masks_fingerprint(output)
    return job_attributes(job) | _flattened(settings)


def refuse_differences(place: str, stored: Attributes, wanted: Attributes) -> None:
    """Raise, naming each difference, unless a store's attributes are those of this job."""
    check_format(stored, shown(place))
    if "simulation" in stored and "simulation" not in wanted:
        raise other_job(place, f"it took {stored.get('input')} for an image volume, not a scan")
    # A store that does not name a setting has left it at its default.
    defaults = _flattened(asdict(SolverSettings()))
    stored, wanted = defaults | _unfolded(upgraded_attributes(stored)), defaults | _unfolded(wanted)
    # Any other attribute is a user's own.
    settings = {name for group in Group.__subclasses__() for name in group._names()}
    names = [
        n
        for n in {**wanted, **{name: None for name in stored if name in settings}}
        if n not in (*_FREE, *_FILES, MASKS, FUNCTIONS) and stored.get(n) != wanted.get(n)
    ]
    causes = [name for name in names if name not in (*_CONSEQUENCES, "input_fingerprint")]
    differences = [
        f"{name if name in ('bins', *_CONSEQUENCES) else flag(name)} was "
        f"{_worded(name, stored)} and is now {_worded(name, wanted)}"
        for name in causes or names
        if name != "input_fingerprint"
    ]
    if "input_fingerprint" in names:
        differences.insert(0, f"its input, {stored.get('input')}, held other data or angles")
    if not differences and stored.get(MASKS) != wanted.get(MASKS):
        differences.append("the mask that --support names held other pixels")
    if not differences and stored.get(FUNCTIONS) != wanted.get(FUNCTIONS):
        before, now = (set(side.get(FUNCTIONS, "").split("; ")) for side in (stored, wanted))
        setting, _, name = max(now ^ before).rpartition(" ")[0].partition(" ")
        differences.append(f"the {setting} function {name} had other code, or used other values")
    if differences:
        raise other_job(place, "; ".join(differences), "input_fingerprint" in names)


class OtherInputError(SliceReconError):
    """An output comes from other data than its input has now."""


def other_job(place: str, difference: str, is_of_the_input: bool = False) -> SliceReconError:
    """Make the error for an output that comes from another job."""
    return (OtherInputError if is_of_the_input else SliceReconError)(
        f"{shown(place)} exists and comes from another job: {difference}. Repeat that job to "
        f"resume it, choose another output with -o, or {how_to_start_afresh(place)}"
    )


def _worded(name: str, attributes: Attributes) -> str:
    if name == "rings" and name not in attributes:
        return "not given"
    if name in _SWITCHES:
        return "on" if attributes.get(name) else "off"
    return str(attributes.get(name, "not given"))


def _unfolded(attributes: Attributes) -> Attributes:
    """Replace the JSON of a simulation by its settings, so that each is compared by itself."""
    values = dict(attributes)
    simulation: Attributes = json.loads(values.pop("simulation", "{}"))
    return values | simulation


def _flattened(values: Attributes) -> Attributes:
    """Drop each None, and turn booleans, functions and paths into what netCDF can hold."""

    def plain(value: object) -> object:
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if isinstance(value, UserFunction):
            return str(value)
        return int(value) if isinstance(value, bool) else value

    return {name: plain(value) for name, value in values.items() if value is not None}
