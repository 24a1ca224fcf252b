"""Finding what an earlier run left to do. A finished slice counts only if it reads back whole."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from .._errors import SliceReconError
from .._krylov.problem import Status
from .._scans.scan import Listener
from .._store.results import Block
from .._store.scans import ScanReader
from .._text import counted
from .job import Job, Output
from .records import other_job
from .worker import checksum


def reopen(
    job: Job, outputs: Sequence[Output], blocks: Sequence[range], listener: Listener
) -> None:
    """Set failed and damaged slices back to pending. Changes nothing if the input has changed."""
    scan, total = ScanReader(job.scan), len(job.scan_rows)
    faulty = []
    with ThreadPoolExecutor(4) as pool:
        try:
            for rows, found in zip(
                blocks, pool.map(partial(_check, job, scan, outputs), blocks), strict=True
            ):
                faulty += found
                listener.progress("Checking", rows.stop, total)
        finally:
            pool.shutdown(cancel_futures=True)
    damaged = sum(block.status(row) is not Status.FAILED for block, rows in faulty for row in rows)
    for block, at_fault in faulty:
        for row in at_fault:
            block.set(row, {})
        block.save()
        for row in at_fault:
            block.images[row] = np.nan
    if damaged:
        listener.note(f"Damaged: {counted(damaged, 'slice')} of the result will be solved again")


def _check(
    job: Job, scan: ScanReader, outputs: Sequence[Output], rows: range
) -> list[tuple[Block, list[int]]]:
    """The blocks that need mending, each with its slices at fault."""
    faulty, sums = [], {}
    for output in outputs:
        block = Block(output.place, rows, job.has_truth, job.validates)
        try:
            block.load()
        except Exception:
            faulty.append((block, list(rows)))
            continue
        ended = [row for row in rows if block.status(row) is not Status.PENDING]
        sound = [
            row for row in ended if _is_sound(block, row, job.has_truth and output.keeps_truth)
        ]
        for row in sound:
            try:
                if row not in sums:
                    sums[row] = checksum(scan.sinogram(job.scan_rows[row]))
            except SliceReconError:
                # The image was made before this part of the input was spoilt.
                continue
            if sums[row] != block.get("input_checksum", row):
                raise other_job(
                    job.place, f"slice {job.input_rows[row]} of its input held other data"
                )
        if len(sound) < len(ended):
            faulty.append((block, [row for row in ended if row not in sound]))
    return faulty


def _is_sound(block: Block, row: int, with_truth: bool) -> bool:
    if block.status(row) is Status.FAILED or not block.is_intact(row):
        return False
    try:
        is_whole = bool(np.isfinite(block.images[row]).all())
        return is_whole and not (with_truth and np.isnan(block.truths[row]).all())
    except Exception:
        return False
