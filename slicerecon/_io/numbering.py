"""The numbers in the names of a run's files, and the gaps among them."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .._common.text import listed, so_many_are

NUMBER = re.compile(r"((?:(?<![^\W_])(?<=[_ =])-)?\d+(?:\.\d+)?)")


def in_order(name: str) -> list[str | float]:
    """Return a sort key from the numbers in a name, so that p_2 comes before p_10."""
    return [float(part) if k % 2 else part for k, part in enumerate(NUMBER.split(name.lower()))]


def varying_numbers(files: Sequence[Path]) -> np.ndarray:
    """Return the numbers that vary from name to name, as (number, file)."""
    found = [NUMBER.findall(file.stem) for file in files]
    if len(set(map(len, found))) > 1:
        return np.empty((0, len(found)))
    numbers = np.array(found, float).T
    return numbers[np.ptp(numbers, axis=1) > 0]


def gaps(
    files: Sequence[Path], numbers: np.ndarray, fields: Sequence[Path]
) -> tuple[np.ndarray | None, list[str]]:
    """Return each file's place in the whole run if some are missing, and a warning of any gap."""
    if not len(numbers) or (numbers[-1] % 1).any():
        return None, []
    counters = numbers[-1]
    taken = np.unique([float(n) for file in fields for n in NUMBER.findall(file.stem)[-1:]])
    if not np.isin(taken, counters).any():
        # Flats and darks that share the run's counter leave no views out.
        counters = counters - np.searchsorted(taken, counters)
    steps = np.diff(counters)
    step = np.quantile(steps, 0.5, method="lower")
    if not (after := [f.name for f, gap in zip(files, steps, strict=False) if gap > step]):
        return None, []
    warning = f"Warning: the numbering has a gap after {listed(after)}"
    # Times in the names are uneven, and a leap that is longer than the run is no lost files.
    if steps.min() <= 0 or (steps % step).any() or steps.sum() >= 2 * step * len(files):
        return None, [f"{warning}; is a file missing?"]
    places = ((counters - counters[0]) / step).astype(int)
    total = int(places[-1]) + 1
    return places, [f"{warning}, so {so_many_are(total - len(files), total, 'file')} missing"]
