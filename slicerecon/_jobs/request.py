"""What a user asks for, checked, whether it came from the command line or from Python."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from .._common.names import is_url, local_path
from .._errors import SliceReconError
from .._functions import UserFunction
from .._geometry import FanGeometry, Geometry
from .._io.input_files import patterns_of_name
from .._settings import (
    DISC,
    FBP,
    ClusterSettings,
    PythonSettings,
    ReadingSettings,
    SimulationSettings,
    SolverSettings,
    VolumeSettings,
    WarningSettings,
    as_pair,
    refuse_unknown,
)
from .._store.comparisons import BASELINES, FBP_AUTO, cells, member_name, relevant
from .._store.places import accessing, as_place
from .._store.protection import check_output
from .._tasks.memory import parse_limit
from .grid import make_grid

_FEW_SCANS = 8
GROUPS = (
    SolverSettings,
    VolumeSettings,
    ClusterSettings,
    ReadingSettings,
    SimulationSettings,
    WarningSettings,
    PythonSettings,
)
# A baseline takes these where the comparison has one value of them.
_OF_BASELINES = ("filter", "max_iter", "tau", "noise_level", "truncation", "tuning")
# The settings that may name a file.
FILE_SETTINGS = ("flat", "dark", "angles", "shifts", "plan")


class PlannedRun(NamedTuple):
    """One result that a request asks for: the only one, or a member of a comparison."""

    # The name of its store, within a comparison's folder.
    name: str
    settings: SolverSettings
    pair: UserFunction | None


@dataclass(frozen=True)
class Request:
    """A command's input, output and checked settings, before anything has been read."""

    given: object
    place: str
    overwrite: bool
    solver: SolverSettings
    volume: VolumeSettings
    cluster: ClusterSettings
    reading: ReadingSettings
    simulation: SimulationSettings
    warning: WarningSettings
    python: PythonSettings
    # For a comparison: the values of each setting that it varies.
    grid: dict[str, list[Any]] | None = None
    # Given whole, in Python. It sets the image's grid too.
    geometry: Geometry | None = None
    # `import`, `simulate`, or `submit`, which stands for `compare` and `preview` too.
    command: str = "submit"
    # Makes a user's own pair, which then serves all but filtered back projection.
    pair: UserFunction | None = None
    # How many scans share its job's cluster, where they go to a folder. 0 is a scan by itself.
    company: int = 0
    # Whether it is only to be previewed, and so goes on where a job would stop.
    is_a_look: bool = False

    @property
    def is_among_many(self) -> bool:
        """Whether worker processes pay off for its job, however small each scan is."""
        return self.company > _FEW_SCANS

    @property
    def name(self) -> str:
        if isinstance(self.given, str | os.PathLike):
            return os.fspath(self.given)
        return f"a Python {type(self.given).__name__}"

    @property
    def solves(self) -> bool:
        """Whether slices are to be reconstructed, and not only imported or simulated."""
        return self.command == "submit"

    @property
    def named_files(self) -> list[str]:
        """The patterns of the input, and of the files that flags name."""
        names = (
            getattr(self.volume if name == "plan" else self.reading, name) for name in FILE_SETTINGS
        )
        files = (self.given, *names, *(_mask_file(choice.support) for choice in self.choices))
        return [pattern for name in files for pattern in patterns_of_name(name)]

    @cached_property
    def runs(self) -> list[PlannedRun]:
        """The run of a single result, or those of a comparison with its baselines first."""
        if self.grid is None:
            return [PlannedRun("", self.solver, self.pair)]
        named = {member_name(cell): relevant(cell) for cell in cells(self.axes)}
        runs = [self._run(name, cell) for name, cell in named.items()]
        return sorted(runs, key=lambda run: run.settings.method != FBP)

    @property
    def axes(self) -> dict[str, list[Any]]:
        """A comparison's grid, with the baselines among its methods."""
        return self.grid | {"method": [*self.grid["method"], *BASELINES]} if self.grid else {}

    @property
    def choices(self) -> list[SolverSettings]:
        return [run.settings for run in self.runs]

    def _run(self, name: str, cell: dict[str, Any]) -> PlannedRun:
        if cell["method"] in BASELINES:
            shared = {setting: getattr(self.solver, setting) for setting in _OF_BASELINES}
            fitted = {"filter": "auto", "across_slices": self.solver.across_slices}
            own = fitted if cell["method"] == FBP_AUTO else cell
            return PlannedRun(name, SolverSettings._pick(shared | own | {"method": FBP}), None)
        pair = cell.pop("projector", self.pair)
        return PlannedRun(
            name, replace(self.solver, **cell), None if isinstance(pair, str) else pair
        )


def make_request(
    given: object,
    output: str | os.PathLike[str],
    overwrite: bool,
    options: Mapping[str, Any],
    command: str = "submit",
) -> Request:
    """Check a command's options and its output's place, and sort the options into settings."""
    known = [name for group in GROUPS for name in group._names()]
    compares = command == "compare"
    refuse_unknown(options, known, "compare" if compares else "reconstruct")
    geometry = options.get("geometry") if isinstance(options.get("geometry"), Geometry) else None
    if geometry is not None:
        options = _with_geometry(options, geometry)
    place, grid = as_place(output), make_grid(options) if compares else None
    if command != "preview":
        with accessing(place, "write"):
            masks = (grid or {}).get("support", [options.get("support")])
            files = [*map(options.get, FILE_SETTINGS), *map(_mask_file, masks)]
            check_output(place, given, files)
    single = {name: value for name, value in options.items() if name not in (grid or ())}
    pairs = (grid or {}).get("projector") or [as_pair(options.get("projector") or "auto")]
    single["projector"] = next((name for name in pairs if isinstance(name, str)), "auto")
    pair = None if "projector" in (grid or ()) or isinstance(pairs[0], str) else pairs[0]
    groups: Any = [group._pick(single) for group in GROUPS]
    request = replace(
        Request(given, place, overwrite, *groups),
        grid=grid,
        geometry=geometry,
        pair=pair,
        command="submit" if command in ("compare", "preview") else command,
        is_a_look=command == "preview",
    )
    _check(request)
    return request


def _check(request: Request) -> None:
    """Refuse settings that are bad only in one cell of a comparison, or only together."""
    grid, solver, pair = request.grid, request.solver, request.pair
    if request.cluster.memory_limit is not None:
        parse_limit(request.cluster.memory_limit)
    # Making each cell's settings checks them.
    _ = request.choices
    if grid and request.volume.plan is not None:
        raise SliceReconError("--plan is for submit; compare tries every choice on every slice")
    if grid and request.volume.split:
        raise SliceReconError("--split is for submit, not for compare")
    if pair and solver.method == FBP:
        raise SliceReconError(f"--method fbp has its own back projector, and no use for {pair}")
    if solver.filter != "ramp" and not (grid or request.volume.plan or solver.method == FBP):
        raise SliceReconError(f"--filter is for --method fbp, but the method is {solver.method}")


def default_output(given: str | os.PathLike[str]) -> str:
    """Name the result beside its input: `volume.zarr` gives `volume.recon.zarr`."""
    text = os.fspath(given).rstrip("/")
    if is_url(text):
        return f"{text.removesuffix('.zarr')}.recon.zarr"
    path = local_path(text or "/").absolute()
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
