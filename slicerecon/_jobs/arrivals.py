"""Telling when a scan that an instrument writes is whole, by nothing but its files."""

import contextlib
import hashlib
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from .._calibrate.survey import survey
from .._common.listener import Journal, Listener
from .._errors import SliceReconError
from .._io.stamps import Stamp
from .files_read import files_of_values
from .request import Request
from .unfinished_inputs import INTERVALS, writer_of

# In seconds: how long a scan's files must lie still, and how long one that is plainly not whole is
# given before it is taken for broken.
QUIET_SECONDS, PATIENCE_SECONDS = 1.5, 60.0
# A file of this age was not written lately, even if its server's clock is off.
_OLD_SECONDS = 3600.0


@dataclass
class Arrival:
    """What has been seen of one input's files."""

    place: str
    # A digest of their names, sizes and times.
    state: str = ""
    _since: float = 0.0
    _quiet: float = QUIET_SECONDS
    _is_old: bool = False
    _next_check: float = 0.0

    def look(self) -> None:
        """Note whether the files have changed."""
        files = sorted(_files(self.place))
        state = hashlib.sha256(ascii(files).encode()).hexdigest()[:16]
        if state != self.state:
            times = np.sort([written for _, _, written in files]) / 1e9
            # A stage may pause between views, so the wait goes by the longest usual gap.
            usual = np.quantile(np.diff(times), 0.9) if len(times) > 2 else 0.0
            self.state, self._since = state, time.monotonic()
            self._is_old = bool(files) and time.time() - times[-1] > _OLD_SECONDS
            self._quiet = max(QUIET_SECONDS, INTERVALS * float(usual) * (not self._is_old))

    def is_due(self, request: Callable[[], Request]) -> bool:
        """Whether the scan is whole, or has lain so long that it never will be."""
        if (now := time.monotonic()) < max(self._since + self._quiet, self._next_check):
            return False
        # A large folder is slow to open.
        doubt = _doubt(request())
        self._next_check = now + 10 * (time.monotonic() - now)
        is_overdue = self._is_old or now > self._since + self._quiet + PATIENCE_SECONDS
        if is_overdue and doubt == "no angles":
            raise SliceReconError("it has no angles; if it is a scan, give them with --angles")
        return doubt is None or (is_overdue and doubt != "held")


def _files(place: str) -> Iterator[tuple[str, int, int]]:
    """Yield the name, size and time of a file, or of those in a folder."""
    paths = [os.path.join(folder, name) for folder, _, names in os.walk(place) for name in names]
    for path in paths or [place]:
        with contextlib.suppress(OSError):
            if not paths and os.path.isfile(path):
                # NFS answers from its cache, for up to a minute, unless the file is opened.
                os.close(os.open(path, os.O_RDONLY))
            status = os.stat(path)
            yield os.path.relpath(path, place), status.st_size, status.st_mtime_ns


def _doubt(request: Request) -> str | None:
    """Return `held` if a process is writing the scan, `no angles`, `partial`, or None."""
    try:
        journal = Journal(Listener())
        found = survey(request.given, request.reading, request.simulation, journal, request.command)
        if writer_of(Stamp(patterns=tuple(files_of_values(request, found)))):
            return "held"
        if found.is_a_volume:
            return "no angles"
        data = found.frames.data
        # Room may be made for all views before the first is taken.
        has_an_end = data.taken([data.shape[1] - 1], 1).read().any()
        return None if has_an_end and data.stored_share() == 1 else "partial"
    except SliceReconError:
        return "partial"
