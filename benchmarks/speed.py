"""Slices of real size, in FFTs on one core: operators and solves, beside algotom."""

from functools import cache, partial

import matplotlib.pyplot as plt
import numpy as np

from slicerecon._projectors.fourier.pair import fourier_pair
from slicerecon._projectors.pair import Operator

from . import real_size
from .band import unhurried
from .common import OUT, best_time, one_core, solve_all, table, verdict
from .real_size import GEOMETRY, fft_seconds

NONNEGATIVE = {"method": "ba-gmres", "nonnegative": True}
SOLVES = {
    "`--method fbp`": {"method": "fbp"},
    "`--method fbp --filter auto`": {"method": "fbp", "filter": "auto"},
    "The default, `ba-gkb`": {},
    "`ba-gmres`": {"method": "ba-gmres"},
    "`ba-gmres --prior tv --nonnegative`": NONNEGATIVE | {"prior": "tv"},
    "`ba-gmres --prior huber --nonnegative`": NONNEGATIVE | {"prior": "huber"},
}


@cache
def clean() -> np.ndarray:
    return real_size.sinogram(real_size.sandstone(0))


def error(image: np.ndarray) -> float:
    truth = real_size.image(real_size.sandstone(0))
    return float(np.linalg.norm(image - truth) / np.linalg.norm(truth))


def in_ffts(action, repeats: int = 3) -> float:
    return best_time(action, repeats) / fft_seconds()


def operators():
    pair, image = fourier_pair(GEOMETRY), real_size.image(real_size.sandstone(0))
    for operator in Operator:
        vector = (image if operator.makes_sinogram else clean()).reshape(-1)
        cost = in_ffts(partial(pair, operator, [vector]), 7)
        yield f"Operator {operator.name}", f"{cost:.1f}", "", "", f"4: {verdict(cost <= 4)}"


def picture(images: dict[str, np.ndarray]) -> None:
    """For the README: a whole slice, and a part of it by each method."""
    figure, (whole, *parts) = plt.subplots(1, 4, figsize=(11, 3.05), layout="constrained")
    grey = {"cmap": "gray", "vmin": -0.0002, "vmax": 0.0022}
    top, left, side = 800, 1100, 240
    whole.imshow(images["the defaults"], **grey)
    whole.add_patch(plt.Rectangle((left, top), side, side, fill=False, color="orange"))
    whole.set_title("2048 x 2048 pixels", fontsize=11)
    for ax, (name, image) in zip(parts, images.items(), strict=True):
        ax.imshow(image[top : top + side, left : left + side], **grey)
        ax.set_title(name, fontsize=11)
    for ax in figure.axes:
        ax.set_axis_off()
    figure.savefig(OUT / "slice.png", dpi=90)


def solves():
    data, pair, found = real_size.measured(clean(), 0), fourier_pair(GEOMETRY), {}
    for name, options in SOLVES.items():
        solve = partial(solve_all, [data], GEOMETRY, pair, **options)
        found[name], cost = solve()[0], in_ffts(solve, 2)
        with unhurried():
            slow = error(solve()[0].image)
        errors = f"{error(found[name].image):.4f} ({slow:.4f})"
        yield name, f"{cost:.0f}", found[name].iterations, errors, ""
    _, fitted, default, *_, huber = (solution.image for solution in found.values())
    titles = ("--method fbp --filter auto", "the defaults", "--prior huber --nonnegative")
    picture(dict(zip(titles, (fitted, default, huber), strict=True)))


def peers():
    from algotom.rec import reconstruction

    data = real_size.measured(clean(), 0)
    common = {"angles": np.array(GEOMETRY.angles_rad), "apply_log": False, "ncore": 1}
    for name, method in (
        ("FBP", partial(reconstruction.fbp_reconstruction, gpu=False)),
        ("direct Fourier inversion", reconstruction.dfi_reconstruction),
    ):
        method(data[:, :64], 31.5, **common)
        cost = in_ffts(partial(method, data, GEOMETRY.center, **common), 1)
        yield f"algotom's {name}", f"{cost:.0f}", "", "", ""


def run() -> None:
    rows = [*operators(), *solves()]
    with one_core():
        rows += peers()
    title = f"One slice of real size on one core; an FFT took {1e3 * fft_seconds():.1f} ms"
    table(title, ["", "FFTs", "Steps", "Error (in the whole band, with all steps)", "Target"], rows)
