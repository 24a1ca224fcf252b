"""Finding what an earlier run left to do. Finished work counts only if it reads back whole.

Only what was read, and is wrong, is damage. What cannot be read stops the job, and nothing changes.
"""

import contextlib
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from .._calibrate.reader import crc32
from .._common.listener import Listener
from .._common.names import is_url
from .._common.text import counted
from .._errors import JobError, SliceReconError, describe
from .._solvers.problem import Status
from .._store import arrays, metadata, places, scans
from .._store.chunks import Chunks
from .._store.discarding import is_discarded, record_of
from .._store.progress import read_statuses
from .._store.results import Block
from .._store.scans import IngestPlan, ScanReader
from .._tasks.input_rows import InputRows, checksum_of
from .._tasks.job import Job, Output
from .reconstruction import Reconstruction
from .records import other_job
from .scan_input import ScanInput

# Seconds between tries at a read: two in all, which outlast a hiccup but not an outage.
_PAUSES = (0.1, 0.4, 1.5)
# In values. From here up, a chunk takes longer to decode than Python takes to ask for it.
_LARGE_SLICE = 2**15
# A thread checks so many slices of a finished scan at a time, as many as ingest's usual block.
_SLICES_AT_ONCE = 16
# Gives the checksums that some of a block's slices would get now.
Checksums = Callable[[list[int], Block], dict[int, int]]


class Fault(NamedTuple):
    """The failed or damaged slices in one block of a result."""

    block: Block
    # The slices to solve again, and those of them whose image is spoilt itself.
    rows: list[int]
    spoilt: list[int]


@dataclass
class Damage:
    """All that must be made again before a job resumes."""

    faults: list[Fault] = field(default_factory=list)
    needs_a_new_scan: bool = False
    # Otherwise it was discarded, or is of no use to this run.
    has_lost_its_scan: bool = True
    # The blocks of an unfinished scan that must be stored again.
    spoilt_blocks: list[range] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.faults or self.needs_a_new_scan or self.spoilt_blocks)


def refuse_changed_input(given: ScanInput, place: str, scan: str, listener: Listener) -> None:
    """Raise if the input's values have changed. One that was only copied or renamed passes."""
    with given.stamp.unchanged():
        has_changed = given.has_changed(scan, listener)
    if has_changed:
        raise other_job(place, "its input held other data", True)


def read_directly(place: str) -> str:
    """Return the group that marks a result whose tasks read the raw input themselves.

    It has the checksum of the fields, and each slice's `input_checksum` is that of its raw rows.
    """
    return f"{place}/recipe/input"


def find_damage(
    job: Reconstruction,
    outputs: Sequence[Output],
    blocks: Sequence[range],
    has_new_runs: bool,
    listener: Listener,
) -> Damage:
    """Check a job's stores, changing nothing. Raises if its input has changed."""
    given, place, for_workers = job.input, job.request.place, job.for_workers(None)
    for store in () if given.store else (place, job.scan, record_of(place)):
        refuse_changed_input(given, place, store, listener)
    checksums = _checksums_of(job, for_workers)
    damage = Damage()
    if given.needs_a_scan and places.exists(job.scan):
        damage = find_damage_to_scan(job.scan, given.stores_scan)
    with _pool(place, math.prod(job.region.shape)) as pool, given.stamp.unchanged():
        try:
            checked = pool.map(partial(_check, for_workers, checksums, outputs), blocks)
            for rows, faults in zip(blocks, checked, strict=True):
                damage.faults += faults
                listener.progress("Checking", rows.stop, len(for_workers.scan_rows))
        finally:
            pool.shutdown(cancel_futures=True)
    if given.needs_a_scan and not places.exists(job.scan):
        has_work = (
            has_new_runs or damage.faults or not read_statuses([o.place for o in outputs]).all()
        )
        damage.needs_a_new_scan = bool(given.keeps_scan or has_work)
        damage.has_lost_its_scan = not (is_discarded(place) or places.exists(read_directly(place)))
    return damage


def _checksums_of(job: Reconstruction, for_workers: Job) -> Checksums | None:
    """Make the function that reads what went into slices again, if they record that themselves."""
    given = job.input
    if given.store:
        return partial(_of_sinograms, for_workers, ScanReader.open(job.scan))
    if places.read_attributes(read_directly(job.request.place)) is None:
        return None
    raw, first = (
        InputRows(given.found.frames, given.recipe, IngestPlan(0, 1), ""),
        given.recipe.first,
    )

    def of_raw_rows(rows: list[int], _: Block) -> dict[int, int]:
        read = for_workers.rows_read(range(rows[0], rows[-1] + 1))
        spans = scans.in_blocks(range(first + read.start, first + read.stop), given.plan.block)
        own = dict(zip(read, chain.from_iterable(map(raw.checksums, spans)), strict=True))
        near = {row: [own[r] for r in for_workers.rows_read(range(row, row + 1))] for row in rows}
        return {row: checksum_of(of) if for_workers.halo else of[0] for row, of in near.items()}

    return of_raw_rows


def _of_sinograms(job: Job, scan: ScanReader, rows: list[int], block: Block) -> dict[int, int]:
    """Return the checksums of the sinograms that can be read. An image may outlive its own."""
    found = {}
    # The chunks are nearly always the sinograms as they are, and far quicker to read.
    with contextlib.suppress(Exception):
        stored = Chunks(f"{job.scan}/sinogram")
        if stored.chunks[0] == 1 and stored.shape == scan.sinograms.shape and not is_url(job.scan):
            found = {row: crc32(stored.plane(job.scan_rows[row])) for row in rows}
    for row in rows:
        if found.get(row) != block.get("input_checksum", row):
            found.pop(row, None)
            with contextlib.suppress(SliceReconError):
                found[row] = crc32(scan.sinogram(job.scan_rows[row]).astype("<f4", copy=False))
    return found


def find_damage_to_scan(place: str, has_sinograms: bool = True) -> Damage:
    """Check a scan store, changing nothing. One that has only scratch files needs only its plan."""
    if metadata.damaged_files(place):
        return Damage(needs_a_new_scan=True)
    ingested = scans.read_ingested(place)
    if ingested and (ingested.plan.has_frames or ingested.plan.stores != has_sinograms):
        return Damage(needs_a_new_scan=True, has_lost_its_scan=False)
    if not has_sinograms:
        return Damage(needs_a_new_scan=not ingested)
    has_a_plan = bool(ingested) or scans.is_finished(place)
    if not (has_a_plan and _passes(lambda: bool(ScanReader.open(place)))):
        return Damage(needs_a_new_scan=True)
    scan = ScanReader.open(place)
    names = {*scans.BY_SLICE, *scans.BY_BLOCK}.intersection(places.children(place))

    def is_whole(block: range) -> bool:
        return _is_plainly_whole(place, names, block) or _passes(
            lambda: all(map(scan.record, block))
        )

    whole = range(scan.sinograms.shape[0])
    blocks = ingested.blocks if ingested else scans.in_blocks(whole, _SLICES_AT_ONCE)
    with _pool(place, math.prod(scan.sinograms.shape[1:])) as pool:
        spoilt = [
            b for b, passes in zip(blocks, pool.map(is_whole, blocks), strict=True) if not passes
        ]
    return Damage(spoilt_blocks=spoilt) if ingested else Damage(needs_a_new_scan=bool(spoilt))


def _is_plainly_whole(place: str, names: set[str], rows: range) -> bool:
    """Whether these arrays' chunks are all there and sound, which is quick to see."""
    with contextlib.suppress(Exception):
        for array in (Chunks(f"{place}/{name}") for name in names):
            step = array.chunks[0]
            for first in range(rows.start - rows.start % step, rows.stop, step):
                is_blank = np.isnan(array.plane(first).flat[0])
                if is_blank and not places.exists(array.file(first // step)):
                    return False
        return True
    return False


def _pool(place: str, values: int) -> ThreadPoolExecutor:
    """Make the threads that check slices of so many values. Small files are faster with one."""
    return ThreadPoolExecutor(4 if is_url(place) or values >= _LARGE_SLICE else 1)


def mend(damage: Damage, scan: str, listener: Listener) -> None:
    """Set failed and damaged slices back to pending. A sound image stays until it is replaced."""
    for span in damage.spoilt_blocks:
        places.remove(scans.scratch(scan, "stored", span))
    if damage.needs_a_new_scan and damage.has_lost_its_scan:
        listener.note("Damaged", "the stored scan will be read again")
    damaged = 0
    for block, rows, spoilt in damage.faults:
        for row in rows:
            damaged += block.status(row) is not Status.FAILED
            block.set(row, {})
        block.save()
        for row in spoilt:
            block.images.write(row, block.images.blank(1), keeps_blanks=False)
    if damaged:
        listener.note("Damaged", f"{counted(damaged, 'slice')} of the result will be solved again")


def _passes(check: Callable[[], bool]) -> bool:
    """Whether a check passes in two tries. Raises if, after some pauses, it still cannot read."""
    has_failed = False
    for pause in (*_PAUSES, None):
        try:
            if check():
                return True
        except Exception as error:
            cause = (error.__cause__ or error) if isinstance(error, SliceReconError) else error
            if not isinstance(cause, arrays.DAMAGE):
                if pause is None:
                    raise JobError(
                        f"cannot check the earlier run ({describe(error)}); nothing was changed, "
                        "so run the command again when the store can be read"
                    ) from error
                time.sleep(pause)
                continue
        if has_failed:
            break
        has_failed = True
    return False


def _check(
    job: Job, checksums: Checksums | None, outputs: Sequence[Output], rows: range
) -> list[Fault]:
    faults = []
    for output in outputs:
        fault = _check_output(job, output, rows)
        faults += [fault] if fault.rows else []
        solved = [r for r in rows if r not in fault.rows and fault.block.status(r)]
        for row, now in checksums(solved, fault.block).items() if checksums and solved else ():
            if now != fault.block.get("input_checksum", row):
                raise other_job(
                    job.place, f"slice {job.input_rows[row]} of its input held other data", True
                )
    return faults


def _check_output(job: Job, output: Output, rows: range) -> Fault:
    block = Block(output.place, rows, job.has_truth, job.validates)

    def ended() -> list[int]:
        return [row for row in rows if block.status(row) is not Status.PENDING]

    def is_intact() -> bool:
        block.load()
        return not block.spoilt(ended())

    def is_whole(row: int) -> bool:
        if job.has_truth and output.keeps_truth and np.isnan(block.truths.plane(row)).all():
            return False
        return bool(np.isfinite(block.images.plane(row)).all())

    suspects = [] if _passes(is_intact) else block.spoilt(rows)
    failed = [row for row in ended() if block.status(row) is Status.FAILED]
    checked = sorted({*ended(), *suspects} - set(failed))
    spoilt = [row for row in checked if not _passes(partial(is_whole, row))]
    return Fault(block, sorted({*suspects, *failed, *spoilt}), spoilt)
