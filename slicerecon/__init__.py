"""Slice-by-slice CT reconstruction with hybrid Krylov methods, on Dask.

The names in `__all__` are the whole public interface. They are imported on first use, so that the
command line starts at once.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._version import __version__

if TYPE_CHECKING:
    from . import plot
    from ._api import compare, export, import_scan, preview, reconstruct, simulate
    from ._errors import SliceReconError
    from ._geometry import FanGeometry, ParallelGeometry
    from ._phantoms import phantom
    from ._settings import SolverSettings
    from ._solvers.matrices import solve
    from ._solvers.operators import mismatch, projectors
    from ._solvers.problem import Solution, Status
    from ._store.datasets import open_result, open_scan
    from ._store.tables import to_table

__all__ = [
    "FanGeometry",
    "ParallelGeometry",
    "SliceReconError",
    "Solution",
    "SolverSettings",
    "Status",
    "__version__",
    "compare",
    "export",
    "import_scan",
    "mismatch",
    "open_result",
    "open_scan",
    "phantom",
    "plot",
    "preview",
    "projectors",
    "reconstruct",
    "simulate",
    "solve",
    "to_table",
]

_HOMES = {
    "._api": ("compare", "export", "import_scan", "preview", "reconstruct", "simulate"),
    "._errors": ("SliceReconError",),
    "._geometry": ("FanGeometry", "ParallelGeometry"),
    "._solvers.matrices": ("solve",),
    "._solvers.operators": ("mismatch", "projectors"),
    "._solvers.problem": ("Solution", "Status"),
    "._phantoms": ("phantom",),
    "._settings": ("SolverSettings",),
    "._store.datasets": ("open_result", "open_scan"),
    "._store.tables": ("to_table",),
}


def __getattr__(name: str) -> Any:
    if name == "plot":
        return importlib.import_module(".plot", __name__)
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home, __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
