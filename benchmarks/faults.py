"""How many spoiled scans are mended, refused or warned of. HALF and SCANS are as for `harm`."""

import os
from collections import Counter
from dataclasses import replace

import numpy as np
import scipy.ndimage

from slicerecon import SliceReconError

from .common import table, verdict
from .generated import FAULTS, SMALL_FAULTS, Scan
from .harm import FIRST_SEED, field_of, fullest_row, read, solve

OF_ANGLES = ("stall", "span", *SMALL_FAULTS)
MENDABLE = ("slip", "drift", *OF_ANGLES)
KINDS = (*FAULTS, *SMALL_FAULTS)


def error_and_warnings(scan: Scan, **flags) -> tuple[float, list[str]]:
    """The error is taken after the image is moved to where it fits best, which harms nobody."""
    (recipe, records), row = read(scan, **flags), fullest_row(scan)
    image = solve(recipe, records[row], recipe.centers[row], method="ba-gmres")
    # Wrong angles turn the image, and mended ones do not.
    truths = [scan.truth(row), replace(scan, fault=None).truth(row)]
    truths = truths if scan.fault in OF_ANGLES else truths[:1]
    return min(_error(image, truth, scan) for truth in truths), recipe.warnings


def remedy(scan: Scan) -> dict | None:
    """The flags that a user would give who knew the fault."""
    if scan.fault in OF_ANGLES:
        return {"angles": np.degrees(scan.motion.angles), "direction": "given"}
    return {"shifts": "auto"} if scan.fault in ("slip", "drift") else None


def can_be_mended(scan: Scan, clean: float) -> bool:
    try:
        return bool(flags := remedy(scan)) and error_and_warnings(scan, **flags)[0] <= 1.2 * clean
    except SliceReconError:
        return False


def _error(image: np.ndarray, truth: np.ndarray, scan: Scan) -> float:
    field = field_of(scan)
    spectrum = np.fft.rfft2(truth * field) * np.fft.rfft2(image * field).conj()
    shift = np.array(np.unravel_index(np.argmax(np.fft.irfft2(spectrum)), truth.shape), float)
    shift = (shift + scan.bins / 2) % scan.bins - scan.bins / 2

    def error(by: np.ndarray) -> float:
        moved = scipy.ndimage.shift(image, by, order=1, mode="nearest")
        return float(
            np.linalg.norm((moved - truth)[field]) / (np.linalg.norm(truth[field]) + 1e-30)
        )

    halves = [np.array([y, x]) for y in (-0.5, 0, 0.5) for x in (-0.5, 0, 0.5)]
    return min(error(0 * shift), *(error(shift + half) for half in halves))


def run() -> None:
    count, totals = int(os.environ.get("SCANS", 1400)), {fault: Counter() for fault in KINDS}
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        fault = KINDS[seed % len(KINDS)]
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
        is_left = error > 1.2 * clean and can_be_mended(scan, clean)
        totals[fault].update(left=is_left)
        if is_left or (is_doubled and not warnings):
            print(scan, f"{error / clean:.2f}", *warnings[:1], flush=True)
    totals["all"] = whole = sum(totals.values(), Counter())
    rate = whole["found"] / max(whole["doubled"], 1)
    settled = sum(totals[f]["right"] + totals[f]["refused"] for f in MENDABLE)
    share = settled / max(settled + whole["left"], 1)
    names = ("scans", "right", "refused", "left", "doubled", "found")
    header = ["Fault", "Scans", "Within 1.2 of a clean scan's error", "Refused", "Left to a flag"]
    table(
        f"Of the faults that a flag can mend, {share:.1%} are right or refused: "
        f"{verdict(share >= 0.95)}. Of those that still double the error, {rate:.1%} are warned of",
        [*header, "With twice the error", "Of those, warned of"],
        [[fault, *(total[name] for name in names)] for fault, total in totals.items()],
    )
