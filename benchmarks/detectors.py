"""The quality benchmark's objects, as real detectors would have measured them."""

from dataclasses import replace
from functools import cache

import numpy as np
import scipy.ndimage

from slicerecon._solvers.fbp import fbp

from . import ellipses
from .cases import HALVES, KINDS, NOISES, SIZE, VIEWS, Case, make_object
from .common import parallel_beam

# The thickest path lets exp(-2) of the beam through.
DEPTH = 2.0
FLATS = 10


def blur(values: np.ndarray, bins: float) -> np.ndarray:
    return scipy.ndimage.gaussian_filter1d(values, bins, axis=-1) if bins else values


def counted(
    clean: np.ndarray, photons: float, spread: float, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Line integrals from photons that a scintillator spreads, and the flat field's counts."""
    counts = blur(random.poisson(photons * np.exp(-clean.astype(float))).astype(float), spread)
    flat = blur(random.poisson(photons, (FLATS, clean.shape[1])).mean(axis=0), spread)
    return -np.log(np.maximum(counts, 0.5) / flat).astype(np.float32), flat


@cache
def blurred_cases(half: str, views: int) -> list[Case]:
    """Sixteen cases with one geometry: every kind of image with four kinds of blurred noise."""
    geometry, turn = parallel_beam(SIZE, views), VIEWS.index(views) + HALVES.index(half)
    variant = 2 * VIEWS.index(views) + HALVES.index(half)
    random, found = np.random.default_rng([1, variant]), []
    for position, kind in enumerate(KINDS):
        truth, clean = make_object(kind, variant, geometry)
        unit = DEPTH / clean.max()
        truth, clean = truth * unit, clean * unit
        for index, spread in enumerate((0.7, 1.2, 2.0, 0.9)):
            level = NOISES[1 + (turn + position + index) % 3]
            wanted = level * np.linalg.norm(clean)
            if index == 3:
                # The blur spreads the object too, and the flat field leaves faint rings.
                photons = np.exp(clean).sum() / wanted**2 / (2 * np.sqrt(np.pi) * spread)
                data, flat = counted(clean, photons, spread, random)
                seen = scipy.ndimage.gaussian_filter(truth, spread)
                found.append(Case(kind, level, "counts", geometry, seen, data, np.nan, flat))
                continue
            noise = blur(random.standard_normal(clean.shape), spread)
            # With the widest blur comes the white noise of the camera behind it.
            noise += (index == 2) * 0.1 * random.standard_normal(clean.shape)
            data = (clean + noise * wanted / np.linalg.norm(noise)).astype(np.float32)
            found.append(Case(kind, level, f"blur {spread}", geometry, truth, data, wanted))
    return found


@cache
def metal_cases(half: str, views: int) -> list[Case]:
    """Every kind of image with two pins that starve their rays, and a third that is less dense."""
    geometry, variant = parallel_beam(SIZE, views), 2 * VIEWS.index(views) + HALVES.index(half)
    random, found = np.random.default_rng([2, variant]), []
    for position, kind in enumerate(KINDS):
        truth, clean = make_object(kind, variant, geometry)
        unit, density = DEPTH / clean.max(), (0.3, 0.6)[(position + variant) % 2]
        pins = [(density, x, random.uniform(-30, 30), 8, 8, 0) for x in (-45, 40)]
        pins.append((density / 5, random.uniform(-20, 20), 55, 8, 8, 0))
        photons = (3e3, 3e4)[position // 2 == variant // 2 % 2]
        data, flat = counted(
            clean * unit + ellipses.sinogram(pins, geometry, 4), photons, 0, random
        )
        case = Case(kind, np.nan, "metal", geometry, truth * unit, data, np.nan, flat)
        near = scipy.ndimage.binary_dilation(ellipses.image(pins, geometry) > 0, iterations=4)
        cores = [ellipses.image([(1, *pin[1:3], 6, 6, 0)], geometry) == 1 for pin in pins]
        values = [pin[0] + case.truth[core].mean() for pin, core in zip(pins, cores, strict=True)]
        found.append(replace(case, judged=~near, inclusions=tuple(zip(cores, values, strict=True))))
    return found


def best_fbp_error(case: Case) -> float:
    """Of FBP under the Gaussian blur that comes nearest to the truth."""
    image = fbp(case.sinogram, case.geometry)
    widths = (0, *np.geomspace(0.3, 8, 40))
    return min(case.error(scipy.ndimage.gaussian_filter(image, width)) for width in widths)
