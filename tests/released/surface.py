"""The public surface as data. For a release: python tests/released/surface.py > COMMIT.json"""

import dataclasses
import enum
import inspect
import json

import slicerecon
from slicerecon._cli.parser import build_parser


def parameters(function):
    """Each as "name kind default", leaving out those that the class makes for itself."""
    return [
        f"{p.name} {p.kind.name} {'' if p.default is p.empty else repr(p.default)}".strip()
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]


def describe(value):
    if isinstance(value, enum.EnumType):
        return {"members": [f"{member.name}={member.value}" for member in value]}
    if isinstance(value, type) and issubclass(value, Exception):
        return {"members": [base.__name__ for base in value.__mro__]}
    if dataclasses.is_dataclass(value):
        members = [name for name in dir(value) if not name.startswith("_")]
        return {"parameters": parameters(value), "members": members}
    return {"parameters": parameters(value)} if callable(value) else {}


def flags(command):
    """Each with whether it takes a value, and then each word that it offers."""
    for action in command._actions:
        for flag in action.option_strings or [action.dest]:
            yield flag + "=" * (action.nargs != 0)
            words = action.metavar.split("|") if "|" in (action.metavar or "") else []
            yield from (f"{flag}={word}" for word in words if word.islower())


def surface():
    names = {name: getattr(slicerecon, name) for name in slicerecon.__all__}
    names |= {f"plot.{name}": getattr(slicerecon.plot, name) for name in slicerecon.plot.__all__}
    commands = build_parser()._subparsers._group_actions[0].choices
    return {name: describe(value) for name, value in names.items()} | {
        f"slicerecon {name}": {"members": list(flags(command))}
        for name, command in commands.items()
    }


if __name__ == "__main__":
    lines = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    print("{", ",\n".join(lines), "}", sep="\n")
