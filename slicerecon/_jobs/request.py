"""What a user asks for, checked, whether it came from the command line or from Python."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

from .._errors import SliceReconError
from .._formats.input_files import patterns_of_name
from .._geometry import FanGeometry, Geometry
from .._names import local_path
from .._settings import (
    DISC,
    FBP,
    METHODS,
    ClusterSettings,
    ReadingSettings,
    SimulationSettings,
    SolverSettings,
    VolumeSettings,
    WarningSettings,
    flag,
    refuse_unknown,
)
from .._store.comparisons import GRID
from .._store.places import accessing, as_place
from .._store.protection import check_output
from .._tasks.memory import parse_limit
from .._urls import is_url

_GROUPS = (
    SolverSettings,
    VolumeSettings,
    ClusterSettings,
    ReadingSettings,
    SimulationSettings,
    WarningSettings,
)
_FILES = ("flat", "dark", "angles", "plan")


@dataclass(frozen=True)
class Request:
    given: object
    place: str
    overwrite: bool
    solver: SolverSettings
    volume: VolumeSettings
    cluster: ClusterSettings
    reading: ReadingSettings
    simulation: SimulationSettings
    warning: WarningSettings
    # For a comparison: the values of `method`, `param` and `stop`.
    grid: dict[str, list[Any]] | None = None
    # Given whole, in Python. It sets the image's grid too.
    geometry: Geometry | None = None
    # `submit` stands for `compare` and `preview` too.
    command: str = "submit"

    @property
    def name(self) -> str:
        if isinstance(self.given, str | os.PathLike):
            return os.fspath(self.given)
        return f"a Python {type(self.given).__name__}"

    @property
    def named_files(self) -> list[str]:
        """Patterns of the input, and of the files that flags name."""
        names = (getattr(self.volume if name == "plan" else self.reading, name) for name in _FILES)
        files = (self.given, *names, _mask_file(self.solver.support))
        return [pattern for name in files for pattern in patterns_of_name(name)]

    @property
    def choices(self) -> list[SolverSettings]:
        if self.grid is None:
            return [self.solver]
        cells = product(*self.grid.values())
        return [replace(self.solver, **dict(zip(GRID, cell, strict=True))) for cell in cells]

    @property
    def baseline(self) -> SolverSettings:
        """The filtered back projection that every comparison includes."""
        shared = ("filter", "max_iter", "tau", "noise_level", "truncation", "tuning")
        return SolverSettings(method=FBP, **{name: getattr(self.solver, name) for name in shared})


def make_request(
    given: object,
    output: str | os.PathLike[str],
    overwrite: bool,
    options: Mapping[str, Any],
    command: str = "submit",
) -> Request:
    known = [name for group in _GROUPS for name in group._names()]
    compares = command == "compare"
    refuse_unknown(options, known, "compare" if compares else "reconstruct")
    geometry = options.get("geometry") if isinstance(options.get("geometry"), Geometry) else None
    if geometry is not None:
        options = _with_geometry(options, geometry)
    place = as_place(output)
    if command != "preview":
        with accessing(place, "write"):
            files = [*map(options.get, _FILES), _mask_file(options.get("support"))]
            check_output(place, given, files)
    grid = {name: _values(name, options.get(name)) for name in GRID} if compares else None
    single = {name: value for name, value in options.items() if name not in (grid or ())}
    groups: Any = [group._pick(single) for group in _GROUPS]
    request = Request(given, place, overwrite, *groups)
    request = replace(
        request,
        grid=grid,
        geometry=geometry,
        command="submit" if command in ("compare", "preview") else command,
    )
    if request.cluster.memory_limit is not None:
        parse_limit(request.cluster.memory_limit)
    # Making each cell's settings checks them.
    _ = request.choices
    if grid and request.volume.plan is not None:
        raise SliceReconError("--plan is for submit; compare tries every choice on every slice")
    solver = request.solver
    if solver.filter != "ramp" and not (grid or request.volume.plan or solver.method == FBP):
        raise SliceReconError(f"--filter is for --method fbp, but the method is {solver.method}")
    return request


def default_output(given: str | os.PathLike[str]) -> str:
    """`volume.zarr` gives `volume.recon.zarr`, beside it."""
    text = os.fspath(given).rstrip("/")
    if is_url(text):
        return f"{text.removesuffix('.zarr')}.recon.zarr"
    path = local_path(text).absolute()
    if not os.path.exists(path) and re.search(r"[*?\[]", text):
        path = path.parent
    path = path.resolve() if path.name in ("", "..") else path
    if not path.name:
        raise SliceReconError(f"{text or '/'} has no name to give a result; choose one with -o")
    ending = r"\.zarr$" if os.path.isdir(path) else r"(\.nii\.gz|\.[^.]*)$"
    return str(path.with_name(re.sub(ending, "", path.name, flags=re.IGNORECASE) + ".recon.zarr"))


def _mask_file(support: object) -> object:
    return None if isinstance(support, str) and support == DISC else support


def _with_geometry(options: Mapping[str, Any], geometry: Geometry) -> dict[str, Any]:
    implied = {"angles": geometry.angles_rad, "angle_units": "rad", "center": geometry.center}
    implied |= {"pixel_size": geometry.bin_size, "size": None}
    if isinstance(geometry, FanGeometry):
        implied |= {name: getattr(geometry, name) for name in ("source_origin", "source_detector")}
    if both := [name for name in implied if options.get(name) is not None]:
        raise SliceReconError(f"the geometry already settles {both[0]}; give only one of the two")
    return {
        **options,
        **implied,
        "geometry": "fan" if isinstance(geometry, FanGeometry) else "parallel",
    }


def _values(name: str, given: Any) -> list[Any]:
    if given is None:
        return list(METHODS) if name == "method" else ["auto"]
    listed = (
        given.split(",")
        if isinstance(given, str)
        else given
        if hasattr(given, "__iter__")
        else [given]
    )
    # FBP is in every comparison anyway.
    wanted = [value for value in listed if str(value).strip().lower() not in (FBP, "")]
    if not wanted:
        raise SliceReconError(f"{flag(name)} needs at least one value besides {FBP}")
    return list(
        dict.fromkeys(getattr(SolverSettings._pick({name: value}), name) for value in wanted)
    )
