"""`--rings` beside algotom's `remove_all_stripe`, on stripes of each kind."""

import numpy as np

from slicerecon._preprocess.stripes import remove_stripes

from . import real_size
from .common import parallel_beam, solve_all, table, verdict

KINDS = ("none", "fine", "wide", "bent", "partial", "unresponsive", "all")
# The sizes of algotom's two filters: its defaults, and two pairs for narrower detectors.
FILTERS = ((51, 21), (31, 9), (15, 5))


def striped(sinogram: np.ndarray, kind: str, seed: int) -> np.ndarray:
    random, (views, bins), found = np.random.default_rng(seed), sinogram.shape, sinogram.copy()

    def places(count: int) -> np.ndarray:
        return random.integers(bins // 8, bins - bins // 8, count)

    if kind in ("fine", "all"):
        found += 0.02 * random.standard_normal(bins).astype("f")
    if kind in ("wide", "all"):
        for place in places(2):
            width = random.integers(3, max(7, bins // 40))
            found[:, place : place + width] += random.choice([-0.2, 0.2])
    if kind in ("bent", "all"):
        found[:, places(bins // 30)] *= 1.08
    if kind in ("partial", "all"):
        for place in places(3):
            first = random.integers(2 * views // 3)
            found[first : first + views // 3, place] += random.choice([-0.3, 0.3])
    if kind in ("unresponsive", "all"):
        for place in places(3):
            found[:, place : place + 2] = 0.7 + 0.002 * random.standard_normal((views, 2))
    return found


def errors(bins: int, kind: str, seed: int) -> list[float]:
    """As multiples of a clean scan's: untreated, ours, and algotom's with each pair of filters."""
    from algotom.prep.removal import remove_all_stripe

    geometry, discs = parallel_beam(bins, 3 * bins // 4), real_size.sandstone(seed, bins)
    clean = real_size.measured(real_size.sinogram(discs, geometry), seed, 20_000)
    faulty, truth = striped(clean, kind, seed), real_size.image(discs, bins)
    treated = [remove_all_stripe(faulty.copy(), 3.0, *sizes) for sizes in FILTERS]
    solutions = solve_all([clean, faulty, remove_stripes(faulty), *treated], geometry)
    least, *others = (np.linalg.norm(solution.image - truth) for solution in solutions)
    return [error / least for error in others]


def run() -> None:
    rows = []
    for bins in (256, 768):
        for kind in KINDS:
            left, ours, *theirs = np.mean([errors(bins, kind, seed) for seed in (1, 2)], axis=0)
            figures = [f"{error:.2f}" for error in (left, ours, theirs[0], min(theirs))]
            rows.append((bins, kind, *figures, verdict(ours <= theirs[0])))
    header = ["Bins", "Stripes", "Left", "`--rings`", "algotom", "Its best filters", "Target"]
    table("The default's error, as a multiple of a clean scan's", header, rows)
