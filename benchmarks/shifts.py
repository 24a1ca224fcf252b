"""`--shifts auto`: its error, its cost at real size, and what it and `--hardening auto` do to
scans that have nothing to mend."""

import time
import warnings
from dataclasses import replace

import numpy as np

import slicerecon
from slicerecon._calibrate.adopting import calibrate
from slicerecon._calibrate.alignment.matching import without_moves
from slicerecon._calibrate.survey import survey
from slicerecon._common.listener import Journal, Listener
from slicerecon._settings import ReadingSettings, SimulationSettings

from .common import parallel_beam, solve_all, table, verdict
from .foam import Scanner, counted, foam
from .real_size import BINS, VIEWS, fft_seconds

SCANNERS = {
    "Parallel, half a turn": Scanner(128, 40, np.arange(180.0), 0, 1.3),
    "Cone, a full turn": Scanner(128, 40, np.arange(200) * 1.8, 10, 1.3),
    "Cone, a short scan": Scanner(128, 40, np.arange(140) * 1.5, 10, 1.3),
    "Parallel, 120 degrees": Scanner(128, 40, np.arange(61) * 2.0 - 60, 0, 1.3),
}


def moves(views: int, jitter: float, drift: float) -> np.ndarray:
    time_, noise = np.linspace(0, 1, views), np.random.default_rng(5).standard_normal((views, 2))
    return jitter * noise + drift * np.column_stack([time_**2 + np.sin(9 * time_) / 4, 0.6 * time_])


def decided(lines: np.ndarray, scanner: Scanner, shifts: str) -> tuple[np.ndarray, float]:
    """What is left of the scanner's shifts and centre, across and along; and the seconds."""
    settings, journal = ReadingSettings(shifts=shifts, **scanner.options), Journal(Listener())
    start = time.process_time()
    recipe = calibrate(
        survey(lines, settings, SimulationSettings(), journal), settings, None, journal
    )
    seconds, step = time.process_time() - start, recipe.measurement.shifts
    left = (np.transpose([step.across, step.along]) if step else 0) - scanner.shifts
    left[:, 0] += np.mean(recipe.centers) - scanner.center
    return np.sqrt(np.mean(without_moves(left, np.radians(scanner.degrees)) ** 2, axis=0)), seconds


def small_scans() -> None:
    sample, rows, slices = foam(128, 40, 11), [], range(18, 22)
    truth = sample.images(128, slices)
    for name, scanner in SCANNERS.items():
        cells = []
        for jitter, drift in ((1.5, 0), (0, 4)):
            shaken = replace(scanner, shifts=moves(len(scanner.degrees), jitter, drift))
            left = decided(counted(shaken.scan(sample), 3000), shaken, "auto")[0]
            cells.append("{:.2f}, {:.2f}".format(*left))
        lines, options = counted(scanner.scan(sample), 3000), scanner.options | {"slices": slices}
        plain, *others = (
            np.linalg.norm(
                slicerecon.reconstruct(lines, quiet=True, **options, **more)["reconstruction"]
                - truth
            )
            for more in ({}, {"shifts": "auto"}, {"hardening": "auto"})
        )
        rows.append([name, *cells, *(f"{error / plain - 1:+.1%}" for error in others)])
    table(
        "Shifts left, across and along (target: 0.15); change in a sound scan's error (target: 3%)",
        ["", "Jitter of 1.5", "Drift of 4", "--shifts auto", "--hardening auto"],
        rows,
    )


def real_size() -> None:
    """The band that is matched is all that is read, so the scan needs few more rows than that."""
    scanner = Scanner(BINS, 96, np.arange(VIEWS) * 180 / VIEWS, 0, 3.3, shifts=moves(VIEWS, 1, 4))
    lines = scanner.scan(foam(BINS, 96, 2, 250), fine=1)
    for number, row in enumerate(lines):
        row[...] = counted(row, 3000, number)
    decided(
        lines[:8, ::20, ::20],
        replace(scanner, degrees=scanner.degrees[::20], shifts=np.zeros((75, 2))),
        "auto",
    )
    (left, seconds), without = decided(lines, scanner, "auto"), decided(lines, scanner, "none")[1]
    for _ in range(2):
        start = time.process_time()
        solve_all([lines[48]], parallel_beam(BINS, VIEWS))
    cost, a_slice = seconds - without, time.process_time() - start
    row = ["{:.2f}, {:.2f}".format(*left), f"{cost / fft_seconds():.0f}", f"{cost / a_slice:.0f}"]
    table(
        "At real size, with a jitter of 1 and a drift of 4 (target: 0.15, and 64 slices)",
        ["Shifts left", "FFTs", "Default solves of a slice", ""],
        [[*row, verdict(left.max() <= 0.15 and cost <= 64 * a_slice)]],
    )


def run() -> None:
    warnings.simplefilter("ignore")
    small_scans()
    real_size()
