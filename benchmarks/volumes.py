"""Whole volumes: what --across-slices gains, and what choosing a tuning costs.

Set HALF=settle for the objects on which constants may be tuned.
"""

import os
import time
from collections.abc import Iterator

import nibabel
import numpy as np
import scipy.ndimage

import slicerecon
from slicerecon._calibrate.adopting import calibrate
from slicerecon._calibrate.survey import survey
from slicerecon._common.listener import Journal, Listener
from slicerecon._jobs.tuning import tuned
from slicerecon._settings import ReadingSettings, SimulationSettings, SolverSettings
from slicerecon._tasks.simulate import Simulator

from . import ellipses
from .common import DATA, parallel_beam, solve_all, table, verdict

IS_SETTLING = os.environ.get("HALF") == "settle"
SIZE, SLICES, VIEWS, DEPTH = 128, 24, 90, 1.5
CHOICES = {
    "The defaults": {},
    "`--method fbp --filter auto`": {"method": "fbp", "filter": "auto"},
    "`--prior huber --nonnegative`": {"prior": "huber", "nonnegative": True, "method": "ba-gmres"},
    "`--prior tv --nonnegative`": {"prior": "tv", "nonnegative": True, "method": "ba-gmres"},
}


def rock(seed: int, shape: tuple[int, int, int]) -> np.ndarray:
    """A rod with round pores and grains of many sizes."""
    random, size = np.random.default_rng(seed), shape[1]
    z, y, x = np.ogrid[: shape[0], :size, :size]
    rod = np.hypot(y - size / 2, x - size / 2) < 0.45 * size
    volume = np.ones(shape, np.float32)
    for _ in range(12 * shape[0]):
        middle, radius = random.random(3) * shape, size * (0.006 + 0.06 * random.random() ** 3)
        near = [slice(max(int(m - radius), 0), int(m + radius) + 2) for m in middle]
        offsets = z[near[0]] - middle[0], y[:, near[1]] - middle[1], x[..., near[2]] - middle[2]
        inside = sum(offset**2 for offset in offsets) < radius**2
        volume[tuple(near)][inside] = random.choice([0, 0, 0.7, 1.2, 2])
    return volume * rod


def scanned(fine: np.ndarray, photons: float, views: int = VIEWS) -> tuple[np.ndarray, np.ndarray]:
    """The truth and noisy sinograms of a volume that is twice as fine in all three axes."""
    count, size = len(fine) // 2, fine.shape[1] // 2
    slices = fine.reshape(count, 2, 2 * size, 2 * size).mean(axis=1)
    wide = Simulator(slices.shape[1:], SimulationSettings(views=views)).project(list(slices))
    clean = np.reshape(wide, (count, views, size, 2)).mean(axis=3) / 2
    unit = DEPTH / clean.max()
    counts = np.random.default_rng(0).poisson(photons * np.exp(-unit * clean))
    noisy = -np.log(np.maximum(counts, 0.5) / photons) / unit
    return slices.reshape(count, size, 2, size, 2).mean(axis=(2, 4)), noisy.astype(np.float32)


def _real(name: str, stretch: float) -> np.ndarray:
    """Its middle, with cubic voxels."""
    volume = nibabel.load(DATA / name).get_fdata(dtype=np.float32).T
    if stretch != 1:
        volume = scipy.ndimage.zoom(volume, (stretch, 1, 1), order=1)
    first = len(volume) // 2 - SLICES
    margins = [((2 * SIZE - n) // 2, (2 * SIZE - n + 1) // 2) for n in volume.shape[1:]]
    return np.pad(volume[first : first + 2 * SLICES], [(0, 0), *margins])


def objects() -> Iterator[tuple[str, np.ndarray]]:
    shape = (2 * SLICES, 2 * SIZE, 2 * SIZE)
    yield "Rock", rock(0 if IS_SETTLING else 1, shape)
    if IS_SETTLING:
        yield "Brain template", _real("brain_mni152.nii.gz", 1)
    else:
        zooms = nibabel.load(DATA / "head_pd.nii.gz").header.get_zooms()
        yield "Head", _real("head_pd.nii.gz", zooms[2] / zooms[0])
        yield "Iguana", _real("iguana.nii.gz", 1)
    unrelated = [rock(seed, (2, *shape[1:])) for seed in range(2, 2 + SLICES)]
    yield "Unrelated pores", np.concatenate(unrelated)


def solved(sinograms: np.ndarray, **options) -> tuple[np.ndarray, float]:
    """The images, and the processor's seconds for the whole job."""
    layout = {"axes": "slice,angle,detector", "angles": "0:180", "signal": "attenuation"}
    began, center = time.process_time(), (sinograms.shape[2] - 1) / 2
    result = slicerecon.reconstruct(sinograms, center=center, quiet=True, **layout, **options)
    return result["reconstruction"].values, time.process_time() - began


def across_slices() -> None:
    ratios, seconds, names = {name: [] for name in CHOICES}, np.zeros((len(CHOICES), 2)), []
    for title, fine in objects():
        truth, sinograms = scanned(fine, 2000)
        for place, (name, options) in enumerate(CHOICES.items()):
            if not names:
                # The first job of a kind loads its kernels.
                solved(sinograms[:2], **options)
            runs = [solved(sinograms, across_slices=flag, **options) for flag in (False, True)]
            alone, together = (np.linalg.norm(images - truth) for images, _ in runs)
            ratios[name].append(together / alone)
            seconds[place] += [spent for _, spent in runs]
        names.append(title)
    rows = []
    for (name, found), (alone, together) in zip(ratios.items(), seconds, strict=True):
        most = [0.85, *[0.93 if "huber" in name else 0.85] * (len(found) - 2), 1.02]
        is_met = all(np.less_equal(found, most)) and together <= 1.3 * alone
        rows.append([name, *(f"{r:.2f}" for r in (*found, together / alone)), verdict(is_met)])
    table("With --across-slices over without", ["", *names, "Time", "Targets"], rows)


def against_svmbir() -> None:
    import svmbir

    angles, rows = -np.pi * np.arange(VIEWS) / VIEWS - np.pi / 2, []
    for title, fine in list(objects())[1:-1]:
        truth, sinograms = scanned(fine, 2000)
        ours = solved(sinograms, across_slices=True, **CHOICES["`--prior huber --nonnegative`"])[0]
        given = {"num_threads": 1, "verbose": 0, "svmbir_lib_path": "cache"}
        theirs = svmbir.recon(sinograms.transpose(1, 0, 2), angles, **given)
        ratio = np.linalg.norm(ours - truth) / np.linalg.norm(theirs - truth)
        rows.append([title, f"{ratio:.2f}", verdict(ratio <= 0.9)])
    table("Huber across slices, over svmbir on the whole volume", ["", "Error", "Target 0.9"], rows)


def cost_of_tuning() -> None:
    geometry, random = parallel_beam(2048, 1500), np.random.default_rng(0)
    clean = ellipses.sinogram(ellipses.blobs(1024, 0), geometry)
    means = 3000 * np.exp(-DEPTH * clean / clean.max())
    counts = np.array([random.poisson(means) for _ in range(12)], np.uint16)
    layout = {"axes": "slice,angle,detector", "angles": "0:180", "center": 1023.5}
    settings, journal = (
        ReadingSettings(flat=np.full((12, 1, 2048), 3000), **layout),
        Journal(Listener()),
    )
    found = survey(counts, settings, SimulationSettings(), journal)
    recipe, sinogram = (
        calibrate(found, settings, None, journal),
        np.log(3000 / counts[0], dtype="f"),
    )

    def seconds(action, *arguments) -> float:
        began = time.process_time()
        action(*arguments)
        return time.process_time() - began

    a_slice, rows = min(seconds(solve_all, [sinogram], geometry) for _ in range(2)), []
    for is_across in (False, True):
        choices = [SolverSettings(across_slices=is_across)]
        cost = seconds(tuned, recipe, found.frames, choices, False, None) / a_slice
        rows.append(["`--across-slices`" * is_across, f"{cost:.1f}", verdict(cost <= 16)])
    table("Choosing the tuning at real size, in default solves", ["", "Cost", "Target 16"], rows)


def run() -> None:
    across_slices()
    against_svmbir()
    cost_of_tuning()
