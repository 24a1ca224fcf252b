"""A job's settings as a command line and as a TOML file."""

import glob
import json
import os
import re
import shlex
import tomllib
from collections.abc import Collection, Mapping
from typing import Any

from .._common.names import as_argument, local_path
from .._common.text import Attributes, read_text
from .._errors import SliceReconError
from .._settings import FBP, Group, flag, refuse_unknown
from .._store.comparisons import label
from .._store.places import shown
from .._store.series import output_of
from .request import FILE_SETTINGS, GROUPS, Request

# These name files, which a config gives from its own folder.
_PATHS = (*FILE_SETTINGS, "support", "scheduler_file", "tls_ca_file", "tls_cert", "tls_key")

_RULES = ("method", "param", "stop", "max_iter", "tau", "back", "prior", "weights")


def with_config(options: Mapping[str, Any], takes: Collection[str]) -> dict[str, Any]:
    """Put the settings of the file `config` beneath the options that were given.

    One file serves every command, so those that this one never `takes` are passed over.
    """
    given = dict(options)
    if (name := given.pop("config", None)) is None:
        return given
    if not isinstance(name, str | os.PathLike):
        raise SliceReconError(f"--config is {name!r} but must name a TOML file")
    path, where = local_path(name), f"the config {os.fspath(name)}"
    try:
        stored = tomllib.loads(read_text(path, "the config"))
    except (ValueError, RecursionError) as error:
        raise SliceReconError(f"{where} is not valid TOML: {error}") from None
    refuse_unknown(stored, [known for group in GROUPS for known in group._names()], where)
    for key in _PATHS:
        if isinstance(value := stored.get(key), str):
            file, colon, array = value.partition(":/")
            beside = path.parent / os.path.expanduser(file)
            if beside.exists() or glob.glob(str(beside)):
                stored[key] = f"{beside}{colon}{array}"
    return {key: value for key, value in stored.items() if key in takes} | given


def config_text(request: Request) -> str:
    """Write the settings of a request that are not at their defaults, as a config."""
    groups: list[Group] = [request.solver, request.volume, request.reading, request.simulation]
    lines = []
    for name, value in (item for group in groups for item in group._changed().items()):
        if is_plain(value):
            if name in _PATHS and glob.glob(os.fspath(value)):
                value = os.path.abspath(value)
            # JSON's numbers, booleans and strings are TOML's too.
            lines.append(f"{name} = {json.dumps(value, default=os.fspath, ensure_ascii=False)}")
    return "\n".join(lines)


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
    named = (*named, *(["filter"] if request.grid else [])) if names_defaults else ()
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
            words += [flag(name), *([text] if value is not True else [])]
    return words


def is_plain(value: object) -> bool:
    """Whether a value can be written on a command line."""
    return isinstance(value, str | int | float | os.PathLike)
