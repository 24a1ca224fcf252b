"""A reconstruction as it is planned: its input, grid, pair, algorithms, outputs and cluster."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cached_property

from .._calibrate.recipe import Recipe
from .._clusters.local import Device, LocalPlan, readers_for, share_of_memory
from .._common.listener import WARNING, Decision
from .._common.units import short_unit
from .._errors import SliceReconError
from .._functions import UserFunction
from .._geometry import Geometry, field_width
from .._projectors.backends import choose_projector
from .._projectors.cone.geometry import LANES
from .._projectors.joseph.cpu import WIDTHS
from .._settings import FBP, SolverSettings, select, select_region
from .._solvers.algorithm import Algorithm, resolve, unused_flags
from .._solvers.coupling import HALO, RUN
from .._solvers.support import Mask
from .._solvers.validation import check_views
from .._solvers.wiener import Wiener
from .._store import places
from .._store.comparisons import BASELINES
from .._tasks.cone_stages import stage_bytes
from .._tasks.equipment import gpu_block
from .._tasks.grids import Region, solving_grid, widened
from .._tasks.job import Job, Output
from .._tasks.memory import MemoryNeeds, check_host, parse_limit, plan_batches, usable_bytes
from .._tasks.plans import Plan, make_plan
from .._tasks.stages import reading_bytes
from .capacity import check_cone
from .masks import read_masks
from .request import Request
from .scan_input import ScanInput

# In pixel-views over all slices and solves: a few seconds of work, which threads begin at once.
_SMALL_JOB = 2e8
# Each solve has a cost in Python too, so more than these are no small job, however tiny.
_FEW_SOLVES = 64
# Below this many pixel-views a slice, time goes to Python, and threads only fight over its lock.
_SMALL_SLICE = 1e6
# In pixels. From about this resolution on, --across-slices is worth a hint. With --filter auto, on
# the rock and the head of the benchmark `volumes`, it took 3 to 7% off the error at 1.0 to 1.2
# pixels, 3 to 17% at 1.7, and 7 to 22% at 2.3.
_COARSE = 1.8
# Of the lines that name a solver, of which a large comparison would print a screenful.
_MOST_LINES = 10
_FINEST = "in all slices; finer detail is mostly noise, and is smoothed"
_UNFAIR = (
    "with both rules on auto, a run also starts from FBP and filters B; --start zero --back pixel "
    "compares the rules alone"
)
_ACROSS = (
    "noise limits the resolution, and neighbouring slices are alike; --across-slices uses them"
)


@dataclass(frozen=True)
class Reconstruction:
    """A request together with its opened input, from which all else of the job follows."""

    # Its projector is the pair that `auto` stands for.
    request: Request
    input: ScanInput
    # The grid solved on, and the shape of the images returned.
    geometry: Geometry
    shape: tuple[int, int]
    # One for each of the request's runs.
    plans: tuple[Plan, ...]
    # None where a running cluster does the work.
    device: Device | None

    @classmethod
    def of(cls, request: Request, scan_input: ScanInput, device: Device | None) -> "Reconstruction":
        """Choose the image's grid and the projector pair for this input."""
        recipe = scan_input.recipe
        geometry, given, size = recipe.geometry.of_slice, request.geometry, request.volume.size
        if request.volume.validate:
            check_views(geometry.views)
        plans = tuple(make_plan(request.volume.plan, c, recipe.count) for c in request.choices)
        if given and given.bins != geometry.bins:
            raise SliceReconError(
                f"the geometry has {given.bins} bins but the scan has {geometry.bins}; make the "
                f"geometry with bins={geometry.bins}"
            )
        geometry = replace(given, angles_rad=geometry.angles_rad) if given else geometry
        ends = (min(recipe.centers), max(recipe.centers))
        width = max(field_width(replace(geometry, center=center)) for center in ends)
        natural = recipe.object_shape or (width, width)
        shape = (size, size) if size else given.shape if given else recipe.truth_shape or natural
        geometry = replace(geometry, shape=solving_grid(natural, shape))
        projector = choose_projector(request.cluster.projector, geometry)
        request = replace(request, cluster=replace(request.cluster, projector=projector))
        return cls(
            request, replace(scan_input, projector=projector), geometry, shape, plans, device
        )

    @cached_property
    def recipe(self) -> Recipe:
        """The recipe of the slices that are solved. The input's covers their halo too."""
        recipe = self.input.recipe
        return (
            recipe.narrowed(select(self.request.volume.slices, recipe.count))
            if recipe.couplings
            else recipe
        )

    @property
    def region(self) -> Region:
        spans = select_region(self.request.volume.region, self.shape)
        return Region(self.shape, *spans, bool(self.recipe.geometry.mirror))

    @property
    def scan(self) -> str:
        """The scan store from which workers read, or the place of their scratch files."""
        store = self.input.store
        return places.as_place(store) if store else f"{self.request.place}/scan"

    @property
    def all_decisions(self) -> list[Decision]:
        """The recipe's decisions, and then those about solving."""
        return [*self.recipe.decisions, *self.decisions]

    @cached_property
    def decisions(self) -> list[Decision]:
        """The voxels, the methods and their resolution, and which flags have no effect."""
        found = [algorithm for output in self.outputs() for _, algorithm in output.algorithms]
        solvers = list(dict.fromkeys(algorithm.in_words for algorithm in found))
        lines = [Decision("Voxels", self._voxels)]
        lines += [Decision("Method", text) for text in solvers[:_MOST_LINES]]
        if len(solvers) > _MOST_LINES:
            lines.append(
                Decision("Method", f"{len(solvers) - _MOST_LINES} more, each in its store")
            )
        sizes = dict.fromkeys(filter(None, map(self.resolution, found)))
        lines += [Decision("Resolution", f"{size:.1f} pixels, {_FINEST}") for size in sizes]
        is_coarse = self.recipe.count >= RUN and max(sizes, default=0) > _COARSE
        if is_coarse and self.recipe.is_one_volume and not self.recipe.couplings:
            lines.append(Decision("Hint", _ACROSS))
        if len({(one.start, one.back) for one in self._by_rules_alone(found)}) > 1:
            lines.append(Decision("Hint", _UNFAIR))
        unused = unused_flags(self.request.solver) if len(found) == 1 else ""
        return lines + ([Decision(WARNING, unused)] if unused else [])

    @property
    def _voxels(self) -> str:
        """Word the voxels' size, and the unit of their values."""
        scan, width = self.recipe.geometry, self.geometry.pixel_size
        if scan.voxel_size and self.recipe.simulation:
            sizes = " x ".join(f"{size:.4g}" for size in scan.voxel_size[::-1])
            return f"{sizes} {scan.length_unit or 'units'}; values are in the input volume's unit"
        if scan.bin_size is None or self.recipe.simulation:
            return "of no stated size, so values are attenuation per pixel; --pixel-size gives one"
        unit = short_unit(scan.length_unit) or scan.length_unit
        flipped = "; x is flipped, since the detector is mirrored" if scan.mirror else ""
        if unit:
            return f"{width:.4g} {unit} wide; values are attenuation per {unit}{flipped}"
        return (
            f"{width:.4g} wide, in a unit that is not stated, and values are attenuation per that "
            f"unit; --pixel-size takes one, as in 0.65um{flipped}"
        )

    def _by_rules_alone(self, found: list[Algorithm]) -> list[Algorithm]:
        """Return the runs that a user would take to differ in their rules and nothing else."""
        varied = {name for name, values in (self.request.grid or {}).items() if len(values) > 1}
        is_of_rules = varied & {"param", "stop"} and not varied & {"start", "back"}
        return [algorithm for algorithm in found if algorithm.method != FBP and is_of_rules]

    @property
    def device_name(self) -> str:
        return self.device.name if self.device else self.request.cluster.device

    def outputs(self, place: str | None = None) -> list[Output]:
        """List the result stores under `place`, by default where the request wants them."""
        place = place or self.request.place
        outputs: list[Output] = []
        for run, plan in zip(self.request.runs, self.plans, strict=True):
            algorithms = tuple((one, self.algorithm(one, run.pair)) for one in plan.all_settings)
            store = f"{place}/{run.name}" if run.name else place
            outputs.append(Output(store, plan, not outputs, algorithms))
        return outputs

    def algorithm(self, settings: SolverSettings, pair: UserFunction | None = None) -> Algorithm:
        """Resolve the `auto` settings for this scan. A job does so nowhere else."""
        frames, recipe = self.input.found.frames, self.recipe
        has_counts = bool(frames.open_beam) or recipe.measurement.signal == "counts"
        is_pixelated, mask = bool(recipe.object_shape), self._masks.get(settings.support)
        is_even = settings.tuning == "volume" or (
            settings.tuning == "auto" and recipe.is_one_volume
        )
        # A plan's range with a noise level of its own has no share in the volume's.
        is_even &= settings.noise_level == self.request.solver.noise_level
        is_even &= "noise_level" not in self.request.axes
        fitting = (c for c in recipe.couplings if c.keeps_edges == (settings.prior != "tikhonov"))
        coupling = next(fitting, None) if settings.across_slices else None
        tuning = (coupling or recipe).tuning if is_even else None
        return resolve(
            settings,
            has_counts=has_counts,
            is_pixelated=is_pixelated,
            mask=mask,
            tuning=tuning,
            coupling=coupling,
            pair=None if settings.method == FBP else pair,
        )

    def resolution(self, algorithm: Algorithm) -> float | None:
        """Return the resolution in pixels, if all slices share one. A prior sharpens edges."""
        if not algorithm.tuning:
            return None
        noise = algorithm.tuning.as_noise(self.geometry.views, self.geometry.bins)
        return round(
            Wiener(self.geometry, noise, algorithm.tau, algorithm.is_pixelated).resolution, 2
        )

    @cached_property
    def _masks(self) -> dict[object, Mask]:
        return read_masks(self.plans, self.shape, self.region.is_mirrored)

    def for_workers(self, token: str | None) -> Job:
        """Return the part of this job that is sent with each task."""
        rows, limit = self.recipe.rows, self.request.cluster.memory_limit
        stored = self.input.recipe.rows
        first = 0 if self.input.store else stored.start
        return Job(
            place=self.request.place,
            token=token,
            scan=self.scan,
            raw=self.input.raw,
            reading_bytes=self._reading_bytes,
            scan_rows=range(rows.start - first, rows.stop - first),
            readable_rows=range(stored.start - first, stored.stop - first),
            halo=HALO * bool(self.recipe.couplings),
            input_rows=rows,
            geometry=self.geometry,
            region=self.region,
            has_truth=bool(self.recipe.truth_shape),
            device=self.device_name,
            projector=self.request.cluster.projector,
            memory_limit=None if limit is None else parse_limit(limit),
            validates=self.request.volume.validate,
            correction=self.request.python.correction,
        )

    @cached_property
    def groups(self) -> list[tuple[Output, ...]]:
        """The outputs in groups that share a solve, the slowest kinds first."""
        groups = defaultdict(list)
        for output in reversed(self.outputs()):
            settings, algorithm = output.algorithms[0]
            # A user's rule that fails must take no other run with it.
            if not algorithm.has_own_rules:
                settings = replace(settings, param="auto", stop="auto")
            groups[settings, algorithm.pair].append(output)
        order = sorted(
            groups, key=lambda key: (not key[0].method.endswith("gkb"), key[0].method == FBP)
        )
        return [tuple(groups[key]) for key in order]

    @property
    def needs(self) -> list[MemoryNeeds]:
        """What each distinct solve needs of a worker's memory."""
        shared = [[output.algorithms[0][1] for output in group] for group in self.groups]
        shared += [[found] for output in self.outputs() for _, found in output.algorithms[1:]]
        return list(map(self._needs_of, shared))

    @cached_property
    def _reading_bytes(self) -> int:
        given = self.input
        is_raw = not (given.store or given.stores_scan)
        if not is_raw:
            return 0
        # A GPU holds a cone's slabs itself.
        is_on_host = given.recipe.cone and self.device_name != "cuda"
        of_the_cone = stage_bytes(given.recipe) if is_on_host else 0
        return reading_bytes(given.found.frames, given.recipe, given.plan.block) + of_the_cone

    def _needs_of(self, choices: list[Algorithm]) -> MemoryNeeds:
        recipe, is_fourier = self.recipe, self.request.cluster.projector == "fourier"
        needs = MemoryNeeds(
            self.geometry,
            choices,
            bool(recipe.truth_shape),
            is_fourier,
            reading=self._reading_bytes,
        )
        if choices[0].truncation != "widened":
            return needs
        farthest = max(recipe.centers, key=lambda c: abs(c - (self.geometry.bins - 1) / 2))
        grid = widened(replace(self.geometry, center=farthest), self.shape).shape
        wide = replace(self.geometry, shape=grid)
        return replace(needs, geometry=wide if recipe.is_truncated else self.geometry, widened=wide)

    @property
    def room(self) -> float:
        """The bytes that a local worker's batch may take."""
        local = self.local_plan()
        assert local is not None
        return usable_bytes(local.memory)

    def block(self, workers: int, on_gpus: bool = False) -> int:
        """Return the number of slices in a task, such that every worker gets some."""
        shares = math.ceil(max(workers, 1) / max(len(self.groups) - len(BASELINES), 1))
        if self.recipe.cone and not self.input.stores_scan:
            # FDK's kernels make `LANES` slices at once.
            even = LANES * math.ceil(len(self.recipe.rows) / shares / LANES)
            return min(even, self.input.plan.block, len(self.recipe.rows))
        if on_gpus or self.device_name == "cuda":
            return gpu_block(len(self.recipe.rows), shares, math.prod(self.geometry.shape))
        return min(WIDTHS[-1], math.ceil(len(self.recipe.rows) / shares))

    def local_plan(self) -> LocalPlan | None:
        """Plan as many local workers as there are cores or GPUs, and memory for."""
        if self.device is None:
            return None
        settings, (device, why, units) = self.request.cluster, self.device
        if device == "cuda" and (settings.workers or 0) > units:
            raise SliceReconError(
                f"--workers is {settings.workers}, but {why}, one for each worker"
            )
        solves = len(self.recipe.rows) * len(self.groups) * max(self.request.company, 1)
        work = solves * math.prod(self.geometry.shape) * self.geometry.views
        is_sized = settings.workers or settings.memory_limit is not None
        threads = work < _SMALL_JOB and solves <= _FEW_SOLVES and not is_sized
        most = settings.workers or min(units, solves)
        if threads and device == "cpu" and work < _SMALL_SLICE * solves:
            most = 1
        for workers in range(most, 0, -1):
            local = LocalPlan(device, why, workers, share_of_memory(settings, workers), threads)
            try:
                check_cone(self.input.recipe, usable_bytes(local.memory))
                for need in self.needs:
                    if device == "cpu":
                        plan_batches(need, usable_bytes(local.memory), WIDTHS[-1])
                    else:
                        check_host(need, self.block(workers), usable_bytes(local.memory))
            except SliceReconError:
                if settings.workers or workers == 1:
                    raise
            else:
                break
        given, recipe = self.input, self.input.recipe
        # These stages keep many cores busy, and no GPU.
        is_for_cpus = not given.store and (given.plan.edges or recipe.to_simulate)
        if device == "cuda" and is_for_cpus and not given.is_small:
            local = replace(local, readers=readers_for(len(self.input.recipe.rows)))
        return local
