"""What the commands share: how they print, and their exit statuses."""

import shlex
import sys
from collections.abc import Sequence
from typing import Any

from .._common.names import for_a_shell
from .._common.text import printable

Options = dict[str, Any]


def exit_status(has_failed: bool, is_strict: bool, warnings: Sequence[str]) -> int:
    """Return 1 for a failure, 3 for a warning under `--strict`, and otherwise 0."""
    return 1 if has_failed else 3 if is_strict and warnings else 0


def how_to_follow(place: str) -> str:
    return f"Follow it with: slicerecon status {for_a_shell(shlex.quote(place))} --watch"


def say(*lines: str) -> None:
    """Print lines of a command's result on standard output."""
    print(*map(printable, lines), sep="\n", flush=True)


def complain(*lines: str) -> None:
    """Print lines on standard error."""
    for line in lines:
        print(printable(line), file=sys.stderr, flush=True)
