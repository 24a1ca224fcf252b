"""How a setting is declared and checked, and how errors name it: as a flag or a keyword."""

from __future__ import annotations

import contextlib
import difflib
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from .._errors import SliceReconError
from .kinds import SWITCH, Kind


def flag(name: str) -> str:
    """Returns the command line's flag for a setting: `max_iter` gives `--max-iter`."""
    return "--" + name.replace("_", "-")


@contextlib.contextmanager
def speaking_python() -> Iterator[None]:
    """Rewords the errors that leave the block, so that they name keywords and not flags."""
    try:
        yield
    except SliceReconError as error:
        if error._with_flags is None:
            error._with_flags, error.args = str(error), (_with_keywords(str(error)),)
        raise


def _with_keywords(text: str) -> str:
    """`--max-iter 5` becomes `max_iter=5`. Commands in backquotes stay as they are."""
    kinds = {
        item.name: item.metadata["kind"]
        for group in Group.__subclasses__()
        for item in fields(group)
    } | {"overwrite": SWITCH}

    def keyword(found: re.Match[str]) -> str:
        name, rest, word = (found[1] or "").replace("-", "_"), found[2] or "", found[3] or ""
        if name not in kinds:
            return found[0]
        if kinds[name] is SWITCH:
            return name + ("=True" if word != "is" else "") + rest
        is_a_choice = word in ("none", *(kinds[name].metavar or "").split("|"))
        if not is_a_choice and not re.search(r"[\dA-Z,]", word):
            return name + rest
        return f"{name}={word}" if re.fullmatch(r"-?[\d.]+", word) else f'{name}="{word}"'

    text = re.sub(r"`[^`]*`|(?<![^\s(])--([a-z][a-z-]*)( ([\w:,.-]*\w))?", keyword, text)
    return re.sub(r"(?<=with )-o\b|(?<=give )-o\b", "output=", text)


def setting(default: Any, kind: Kind, text: str, *steps: str) -> Any:
    """Declares a setting, with its default, its kind and its help `text`.

    `steps` name the modules of `_preprocess` that the setting governs.
    """
    return field(default=default, metadata={"kind": kind, "help": text, "steps": steps})


def convert(name: str, kind: Kind, value: Any) -> Any:
    """Returns a setting's value in its stored form, or raises an error that names its flag."""
    try:
        return kind.convert(value)
    except (TypeError, ValueError, OverflowError):
        raise SliceReconError(f"{flag(name)} is {value!r} but must be {kind.needs}") from None


@dataclass(frozen=True, kw_only=True)
class Group:
    """Settings that belong together. Values are checked and put in one form when it is made."""

    def __post_init__(self) -> None:
        for item in fields(self):
            value = getattr(self, item.name)
            value = (
                item.default if value is None else convert(item.name, item.metadata["kind"], value)
            )
            object.__setattr__(self, item.name, value)

    @classmethod
    def _names(cls) -> list[str]:
        return [item.name for item in fields(cls)]

    @classmethod
    def _pick(cls, options: Mapping[str, Any]) -> Self:
        return cls(**{name: options[name] for name in cls._names() if name in options})

    def _changed(self) -> dict[str, Any]:
        """The settings that are not at their defaults."""
        values = {item.name: (getattr(self, item.name), item.default) for item in fields(self)}
        return {
            name: value
            for name, (value, default) in values.items()
            if (value is not None if default is None else value != default)
        }


def refuse_unknown(given: Iterable[str], known: Iterable[str], where: str) -> None:
    """Raises for a name that is not known, and suggests the nearest that is."""
    names = list(known)
    for name in given:
        if name not in names:
            close = difflib.get_close_matches(str(name), names, n=1)
            advice = f"did you mean {close[0]!r}?" if close else f"it takes {', '.join(names)}"
            raise SliceReconError(f"{where} has no setting {name!r}; {advice}")
