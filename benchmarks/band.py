"""What the band and the early stop cost in error, on the quality benchmark."""

import contextlib
from unittest import mock

import numpy as np

from slicerecon._solvers.krylov import wiener_steps
from slicerecon._solvers.slices import Slice

from .cases import VIEWS, cases
from .common import table, verdict
from .detectors import blurred_cases
from .quality import CHOICES, HALF, solved


@contextlib.contextmanager
def unhurried():
    """Solves keep the whole band, and go on until the residual is flat."""
    with (
        mock.patch.object(Slice, "_choose_band", lambda _: None),
        mock.patch.object(wiener_steps, "_UNCHANGED", 0.0),
    ):
        yield


def run() -> None:
    chosen = [
        case for views in VIEWS for make in (cases, blurred_cases) for case in make(HALF, views)
    ]
    rows = []
    for name, options in CHOICES.items():
        if name == "`--nonnegative`" or options.get("prior") == "tv":
            continue
        errors = np.array([case.error(solved(case, **options).image) for case in chosen])
        with unhurried():
            ratios = errors / [case.error(solved(case, **options).image) for case in chosen]
        figures = (f"{value:.3f}" for value in np.percentile(ratios, [50, 100]))
        beyond = int((ratios > 1.01).sum())
        rows.append([name, *figures, f"{beyond} of {len(ratios)}", verdict(not beyond)])
    header = ["", "Median", "Worst", "Beyond 1%", "Target"]
    table("Error over that in the whole band, with all steps", header, rows)
