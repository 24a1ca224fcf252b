"""A time series on disk: a folder with a result store for each step."""

import re
from collections import defaultdict
from collections.abc import Sequence

from .._common.text import plural, spans_text
from .places import accessing, read_attributes

# The root's attribute that counts them.
STEPS = "series_steps"
STEP_NAME = re.compile(r"step_\d{4,}\.zarr")


def step_place(place: str, step: int) -> str:
    return f"{place}/step_{step:04}.zarr"


def step_places(place: str) -> list[str]:
    """List the stores of all a series' steps, begun or not; none if this is no series."""
    with accessing(place):
        count = (read_attributes(place) or {}).get(STEPS, 0)
    return [step_place(place, step) for step in range(count)]


def is_begun(step: str) -> bool:
    """Whether a step's result store has been made."""
    with accessing(step):
        return not (read_attributes(step) or {"unfinished": 1}).get("unfinished")


def gathered_warnings(of_steps: Sequence[Sequence[str]]) -> list[str]:
    """List each warning once, with the steps that have it."""
    steps = defaultdict(list)
    for step, warnings in enumerate(of_steps):
        for text in warnings:
            steps[text].append(step)
    return [f"{plural('step', len(of))} {spans_text(of)}: {text}" for text, of in steps.items()]


def output_of(place: str) -> str:
    """Return the `-o` of the command that makes this store: for a step, its series."""
    holder, _, name = place.rpartition("/")
    return holder if STEP_NAME.fullmatch(name) and step_places(holder) else place
