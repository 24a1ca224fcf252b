"""Whether the automatic steps leave generated sound scans as they are, and warn of none.

Set HALF=settle for the scans on which constants may be tuned, and SCANS for their number.
"""

import os
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from slicerecon import SliceReconError, SolverSettings
from slicerecon._calibrate.adopting import calibrate
from slicerecon._calibrate.reader import RowReader
from slicerecon._calibrate.recipe import Recipe
from slicerecon._calibrate.survey import survey
from slicerecon._common.listener import Journal, Listener
from slicerecon._jobs.tuning import tuned
from slicerecon._settings import ReadingSettings, SimulationSettings
from slicerecon._solvers.algorithm import resolve
from slicerecon._solvers.truncation import is_truncated
from slicerecon._store.scans import Record

from .common import solve_record, table, verdict
from .generated import DARK, KINDS, Scan

FIRST_SEED = 0 if os.environ.get("HALF") == "settle" else 5_000_000
# Images are compared at this resolution, in pixels, since the default blurs what noise hides.
BLUR = 2.0


class Read(NamedTuple):
    recipe: Recipe
    records: list[Record]


def read(scan: Scan, **options) -> Read:
    """What a job decides and stores, in this process."""
    data, flat, dark = scan.frames.values()
    layout = {"angles": scan.angles_deg, "angle_units": "deg", "axes": "slice,angle,detector"}
    settings, journal = (
        ReadingSettings(flat=flat, dark=dark, **layout | options),
        Journal(Listener()),
    )
    found = survey(data, settings, SimulationSettings(), journal)
    recipe = calibrate(found, settings, None, journal)
    recipe = tuned(recipe, found.frames, [SolverSettings()], False, None)
    reader, rows = RowReader(found.frames, recipe.measurement), range(scan.rows)
    sinograms, beams = reader.sinograms(rows), reader.open_beams(rows)
    return Read(recipe, [Record(s, open_beam=b) for s, b in zip(sinograms, beams, strict=True)])


def solve(recipe: Recipe, record: Record, center: float, **options) -> np.ndarray:
    tuning = recipe.tuning if recipe.is_one_volume else None
    algorithm = resolve(SolverSettings(**options), has_counts=True, tuning=tuning)
    return solve_record(record, replace(recipe.geometry.of_slice, center=center), algorithm).image


def field_of(scan: Scan) -> np.ndarray:
    """The pixels that every view sees."""
    axis = np.arange(scan.bins) - (scan.bins - 1) / 2
    return np.hypot(axis, axis[:, None]) < scan.bins / 2 - 5


def fullest_row(scan: Scan) -> int:
    return int(np.argmax(scan.line_integrals.sum(axis=(1, 2))))


def plain_logarithm(scan: Scan) -> tuple[np.ndarray, np.ndarray]:
    """And its standard deviation. Both are NaN where no photon came."""
    counts, flat = scan.frames["data"] - float(DARK), scan.frames["flat"].mean(axis=1) - DARK
    counts[counts <= 0] = np.nan
    return np.log(flat[:, None] / counts), counts**-0.5


def harm_done(scan: Scan) -> dict[str, str]:
    """By kind: the changed line integrals, objects that lost their values, and the warnings."""
    (recipe, records), (plain, noise), found = read(scan), plain_logarithm(scan), {}
    if len(recipe.measurement.views) < scan.views:
        return {"views": f"{scan.views - len(recipe.measurement.views)} were left out"}
    change = np.nan_to_num((np.array([record.sinogram for record in records]) - plain) / noise)
    # Taken together a row's changes are within the noise, and none is larger than noise ever is.
    if np.sqrt(np.mean(change**2, axis=(1, 2))).max() > 0.5 or np.abs(change).max() > 8:
        found["line integrals"] = f"by up to {np.abs(change).max():.0f} times the noise"
    if adopted := [text for topic, text in recipe.decisions if topic == "Adopted"]:
        found["adopted"] = adopted[0]
    if recipe.warnings:
        # A centre that was not found does spoil the image, so that warning is no false alarm.
        is_lost = np.abs(np.subtract(recipe.centers, scan.center)).max() > 1
        found["lost centres" if is_lost else "false alarms"] = recipe.warnings[0]

    row = fullest_row(scan)
    record, center = records[row], recipe.centers[row]
    unmended = record._replace(
        sinogram=np.where(np.isnan(plain[row]), record.sinogram, plain[row]).astype("f")
    )
    images = (solve(recipe, record, center), solve(recipe, unmended, center, method="fbp"))
    ours, theirs, truth = (
        scipy.ndimage.gaussian_filter(i, BLUR) for i in (*images, scan.truth(row))
    )
    masks, field = scan.masks(row), field_of(scan)
    # The data of a truncated scan leaves the level of the whole image open.
    level = np.sqrt(np.mean((theirs - truth)[field] ** 2)) * is_truncated(record.sinogram)
    for index, shape in enumerate(scan.shapes):
        weights = masks[index] * field
        for inner in masks[index + 1 :]:
            weights = weights * (1 - inner)
        if shape.density > 0 and weights.sum() > 1:
            mine, plain_mean, true = (
                np.vdot(i, weights) / weights.sum() for i in (ours, theirs, truth)
            )
            # Where FBP is itself off, by noise, streaks or truncation, so much more is allowed.
            if abs(mine - plain_mean) > 0.2 * abs(plain_mean) + max(abs(plain_mean - true), level):
                found["objects"] = f"shape {index} has {mine / plain_mean:.2f} of FBP's mean"
    return found


def run() -> None:
    count, totals = int(os.environ.get("SCANS", 3000)), {kind: Counter() for kind in KINDS}
    for seed in range(FIRST_SEED, FIRST_SEED + count):
        scan = Scan.drawn(seed)
        try:
            found = harm_done(scan)
        except SliceReconError as error:
            found = {"refused": str(error)}
        totals[scan.kind].update(["scans", *found])
        if found:
            print(scan, found, flush=True)
    names = ("scans", "views", "line integrals", "objects", "false alarms", "lost centres")
    names += ("adopted", "refused")
    totals["all"] = sum(totals.values(), Counter())
    rate = totals["all"]["false alarms"] / count
    title = f"Sound scans with harm or a warning. False alarms {rate:.2%}: {verdict(rate <= 0.005)}"
    table(title, ["Object", *names], [[k, *(t[n] for n in names)] for k, t in totals.items()])
