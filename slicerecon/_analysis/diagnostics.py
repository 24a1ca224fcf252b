"""The per-slice diagnostics of each run, read straight from the stores."""

from collections.abc import Mapping, Sequence
from typing import Any

from .._io.stack import reading
from .._settings import FBP
from .._store import arrays
from .._store.comparisons import USED, Cell, cells, grid_axes, label, member_name, relevant
from .._store.places import read_attributes, shown
from .._store.results import check_result

# Arrays over slices, and the run's `param`, `stop` and `back`, as given and as used.
Diagnostics = dict[str, Any]

_ALWAYS = ("slice", "status", "message", "iterations", "regularization", "seconds")
_NORMS = ("residual_norm", "noise_norm")
_SCORES = ("rre", "psnr", "ssim")


def run_label(cell: Cell, axes: Mapping[str, Sequence[Any]]) -> str:
    """Name a run by its method, and by the settings that tell it from others of that method."""
    method = str(cell["method"])
    varied = {n: v for n, v in relevant(cell).items() if n != "method" and len(axes[n]) > 1}
    name = method.upper() if "-" in method or method == FBP else method
    return ", ".join([name, *(f"{axis} {label(value)}" for axis, value in varied.items())])


def read_diagnostics(place: str) -> dict[str, Diagnostics]:
    """Read the per-slice diagnostics of a result or a comparison, by each run's label."""
    attributes = read_attributes(place) or {}
    if "compared_method" not in attributes:
        name = "as planned" if "plan" in attributes else check_result(place)["method"]
        return {run_label({"method": name}, {}): _read(place)}
    axes = grid_axes(attributes)
    stores = {run_label(cell, axes): f"{place}/{member_name(cell)}" for cell in cells(axes)}
    return {name: _read(store) for name, store in stores.items()}


def _read(place: str) -> Diagnostics:
    attributes = check_result(place)
    names = (*_ALWAYS, *_NORMS, *(_SCORES if read_attributes(f"{place}/rre") else ()))
    if attributes.get("validate"):
        names += ("validation_error",)
    with reading(f"{shown(place)} (running its job again repairs it)"):
        diagnostics = {name: arrays.open_array(place, name)[:] for name in names}
    return diagnostics | {name: attributes.get(name) for name in ("param", "stop", "back", *USED)}
