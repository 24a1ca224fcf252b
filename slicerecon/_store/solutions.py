"""What plots and tables take: a result, a `Solution` as a result of one slice, or many by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._errors import SliceReconError
from .._solvers.problem import Solution
from .results import diagnostics_of, long_name


def as_results(given: object) -> xr.Dataset | Mapping[str, xr.Dataset | Solution]:
    """Return a result as a dataset, or a mapping of results as it is. Raises on anything else."""
    if isinstance(given, Solution):
        return _as_dataset(given)
    if not isinstance(given, Mapping):
        raise SliceReconError(
            f"a result is needed, not a {type(given).__name__}; open_result opens one"
        )
    if isinstance(given, xr.Dataset) and "status" not in given:
        raise SliceReconError(
            "the dataset has no `status`; give a whole result, as open_result returns it"
        )
    if not given:
        raise SliceReconError("the mapping of results is empty; at least one is needed")
    return given


def _as_dataset(solution: Solution) -> xr.Dataset:
    """Return a `Solution` as a dataset with the variables of a stored result."""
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
