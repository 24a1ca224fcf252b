"""Signs in an input's files that an instrument, or a copy, has not finished writing them."""

import contextlib
import glob
import os
import stat
import time

import numpy as np

from .._calibrate.survey import Survey
from .._common.listener import Journal
from .._common.text import duration_text, size_text
from .._errors import SliceReconError
from .._io.input_files import matching_files
from .._io.stack import SLAB_BYTES
from .._io.stamps import Stamp

# With less of its chunks than this, a scan has nothing to be made of.
_LEAST_STORED = 0.1
# A run has ended once no file has come for this many of its usual intervals.
INTERVALS = 3
# In seconds. Where the wait would be longer, a warning serves the user better.
_LONGEST_WAIT = 30.0


def refuse_unwritten(found: Survey) -> None:
    """Refuse arrays that their file claims but hardly holds. Small blank fields are common."""
    frames = found.frames
    large = [s for s in (frames.flats, frames.darks) if s and s.nbytes > SLAB_BYTES]
    is_needed = not found.is_a_volume or not frames.data.stored_share()
    for stack in ([frames.data] if is_needed else []) + large:
        if (share := stack.stored_share()) < _LEAST_STORED:
            raise SliceReconError(
                f"{stack.name} claims {size_text(stack.nbytes)} of values, but the file holds "
                f"{f'{share:.1%}' if share else 'none'} of them; it is damaged, or is still being "
                "written"
            )


def warn_of_writers(found: Survey, stamp: Stamp, journal: Journal) -> None:
    """Warn if the input may still be growing, after waiting for a next file that is soon due."""
    signs = [writer_of(stamp), _next_file_due(stamp, journal)]
    if not found.is_a_volume and (share := found.frames.data.stored_share()) < 1:
        signs.append(f"{100 - 100 * share:.2g}% of its chunks were never written")
    if sign := next(filter(None, signs), ""):
        journal.warn(
            f"{stamp.name} may be unfinished, since {sign}; if it is still being written, wait, "
            "and run again with --overwrite"
        )


def writer_of(stamp: Stamp) -> str:
    """Name a process of this user's that has the input open for writing. Only Linux tells."""
    files = set(map(os.path.realpath, matching_files(stamp.patterns)))
    for link in glob.glob("/proc/[0-9]*/fd/*") if files else ():
        with contextlib.suppress(OSError):
            if os.readlink(link) in files and os.lstat(link).st_mode & stat.S_IWUSR:
                return f"process {link.split('/')[2]} has it open for writing"
    return ""


def _next_file_due(stamp: Stamp, journal: Journal) -> str:
    times = []
    for file in max(map(glob.glob, stamp.patterns), key=len, default=[]):
        with contextlib.suppress(OSError):
            times.append(os.path.getmtime(file))
    # Times in the future are those of another clock, and say nothing.
    if len(times) < 3 or (age := time.time() - max(times)) < -1:
        return ""
    interval = float(np.median(np.diff(sorted(times))))
    if (wait := INTERVALS * interval - age) > _LONGEST_WAIT:
        return (
            f"its files came every {duration_text(interval)}, and the last "
            f"{duration_text(max(age, 0))} ago"
        )
    if wait > 1:
        journal.record("Waited", f"{duration_text(wait)}, to see whether more files come")
    time.sleep(max(wait, 0))
    return ""
