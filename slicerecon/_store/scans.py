"""The scan store, and the plan and marks by which an unfinished one resumes."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from typing import NamedTuple

import numpy as np

from .._calibrate.axes import SCAN, arranged, scan_axes
from .._calibrate.recipe import Recipe, scan_attributes
from .._common.text import Attributes, counted, frozen
from .._io.formats import zarr_store
from .._io.stack import Region, Stack, reading
from .._io.versions import FORMAT
from .._preprocess.correction import Repairs
from .._projectors.pair import Vector
from .._version import __version__
from . import arrays, fencing, metadata
from .chunks import Chunks
from .pieces import read_piece, write_piece
from .places import children, read_attributes, write_attributes

# What a slice may have besides its sinogram, in the order of `ScanReader`'s fields.
_EXTRAS = ("truth", "noise_norm", "open_beam", "fdk", "coverage")
# The arrays that ingest fills: those with a chunk for each slice, and for each block of slices.
BY_SLICE = ("sinogram", "truth", "fdk")
BY_BLOCK = tuple(name for name in _EXTRAS if name not in BY_SLICE)
ARRAYS = (*BY_SLICE, *BY_BLOCK, "slice", "angle", "center", "shift_across", "shift_along")
# The noun that counts each kind of repair, and the words that follow any count.
_REPAIRS = {
    "dead": ("value", "(dead, NaN or below the dark)"),
    "stuck": ("value", "of stuck pixels"),
    "zingers": ("zinger", ""),
    "blank": ("pixel", "(NaN or infinite) became 0"),
}


class Record(NamedTuple):
    """One slice of a scan."""

    # On the host, or on the device that solves for it.
    sinogram: Vector
    noise_norm: float = np.nan
    truth: np.ndarray | None = None
    # The counts in each bin with no object in the beam, where they are known.
    open_beam: np.ndarray | None = None
    # The sinogram, filtered along the axis with its neighbours. It is never stored.
    coupled: Vector = None
    # For a cone: FDK's image per pixel, and the share of the field's radius that all views see.
    fdk: Vector = None
    coverage: float = np.nan
    # Of the values that were read for it.
    checksum: int = 0


# Makes the records of slices that have been fetched, and counts what it fills in.
Pending = Callable[[Repairs], Iterator[Record]]


@dataclass(frozen=True)
class IngestPlan:
    """How an input is read: in what blocks, and after which passes through scratch files."""

    slices: int
    # How many slices are read at once.
    block: int
    # A file that is not stored by slice is first read in these parts of this axis.
    axis: int = 0
    edges: tuple[int, ...] = ()
    # Where corrections of frames reach far, these rows are first corrected in blocks, and then
    # these views.
    row_edges: tuple[int, ...] = ()
    view_edges: tuple[int, ...] = ()
    # Whether the sinograms are stored. Otherwise each is solved as it is read.
    stores: bool = True
    # Earlier releases corrected the frames of parts, whose scratch files are of no use now.
    has_frames: bool = False

    @property
    def blocks(self) -> list[range]:
        return in_blocks(range(self.slices), self.block) if self.stores else []

    @property
    def passes(self) -> dict[str, list[range]]:
        """The spans of the stages of each pass through scratch files, in turn."""
        kinds = {"part": self.edges, "rows": self.row_edges, "views": self.view_edges}
        return {kind: list(map(range, edges, edges[1:])) for kind, edges in kinds.items() if edges}


class Ingested(NamedTuple):
    """What an unfinished scan has so far."""

    plan: IngestPlan
    blocks: list[range]
    # The names of all its scratch files.
    pieces: frozenset[str] = frozenset()

    @property
    def slices(self) -> int:
        return sum(map(len, self.blocks))

    def has(self, kind: str, span: range) -> bool:
        return f"{kind}-{span.start}" in self.pieces


def in_blocks(span: range, size: int) -> list[range]:
    """Divide a range into blocks of `size`, of which the last may be shorter."""
    return [span[first : first + size] for first in range(0, len(span), size)]


def cone_slabs(recipe: Recipe, thickness: int, makes_fans: bool) -> dict[str, list[range]]:
    """List the spans of a cone's stages: detector rows to `filter`, and slices of the `volume`."""
    conversion = recipe.conversion()
    slabs = {"filter": in_blocks(conversion.rows_for(recipe.rows), thickness)}
    if makes_fans:
        slabs["volume"] = in_blocks(conversion.slices_for(recipe.rows), thickness)
    return slabs


def passes_of(recipe: Recipe, plan: IngestPlan) -> dict[str, list[range]]:
    """List the spans of all the stages that come before any slice is stored or solved."""
    return plan.passes | (cone_slabs(recipe, plan.block, plan.stores) if recipe.cone else {})


def write_recipe(place: str, recipe: Recipe) -> None:
    write_attributes(f"{place}/recipe", recipe.as_json())


def read_recipe(place: str) -> Recipe | None:
    """Read a store's recipe, or return None for a store from before recipes were kept."""
    stored = read_attributes(f"{place}/recipe")
    return Recipe.from_json(stored) if stored else None


def create_scan(
    place: str, recipe: Recipe, plan: IngestPlan, extras: list[str], about: Attributes
) -> None:
    """Create an empty scan store, or only the place for its scratch files.

    `about` has the `identity` that tells a later command to be the same one, and `checksums`.
    """
    write_attributes(place, {"slicerecon_format": FORMAT, "unfinished": 1})
    if plan.stores:
        _create_arrays(place, recipe, plan, extras)
    write_recipe(place, recipe)
    write_attributes(f"{place}/ingest", {"cuts": asdict(plan)} | about)
    metadata.keep_spare(place, ARRAYS)


def _create_arrays(place: str, recipe: Recipe, plan: IngestPlan, extras: list[str]) -> None:
    count = len(recipe.labels)
    sizes = {
        "slice": count,
        "angle": len(recipe.geometry.angles_rad),
        "detector": recipe.geometry.bins,
    }
    arrays.create(place, "sinogram", sizes, np.float32, 1, long_name="line integral")
    if recipe.truth_shape:
        sizes = dict(zip(("slice", "y", "x"), (count, *recipe.truth_shape), strict=True))
        arrays.create(place, "truth", sizes, np.float32, 1)
    if "noise_norm" in extras:
        arrays.create(place, "noise_norm", {"slice": count}, float, plan.block)
    if "open_beam" in extras:
        sizes = {"slice": count, "detector": recipe.geometry.bins}
        arrays.create(place, "open_beam", sizes, np.float32, plan.block)
    if recipe.cone:
        arrays.create(place, "coverage", {"slice": count}, float, plan.block)
    if recipe.cone and recipe.cone.keeps_fdk:
        shape = (count, *recipe.conversion().cone.fan.shape)
        arrays.create(place, "fdk", dict(zip(("slice", "y", "x"), shape, strict=True)), "f4", 1)
    if shifts := recipe.measurement.shifts:
        arrays.store(place, "shift_across", "angle", np.array(shifts.across, float), units="bins")
        arrays.store(place, "shift_along", "angle", np.array(shifts.along, float), units="rows")
    arrays.store(place, "slice", "slice", recipe.labels)
    arrays.store(place, "angle", "angle", recipe.geometry.angles_rad, units="rad")
    arrays.store(place, "center", "slice", recipe.centers)


def is_finished(place: str) -> bool:
    return not (read_attributes(place) or {"unfinished": 1}).get("unfinished")


def read_identity(place: str) -> Attributes | None:
    return _read_ingest_attributes(place).get("identity")


def _read_ingest_attributes(place: str) -> Attributes:
    return read_attributes(f"{place}/ingest") or read_attributes(f"{place}/recipe/input") or {}


def read_plan(place: str) -> IngestPlan | None:
    plan = _read_ingest_attributes(place).get("cuts")
    return IngestPlan(**frozen(plan)) if plan else None


def read_ingested(place: str) -> Ingested | None:
    """Read how far an ingest has come, or return None if none is under way."""
    plan, names = read_plan(place), set(children(f"{place}/ingest"))
    if plan is None or is_finished(place):
        return None
    blocks = [block for block in plan.blocks if f"stored-{block.start}" in names]
    return Ingested(plan, blocks, frozenset(names))


def scratch(place: str, kind: str, span: range) -> str:
    """Name the scratch file of a stage, or a mark."""
    return f"{place}/ingest/{kind}-{span.start}"


def mark(place: str, kind: str, span: range, repairs: Repairs) -> None:
    """Mark a block of slices as `stored`, or one of rows as `repaired`, with its counts."""
    counts = np.array([[repairs[kind] for kind in _REPAIRS]])
    write_piece(scratch(place, kind, span), counts, np.dtype("<i8"))


def repairs_text(repairs: Repairs) -> str:
    """Word what was filled in."""
    found = ((repairs[kind], noun, why) for kind, (noun, why) in _REPAIRS.items())
    return "; ".join(f"{counted(count, noun)} {why}".strip() for count, noun, why in found if count)


def checksum_place(place: str, stage: str) -> str:
    return f"{place}/ingest/read-{stage}"


def note_checksum(place: str, stage: str, checksum: int) -> None:
    """Record what a stage of ingest read from the input, so that a change to it can be found."""
    write_piece(checksum_place(place, stage), np.array([[checksum]]), np.dtype("<u4"))


def read_checksums(place: str) -> dict[str, int]:
    """Read the input's checksums by stage. A release that kept none has left none."""
    found = dict(_read_ingest_attributes(place).get("checksums", {}))
    for name in () if is_finished(place) else children(f"{place}/ingest"):
        if name.startswith("read-"):
            values = read_piece(f"{place}/ingest/{name}", range(1), (1,), np.dtype("<u4"))
            found[name.removeprefix("read-")] = int(values[0, 0])
    return found


def finish_scan(place: str, recipe: Recipe, plan: IngestPlan) -> None:
    """Write the scan's attributes and remove its scratch files, once every block is stored."""
    if not is_finished(place):
        total: Repairs = Counter()
        for kind, spans in (("stored", plan.blocks), ("repaired", plan.passes.get("rows", []))):
            for piece in (scratch(place, kind, span) for span in spans):
                (counts,) = read_piece(piece, range(1), (len(_REPAIRS),), np.dtype("<i8")).tolist()
                total.update(dict(zip(_REPAIRS, counts, strict=True)))
        about: Attributes = {
            "decisions": "\n".join(map(str, recipe.decisions)),
            "repairs": repairs_text(total),
        }
        versions = {"slicerecon_format": FORMAT, "slicerecon_version": __version__}
        about["warnings"] = recipe.warnings
        if recipe.object_shape:
            about["simulated_shape"] = recipe.object_shape
        kept = _read_ingest_attributes(place) | {"checksums": read_checksums(place)}
        fencing.write_attributes(f"{place}/recipe/input", kept)
        made = scan_attributes(recipe.geometry, recipe.simulation)
        fencing.write_attributes(place, versions | made | about)
    metadata.keep_spare(place, ARRAYS, but="ingest")
    fencing.remove(f"{place}/ingest")


class ScanWriter:
    """The only writer of one block of a scan's slices."""

    def __init__(self, place: str, block: range) -> None:
        self._block = block
        self._records: list[Record] = []
        names = set(children(place)) & {*BY_SLICE, *BY_BLOCK}
        self._arrays = {name: arrays.open_array(place, name, "r+") for name in names}

    def add(self, record: Record) -> None:
        row = self._block[len(self._records)]
        for name in self._arrays.keys() & BY_SLICE:
            arrays.write_plane(self._arrays[name], row, getattr(record, name))
        self._records.append(record._replace(sinogram=np.empty(0), truth=None, fdk=None))

    def close(self) -> None:
        for name in self._arrays.keys() & BY_BLOCK:
            values = np.array([getattr(record, name) for record in self._records])
            # Even if all are NaN, so that a chunk that is missing has been lost.
            array = self._arrays[name].with_config({"write_empty_chunks": True})
            array[self._block.start : self._block.stop] = values


@dataclass(frozen=True)
class ScanReader:
    """A reader of single slices of a scan store."""

    sinograms: Stack
    truths: Stack | None
    noise_norms: Stack | None
    open_beams: Stack | None
    fdks: Stack | None = None
    coverages: Stack | None = None

    @classmethod
    def open(cls, place: str) -> "ScanReader":
        """Open a scan store, whoever wrote it. One of ours may be unfinished."""
        with reading(place):
            if read_attributes(f"{place}/recipe") is not None:
                names, is_recent = children(place), metadata.has_spare(place)
                found = [
                    _stack(place, name, is_recent or name == "truth") if name in names else None
                    for name in _EXTRAS
                ]
                return cls(_stack(place, "sinogram", True), *found)
            source = zarr_store.read(place, None)
        sinograms = arranged(source.data, scan_axes(source, None, None)[0], SCAN)
        return cls(sinograms, source.truth, source.noise_norm, source.open_beam)

    def sinogram(self, row: int) -> np.ndarray:
        return _plane(self.sinograms, row)

    def record(self, row: int) -> Record:
        planes = (self.truths, self.open_beams, self.fdks)
        truth, beam, fdk = (_plane(stack, row) if stack else None for stack in planes)
        noise_norm, coverage = (
            value_of(stack, row) for stack in (self.noise_norms, self.coverages)
        )
        return Record(self.sinogram(row), noise_norm, truth, beam, None, fdk, coverage)


def value_of(values: Stack | None, row: int) -> float:
    """Read one slice's value from a list that has one for each, or one for all; else NaN."""
    if values is None:
        return np.nan
    flat = values.reshaped((max(values.shape, default=1),))
    return float(flat.read(0, slice(row % flat.shape[0], row % flat.shape[0] + 1))[0])


def _stack(place: str, name: str, has_every_chunk: bool) -> Stack:
    array, chunks = arrays.open_array(place, name), Chunks(f"{place}/{name}")

    def fetch(region: Region) -> np.ndarray:
        rows = range(array.shape[0])[region[0]]
        values, row = chunks.read(rows)[:, *region[1:]], rows.start
        is_blank = has_every_chunk and np.isnan(values.flat[0])
        if is_blank and not arrays.has_chunk(place, array, name, row):
            raise FileNotFoundError(
                f"the chunk {arrays.chunk_place(place, array, name, row)} is missing"
            )
        return np.asarray(values)

    return replace(Stack.of(f"{name} in {place}", array, array.chunks), fetch=fetch)


def _plane(stack: Stack, row: int) -> np.ndarray:
    return np.ascontiguousarray(stack.read(0, slice(row, row + 1))[0], np.float32)
