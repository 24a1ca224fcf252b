"""Every setting, declared once. Flags, Python keywords and stored attributes follow from these.

Nothing heavy is imported here, so that `--help` is instant.
"""

from .cluster import ClusterSettings
from .export import ExportSettings
from .group import Group, convert, flag, refuse_unknown, speaking_python
from .job import VolumeSettings, WarningSettings
from .kinds import REGION, SPAN, SWITCH, select, select_region
from .reading import ReadingSettings, SimulationSettings
from .solver import (
    DISC,
    FBP,
    METHODS,
    MOST_STEPS,
    PARAMS,
    PROJECTORS,
    STOPS,
    PythonSettings,
    SolverSettings,
    as_pair,
    is_plain_fbp,
    is_split,
    process_of,
)

__all__ = [
    "DISC",
    "FBP",
    "METHODS",
    "MOST_STEPS",
    "PARAMS",
    "PROJECTORS",
    "REGION",
    "SPAN",
    "STOPS",
    "SWITCH",
    "ClusterSettings",
    "ExportSettings",
    "Group",
    "PythonSettings",
    "ReadingSettings",
    "SimulationSettings",
    "SolverSettings",
    "VolumeSettings",
    "WarningSettings",
    "as_pair",
    "convert",
    "flag",
    "is_plain_fbp",
    "is_split",
    "process_of",
    "refuse_unknown",
    "select",
    "select_region",
    "speaking_python",
]
