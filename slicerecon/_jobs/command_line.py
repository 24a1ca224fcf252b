"""A request, written as the command that makes it."""

import os
import re
import shlex

from .._names import as_argument
from .._settings import FBP, Group, flag
from .._store.comparisons import label
from .._store.places import shown
from .._store.series import output_of
from .._text import Attributes
from .request import Request

_RULES = ("method", "param", "stop", "max_iter", "tau", "back", "prior", "weights")


def command_line(request: Request, names_defaults: bool = True) -> str:
    """Write the command that repeats a job. Python's arrays appear as FILE, functions by name."""
    words = ["slicerecon", "compare" if request.grid else "submit"]
    words += [
        as_argument(request.name) if is_plain(request.given) else "FILE",
        "-o",
        shown(output_of(request.place)),
    ]
    groups: list[Group] = [request.solver, request.volume, request.reading, request.simulation]
    named: tuple[str, ...] = ("method", "filter") if request.solver.method == FBP else _RULES
    named = (*named, *["filter"] * bool(request.grid)) if names_defaults else ()
    options = {name: getattr(request.solver, name) for name in named}
    for group in groups if names_defaults else [*groups, request.cluster]:
        options |= group._changed()
    options |= {"projector": request.pair or request.cluster.projector} if names_defaults else {}
    options |= {name: ",".join(map(label, values)) for name, values in (request.grid or {}).items()}
    return shlex.join(words + _as_flags(options))


def _as_flags(options: Attributes) -> list[str]:
    words = []
    for name, value in options.items():
        text = str(value) if is_plain(value) or callable(value) else "FILE"
        if value is False:
            words.append(flag(f"no_{name}"))
        elif text.startswith("-") and not re.match(r"-[\d.]", text):
            words.append(f"{flag(name)}={text}")
        else:
            words += [flag(name), *[text] * (value is not True)]
    return words


def is_plain(value: object) -> bool:
    """Whether a value can be written on a command line."""
    return isinstance(value, str | int | float | os.PathLike)
