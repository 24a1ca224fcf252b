"""Plans, which give ranges of slices their own solver settings."""

import os
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from .._common.names import local_path
from .._common.text import read_text
from .._errors import SliceReconError
from .._settings import SPAN, SolverSettings, convert, refuse_unknown, select

_FORM = 'a plan is a list of [[range]] tables, each with slices = "A:B" and its own settings'


@dataclass(frozen=True)
class Plan:
    """The solver settings of each slice: those of its range, or else the default."""

    default: SolverSettings
    # Slices are counted as in the input.
    ranges: tuple[tuple[range, SolverSettings], ...] = ()

    def of(self, row: int) -> SolverSettings:
        """Returns the settings of the slice at this place in the input."""
        return next((settings for rows, settings in self.ranges if row in rows), self.default)

    @property
    def all_settings(self) -> list[SolverSettings]:
        return [self.default, *(settings for _, settings in self.ranges)]

    def as_json(self) -> list[dict[str, Any]]:
        """Returns each range with the settings in which it differs from the default."""
        default = asdict(self.default)
        return [
            {"slices": f"{rows.start}:{rows.stop}"}
            | {name: value for name, value in asdict(settings).items() if value != default[name]}
            for rows, settings in self.ranges
        ]


def make_plan(given: Any, default: SolverSettings, count: int) -> Plan:
    """Reads a plan: a TOML file, a list of tables like its own, or ranges mapped to settings."""
    where = f"the plan {given}" if isinstance(given, str | os.PathLike) else "the plan"
    ranges: list[tuple[range, SolverSettings]] = []
    for number, entry in enumerate(_entries(given, where), 1):
        if not isinstance(entry, Mapping) or "slices" not in entry:
            raise SliceReconError(f"range {number} of {where} names no slices; {_FORM}")
        changes = {str(name).replace("-", "_"): value for name, value in entry.items()}
        refuse_unknown(changes, ["slices", *SolverSettings._names()], f"range {number} of {where}")
        try:
            rows = select(convert("slices", SPAN, changes.pop("slices")), count)
            settings = replace(default, **changes)
        except SliceReconError as error:
            raise SliceReconError(f"range {number} of {where}: {error}") from None
        for earlier, (other, _) in enumerate(ranges, 1):
            if (shared := max(rows.start, other.start)) < min(rows.stop, other.stop):
                raise SliceReconError(
                    f"ranges {earlier} and {number} of {where} both hold slice {shared}"
                )
        ranges.append((rows, settings))
    return Plan(default, tuple(sorted(ranges, key=lambda entry: entry[0].start)))


def _entries(given: Any, where: str) -> Sequence[Any]:
    if isinstance(given, str | os.PathLike):
        text = read_text(local_path(given), "the plan")
        try:
            tables = tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            raise SliceReconError(f"{where} is not valid TOML: {error}") from None
        if list(tables) != ["range"]:
            found = f"has {next(n for n in tables if n != 'range')!r}" if tables else "is empty"
            raise SliceReconError(f"{where} {found}; {_FORM}")
        return tables["range"] if isinstance(tables["range"], list) else [tables["range"]]
    if isinstance(given, Mapping):
        return [
            {"slices": span, **(asdict(entry) if isinstance(entry, SolverSettings) else entry)}
            if isinstance(entry, Mapping | SolverSettings)
            else None
            for span, entry in given.items()
        ]
    if given is not None and not isinstance(given, list | tuple):
        raise SliceReconError(f"{where} is a {type(given).__name__}; {_FORM}")
    return given or []
