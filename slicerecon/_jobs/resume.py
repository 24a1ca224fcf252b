"""Finding what an earlier run left to do. Finished work counts only if it reads back whole.

Only what was read, and is wrong, is damage. What cannot be read stops the job, and nothing changes.
"""

import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from .._errors import JobError, SliceReconError, describe
from .._listener import Listener
from .._solvers.problem import Status
from .._store import arrays, metadata, places, scans
from .._store.results import Block
from .._store.scans import ScanReader
from .._tasks.job import Job, Output
from .._tasks.solve import checksum
from .._text import counted
from .records import other_job
from .scan_input import ScanInput

_PAUSES = (0.1, 0.4, 1.5)


class Fault(NamedTuple):
    block: Block
    # The slices to solve again, and those of them whose image is spoilt itself.
    rows: list[int]
    spoilt: list[int]


@dataclass
class Damage:
    faults: list[Fault] = field(default_factory=list)
    needs_a_new_scan: bool = False
    # Of an unfinished scan.
    spoilt_blocks: list[range] = field(default_factory=list)

    def __bool__(self) -> bool:
        return bool(self.faults or self.needs_a_new_scan or self.spoilt_blocks)


def refuse_changed_input(given: ScanInput, place: str, scan: str, listener: Listener) -> None:
    """An input is known by its values, so one that was only copied or renamed passes."""
    with given.stamp.unchanged():
        has_changed = given.has_changed(scan, listener)
    if has_changed:
        raise other_job(place, "its input held other data")


def find_damage(
    job: Job,
    outputs: Sequence[Output],
    blocks: Sequence[range],
    has_its_scan: bool,
    listener: Listener,
) -> Damage:
    """Changes nothing. Raises if a scan that is not the job's has changed."""
    damage = find_damage_to_scan(job.scan) if has_its_scan else Damage()
    scan = None if has_its_scan else ScanReader.open(job.scan)
    with ThreadPoolExecutor(4) as pool:
        try:
            checked = pool.map(partial(_check, job, scan, outputs), blocks)
            for rows, faults in zip(blocks, checked, strict=True):
                damage.faults += faults
                listener.progress("Checking", rows.stop, len(job.scan_rows))
        finally:
            pool.shutdown(cancel_futures=True)
    return damage


def find_damage_to_scan(place: str) -> Damage:
    if metadata.damaged_files(place):
        return Damage(needs_a_new_scan=True)
    ingested = scans.read_ingested(place)
    if not (ingested or scans.is_finished(place)) or not _holds(
        lambda: bool(ScanReader.open(place))
    ):
        return Damage(needs_a_new_scan=True)
    scan = ScanReader.open(place)

    def is_whole(block: range) -> bool:
        return _holds(lambda: all(map(scan.record, block)))

    count = scan.sinograms.shape[0]
    blocks = (
        ingested.blocks if ingested else [range(k, min(k + 16, count)) for k in range(0, count, 16)]
    )
    with ThreadPoolExecutor(4) as pool:
        spoilt = [
            b for b, holds in zip(blocks, pool.map(is_whole, blocks), strict=True) if not holds
        ]
    return Damage(spoilt_blocks=spoilt) if ingested else Damage(needs_a_new_scan=bool(spoilt))


def mend(damage: Damage, scan: str, listener: Listener) -> None:
    """Set failed and damaged slices back to pending. A sound image stays until it is replaced."""
    for span in damage.spoilt_blocks:
        places.remove(scans.scratch(scan, "stored", span))
    if damage.needs_a_new_scan:
        listener.note("Damaged: the stored scan will be read again")
    damaged = 0
    for block, rows, spoilt in damage.faults:
        for row in rows:
            damaged += block.status(row) is not Status.FAILED
            block.set(row, {})
        block.save()
        for row in spoilt:
            block.images[row] = np.nan
    if damaged:
        listener.note(f"Damaged: {counted(damaged, 'slice')} of the result will be solved again")


def _holds(check: Callable[[], bool]) -> bool:
    """False if it fails twice on what was read. Raises if, after some tries, it cannot read."""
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
    job: Job, scan: ScanReader | None, outputs: Sequence[Output], rows: range
) -> list[Fault]:
    faults = []
    for output in outputs:
        fault = _check_output(job, output, rows)
        faults += [fault] if fault.rows else []
        for row in rows if scan else ():
            if row not in fault.rows and fault.block.status(row) is not Status.PENDING:
                assert scan is not None
                _refuse_other_input(job, scan, fault.block, row)
    return faults


def _check_output(job: Job, output: Output, rows: range) -> Fault:
    block = Block(output.place, rows, job.has_truth, job.validates)

    def ended() -> list[int]:
        return [row for row in rows if block.status(row) is not Status.PENDING]

    def is_intact() -> bool:
        block.load()
        return all(map(block.is_intact, ended()))

    def is_whole(row: int) -> bool:
        has_truth = not (job.has_truth and output.keeps_truth and np.isnan(block.truths[row]).all())
        return has_truth and bool(np.isfinite(block.images[row]).all())

    suspects = [] if _holds(is_intact) else [r for r in rows if not block.is_intact(r)]
    failed = [row for row in ended() if block.status(row) is Status.FAILED]
    checked = sorted({*ended(), *suspects} - set(failed))
    spoilt = [row for row in checked if not _holds(partial(is_whole, row))]
    return Fault(block, sorted({*suspects, *failed, *spoilt}), spoilt)


def _refuse_other_input(job: Job, scan: ScanReader, block: Block, row: int) -> None:
    try:
        found = checksum(scan.sinogram(job.scan_rows[row]))
    except SliceReconError:
        # The image was made before this part of the input was spoilt.
        return
    if found != block.get("input_checksum", row):
        raise other_job(job.place, f"slice {job.input_rows[row]} of its input held other data")
