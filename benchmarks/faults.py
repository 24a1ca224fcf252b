"""How many spoiled scans are mended, refused or warned of. HALF and SCANS are as for `harm`."""

import os
from collections import Counter
from dataclasses import replace

import numpy as np
import scipy.ndimage

from slicerecon import SliceReconError

from .common import table, verdict
from .generated import FAULTS, Scan
from .harm import FIRST_SEED, field_of, fullest_row, read, solve


def error_and_warnings(scan: Scan) -> tuple[float, list[str]]:
    """The error is taken after the image is moved to where it fits best, which harms nobody."""
    (recipe, records), row, field = read(scan), fullest_row(scan), field_of(scan)
    image = solve(recipe, records[row], recipe.centers[row], method="ba-gmres")
    truth = scan.truth(row)
    spectrum = np.fft.rfft2(truth * field) * np.fft.rfft2(image * field).conj()
    shift = np.array(np.unravel_index(np.argmax(np.fft.irfft2(spectrum)), truth.shape), float)
    shift = (shift + scan.bins / 2) % scan.bins - scan.bins / 2

    def error(by: np.ndarray) -> float:
        moved = scipy.ndimage.shift(image, by, order=1, mode="nearest")
        return float(
            np.linalg.norm((moved - truth)[field]) / (np.linalg.norm(truth[field]) + 1e-30)
        )

    halves = [np.array([y, x]) for y in (-0.5, 0, 0.5) for x in (-0.5, 0, 0.5)]
    return min(error(0 * shift), *(error(shift + half) for half in halves)), recipe.warnings


def run() -> None:
    count, totals = int(os.environ.get("SCANS", 1400)), {fault: Counter() for fault in FAULTS}
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        fault = FAULTS[seed % len(FAULTS)]
        scan = Scan.drawn(seed).spoiled(fault)
        try:
            (error, warnings), (clean, _) = map(
                error_and_warnings, (scan, replace(scan, fault=None))
            )
        except SliceReconError:
            totals[fault].update(scans=1, refused=1)
            continue
        is_doubled = error >= 2 * clean
        totals[fault].update(scans=1, right=error <= 1.2 * clean, doubled=is_doubled)
        totals[fault].update(found=is_doubled and bool(warnings))
        if is_doubled and not warnings:
            print(scan, flush=True)
    totals["all"] = whole = sum(totals.values(), Counter())
    rate = whole["found"] / max(whole["doubled"], 1)
    names = ("scans", "right", "refused", "doubled", "found")
    header = ["Fault", "Scans", "Within 1.2 of a clean scan's error", "Refused"]
    table(
        f"Warned of {rate:.1%} of the faults that still double the error: {verdict(rate >= 0.95)}",
        [*header, "With twice the error", "Of those, warned of"],
        [[fault, *(total[name] for name in names)] for fault, total in totals.items()],
    )
