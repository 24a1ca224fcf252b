"""Notices and progress, on standard error."""

import math
import sys
import time
from typing import Any, Self

from ._common.listener import INGEST_TITLES, WARNING, Decision, Listener
from ._common.text import duration_text, printable

# Where the output is a log or a notebook, a line of progress comes this often.
_LINE_SECONDS = 10
# After this long, whoever waits would rather stop a doubtful job than learn of it in the end.
_LONG_SECONDS = 30
# These stages count pieces of the input, or a cone's rows and slices beyond those asked for.
_IN_PERCENT = ("Rereading", *(title for kind, title in INGEST_TITLES.items() if kind != "slices"))


class Console(Listener):
    """Prints notices and progress. Warnings come last, and in a long job early as well."""

    def __init__(self, is_endless: bool = False) -> None:
        self._is_endless = is_endless
        self._bar: Any = None
        self._stage = ""
        self._began = self._printed = 0.0
        self._first = 0.0
        self._opened, self._warnings, self._warned_early = time.monotonic(), list[str](), 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.end_stage()
        for line in self._warnings:
            _print(line)

    def note(self, topic: str, text: str) -> None:
        line = str(Decision(topic, text))
        if topic != WARNING or self._is_endless:
            _print(line)
        elif line not in self._warnings:
            self._warnings.append(line)

    def progress(self, stage: str, done: float, total: float) -> None:
        now = time.monotonic()
        if now - self._opened > _LONG_SECONDS and done < total:
            for line in self._warnings[self._warned_early :]:
                _print(line)
            self._warned_early = len(self._warnings)
        if stage != self._stage:
            self.end_stage()
            self._stage, self._began, self._printed, self._first = stage, now, now, done
        is_a_share = stage in _IN_PERCENT
        things = "done" if stage in ("Scans", "Steps") else "slices"
        text = f"{done / total:.0%}" if is_a_share else f"{int(done):,}/{int(total):,} {things}"
        text += f", {duration_text(now - self._began)}"
        if self._first < done < total:
            left = (now - self._began) / (done - self._first) * (total - done)
            text += f", about {duration_text(left)} left"
        if sys.stderr.isatty():
            self._draw(done, total, text)
        elif now - self._printed >= (0 if (stage, done) == ("Solving", total) else _LINE_SECONDS):
            self._printed = math.inf if done == total else now
            self.note(stage, text)

    def _draw(self, done: float, total: float, text: str) -> None:
        if self._bar is None:
            from rich.console import Console as Terminal
            from rich.progress import BarColumn, Progress, TextColumn

            # A stage may bear a scan's name, which must not be read as markup or a format.
            name = printable(self._stage).replace("{", "{{").replace("}", "}}")
            columns = (TextColumn(name, markup=False), BarColumn(), "{task.description}")
            self._bar = Progress(*columns, console=Terminal(stderr=True), redirect_stdout=False)
            self._bar.add_task(text, total=total)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], completed=done, description=text)

    def end_stage(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def _print(line: str) -> None:
    # A bar redirects the stream, so that lines appear above it.
    print(f"{printable(line)}\n", end="", file=sys.stderr, flush=True)
