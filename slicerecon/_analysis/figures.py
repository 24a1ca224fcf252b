"""The per-slice diagnostics of each run, read straight from the stores."""

from collections.abc import Mapping
from itertools import product
from typing import Any

from .._formats.stack import reading
from .._settings import FBP
from .._store import arrays
from .._store.comparisons import grid_axes, member_name
from .._store.places import read_attributes, shown
from .._store.results import check_result

# Arrays over slices, and the run's `param`, `stop` and `back`.
Figures = dict[str, Any]

_ALWAYS = ("slice", "status", "message", "iterations", "regularization", "seconds")
_NORMS = ("residual_norm", "noise_norm")
_SCORES = ("rre", "psnr", "ssim")


def run_label(method: str, rules: Mapping[str, str]) -> str:
    """`rules` are those that tell the run from others of its method."""
    if method == FBP:
        return "FBP"
    name = method.upper() if "-" in method else method
    return ", ".join([name, *(f"{axis} {value}" for axis, value in rules.items())])


def read_figures(place: str) -> dict[str, Figures]:
    """By each run's label."""
    attributes = read_attributes(place) or {}
    if "compared_method" not in attributes:
        name = "as planned" if "plan" in attributes else check_result(place)["method"]
        return {run_label(name, {}): _read(place)}
    axes, stores = grid_axes(attributes), {}
    for method, param, stop in product(*axes.values()):
        rules = {n: rule for n, rule in (("param", param), ("stop", stop)) if len(axes[n]) > 1}
        stores[run_label(method, rules)] = f"{place}/{member_name(method, param, stop)}"
    return {label: _read(store) for label, store in stores.items()}


def _read(place: str) -> Figures:
    attributes = check_result(place)
    names = (*_ALWAYS, *_NORMS, *(_SCORES if read_attributes(f"{place}/rre") else ()))
    names += ("validation_error",) * bool(attributes.get("validate"))
    with reading(f"{shown(place)} (running its job again repairs it)"):
        figures = {name: arrays.open_array(place, name)[:] for name in names}
    return figures | {name: attributes.get(name) for name in ("param", "stop", "back")}
