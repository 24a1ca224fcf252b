"""Missing angles: the task of the Helsinki Tomography Challenge 2022, on its training phantoms.

Each scan is cut to an arc, with every second view and bins averaged in fours, and solved on 128
pixels. The image is enlarged to the truth's 512 by cubic splines and cut at Otsu's threshold.
`HALF=settle` takes the start angle on which options may be chosen; the others are for reporting.
"""

import os

import numpy as np
import scipy.io
from skimage.filters import threshold_otsu
from skimage.transform import resize

from slicerecon import FanGeometry, Solution, Status

from .common import DATA, solve_all, table, verdict

PHANTOMS = ("ta", "tb", "tc", "td")
# The least mean score for each arc in degrees.
TARGETS = {90: 0.97, 60: 0.93, 30: 0.87}
STARTS = (0,) if os.environ.get("HALF") == "settle" else (75, 150, 225)
BINNING, EVERY = 4, 2
# Per millimetre.
ACRYLIC = 0.0345
TV = {"prior": "tv", "nonnegative": True, "max_iter": 500}
BOUNDED = TV | {"support": "disc", "upper": ACRYLIC}
# What `--hardening auto` finds on the whole scan of td, and about the acrylic's value under it.
HARDENED = BOUNDED | {"hardening": 0.29, "upper": 0.0545}
CHOICES = {
    "`--method fbp --filter auto`": {"method": "fbp", "filter": "auto"},
    "The defaults": {},
    "`--prior tv --nonnegative --max-iter 500`": TV,
    "And `--support disc --upper 0.0345`": BOUNDED,
    "And `--hardening 0.29`, with `--upper 0.0545`": HARDENED,
}


def arc(phantom: str, start: float, degrees: float) -> tuple[np.ndarray, FanGeometry]:
    file = DATA / "htc2022" / f"htc2022_{phantom}_full.mat"
    scan = scipy.io.loadmat(file, simplify_cells=True)["CtDataFull"]
    stated = scan["parameters"]
    views = np.flatnonzero((stated["angles"] >= start) & (stated["angles"] <= start + degrees))
    views = views[::EVERY]
    sinogram = scan["sinogram"][views].reshape(len(views), -1, BINNING).mean(axis=2)
    return sinogram.astype("f"), FanGeometry(
        angles_rad=np.radians(stated["angles"][views]),
        bins=sinogram.shape[1],
        bin_size=BINNING * stated["pixelSizePost"],
        shape=(512 // BINNING,) * 2,
        source_origin=stated["distanceSourceOrigin"],
        source_detector=stated["distanceSourceDetector"],
    )


def score(phantom: str, found: Solution) -> float:
    """Matthews' correlation, which is Pearson's of two images of booleans."""
    file = DATA / "htc2022" / f"htc2022_{phantom}_full_recon_fbp_seg.mat"
    (truth,) = (value for name, value in scipy.io.loadmat(file).items() if name[0] != "_")
    image = resize(found.image.clip(0), truth.shape, order=3)
    return float(np.corrcoef((image > threshold_otsu(image)).ravel(), truth.ravel() > 0)[0, 1])


def measure(degrees: int, options: dict) -> tuple[list[float], list[Solution]]:
    scores, solutions, options = [], [], dict(options)
    hardening = options.pop("hardening", 0)
    for phantom in PHANTOMS:
        for start in STARTS:
            sinogram, geometry = arc(phantom, start, degrees)
            solutions += solve_all([sinogram + hardening * sinogram**2], geometry, **options)
            scores.append(score(phantom, solutions[-1]))
    return scores, solutions


def run() -> None:
    rows, checks = [], []
    for name, options in CHOICES.items():
        rows.append([name])
        for degrees, target in TARGETS.items():
            scores, solutions = measure(degrees, options)
            mean = np.mean(scores)
            rows[-1].append(f"{mean:.3f} ({min(scores):.3f})")
            if "upper" in options:
                steps = [found.iterations for found in solutions]
                ended = sum(found.status is Status.CONVERGED for found in solutions)
                figures = (f"{min(steps)} to {max(steps)}", f"{ended} of {len(steps)}")
                checks.append(
                    [
                        options.get("hardening", 0),
                        degrees,
                        *figures,
                        f"{mean:.3f}",
                        target,
                        verdict(mean >= target),
                    ]
                )
    title = f"Matthews' correlation: the mean (and the worst) of arcs from {STARTS} degrees"
    table(title, ["", *(f"{degrees} degrees" for degrees in TARGETS)], rows)
    table(
        "With both bounds",
        ["`--hardening`", "Degrees", "Steps", "Converged", "Mean", "Target", ""],
        checks,
    )
