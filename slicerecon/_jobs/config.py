"""`--config`: settings in a TOML file, under their Python names."""

import glob
import json
import os
import tomllib
from collections.abc import Collection, Mapping
from typing import Any

from .._errors import SliceReconError
from .._names import local_path
from .._settings import Group, refuse_unknown
from .._text import read_text
from .command_line import is_plain
from .request import FILE_SETTINGS, GROUPS, Request

# These name files, which a config gives from its own folder.
_PATHS = (*FILE_SETTINGS, "support", "scheduler_file", "tls_ca_file", "tls_cert", "tls_key")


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
