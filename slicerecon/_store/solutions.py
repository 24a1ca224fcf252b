"""A `Solution` as a result of one slice, so that plots and tables take it too."""

from typing import Any

import numpy as np
import xarray as xr

from .._solvers.problem import Solution
from .results import diagnostics_of, long_name


def as_result(solution: Solution) -> xr.Dataset:
    """Returns a `Solution` as a dataset with the variables of a stored result."""
    figures, steps = diagnostics_of(solution), solution.iterations
    variables: dict[str, Any] = {"status": ("slice", [int(solution.status)])}
    figures = {"projected_singular_values": [], "projected_data": []} | figures
    for name, value in figures.items():
        about = long_name(name)
        if not about or (solution._truth is None and name.startswith("rre")):
            continue
        if np.ndim(value):
            value = np.concatenate([value, np.full(steps, np.nan)])[:steps]
        variables[name] = (
            ("slice", "iteration")[: np.ndim(value) + 1],
            [value],
            {"long_name": about},
        )
    for name, image in (("reconstruction", solution.image), ("truth", solution._truth)):
        if image is not None:
            variables[name] = (("slice", "y", "x"), np.atleast_2d(image)[None])
    coordinates = {"slice": [0], "iteration": np.arange(1, steps + 1)}
    return xr.Dataset(variables, coordinates, {"method": solution._method})
