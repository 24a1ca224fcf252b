"""The settings that a comparison varies, from the lists that were given."""

import os
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from .._errors import SliceReconError
from .._functions import UserFunction
from .._settings import METHODS, SWITCH, SolverSettings, as_pair, convert, flag
from .._store.comparisons import BASELINES, GRID, label

_SETTINGS = {item.name: item for item in fields(SolverSettings)}
_SWITCH_WORDS = {"on": True, "off": False}


def make_grid(options: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the values to compare of `method`, `param`, `stop` and any setting with a list."""
    given = {"method": METHODS, "param": "auto", "stop": "auto"}
    given |= {name: value for name, value in options.items() if value is not None}
    names = [
        *GRID,
        *(n for n in (*_SETTINGS, "projector") if n not in GRID and _is_list(given.get(n))),
    ]
    return {name: _values(name, given[name]) for name in names}


def _is_list(value: Any) -> bool:
    if isinstance(value, str):
        return "," in value and not os.path.exists(value)
    return hasattr(value, "__iter__") and not callable(value) and getattr(value, "ndim", 1) == 1


def _values(name: str, given: Any) -> list[Any]:
    if isinstance(given, Mapping):
        found = [_named(name, title, _value(name, value)) for title, value in given.items()]
    else:
        listed = (
            given.split(",") if isinstance(given, str) else given if _is_list(given) else [given]
        )
        # The baselines are in every comparison anyway.
        skipped = ("", *BASELINES) if name == "method" else ("",)
        found = [_value(name, v) for v in listed if str(v).strip().lower() not in skipped]
    if not found:
        raise SliceReconError(
            f"{flag(name)} needs at least one value" + (" besides fbp" if name == "method" else "")
        )
    if name == "projector" and sum(isinstance(value, str) for value in set(found)) > 1:
        raise SliceReconError("a comparison takes one built-in pair, beside any of your own")
    if bad := next((value for value in found if "," in label(value)), None):
        raise SliceReconError(
            f"{flag(name)} has {label(bad)!r}, but a name in a list can have no comma"
        )
    return _told_apart(list(dict.fromkeys(found)))


def _value(name: str, given: Any) -> Any:
    if name == "projector":
        return as_pair(given)
    item, word = _SETTINGS[name], given.strip().lower() if isinstance(given, str) else None
    if given is None or (item.default is None and word in ("none", "auto")):
        return item.default
    kind = item.metadata["kind"]
    return convert(name, kind, _SWITCH_WORDS.get(word or "", given) if kind is SWITCH else given)


def _named(name: str, title: object, value: Any) -> Any:
    """Give a function the name of its key in a mapping."""
    if not isinstance(value, UserFunction) and label(value) != str(title):
        raise SliceReconError(
            f"{flag(name)} gives {label(value)} the name {title!r}, but only functions take names"
        )
    return value.renamed(str(title)) if isinstance(value, UserFunction) else value


def _told_apart(values: list[Any]) -> list[Any]:
    """Number the functions that share a name, as lambdas do."""
    found: dict[str, Any] = {}
    for value in sorted(values, key=lambda value: isinstance(value, UserFunction)):
        names = [label(value), *(f"{value}_{number}" for number in range(2, len(values) + 1))]
        found[next(name for name in names if name not in found)] = value
    named = {id(v): v.renamed(n) if isinstance(v, UserFunction) else v for n, v in found.items()}
    return [named[id(value)] for value in values]
