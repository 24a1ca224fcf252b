"""Whoever hears of a job's decisions and progress, and the journal that keeps the decisions."""

import logging
import warnings
from collections.abc import Iterable
from typing import NamedTuple

WARNING = "Warning"
# What progress calls each kind of an ingest's stages, in the order in which they run.
INGEST_TITLES = {
    "part": "Reading",
    "rows": "Correcting",
    "views": "Resampling",
    "filter": "Filtering",
    "volume": "Backprojecting",
    "slices": "Importing",
}


class Listener:
    """Hears what is decided and how far the work is. This base class says nothing."""

    def note(self, topic: str, text: str) -> None:
        """Hear one notice. One with no topic is a plain line."""

    def progress(self, stage: str, done: float, total: float) -> None:
        """Hear how much of a stage is done."""


class PythonWarnings(Listener):
    """Issues a job's warnings as Python warnings, and drops all else."""

    def note(self, topic: str, text: str) -> None:
        if topic == WARNING:
            warnings.warn(text, stacklevel=2)


class NamedListener(Listener):
    """Passes on what is said of one scan among many, with the scan's name after the topic."""

    def __init__(self, name: str, listener: Listener) -> None:
        self._name, self._listener = name, listener

    def note(self, topic: str, text: str) -> None:
        self._listener.note(topic, f"{self._name}: {text}")

    def progress(self, stage: str, done: float, total: float) -> None:
        self._listener.progress(f"{stage} {self._name}", done, total)


def silence_libraries() -> None:
    """Turn off all logging, in a process of our own, which words its errors itself.

    Dask and its event loop log tracebacks of connections that close, even after a job has ended.
    """
    logging.disable(logging.ERROR)


class Decision(NamedTuple):
    """One automatic choice or warning, as it is printed and stored."""

    topic: str
    # What was decided, and on what evidence.
    text: str

    def __str__(self) -> str:
        return f"{self.topic}: {self.text}" if self.topic else self.text


class Journal:
    """Keeps decisions, and says each at once, so that an error comes after what led to it."""

    def __init__(self, listener: Listener, earlier: Iterable[Decision] = ()) -> None:
        self._listener, self.decisions = listener, list(earlier)

    def record(self, topic: str, text: str) -> None:
        """Say and keep a decision, unless it is empty or has been said."""
        if text and Decision(topic, text) not in self.decisions:
            self.decisions.append(Decision(topic, text))
            self._listener.note(topic, text)

    def warn(self, text: str) -> None:
        self.record(WARNING, text)
