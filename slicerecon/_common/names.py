"""The names of files and stores: local paths and URLs. `--help` imports this, so it stays light."""

import os
import re
from pathlib import Path


def local_path(name: str | os.PathLike[str]) -> Path:
    """Return a path with `~` expanded, unless a file has the name just as it stands."""
    expanded = os.path.expanduser(name)
    return Path(name if os.path.lexists(name) and not os.path.lexists(expanded) else expanded)


def as_argument(name: str) -> str:
    """Spell a path so that a command takes it for neither a flag nor a home folder."""
    is_misread = name.startswith("-") or (name.startswith("~") and os.path.lexists(name))
    return f"./{name}" if is_misread else name


def for_a_shell(command: str) -> str:
    """Spell the unprintable bytes of a command from `shlex.join` as calls of printf."""

    def spelt(found: re.Match[str]) -> str:
        if found[0].isprintable():
            return found[0]
        octal = "".join(f"\\{byte:03o}" for byte in os.fsencode(found[0]))
        # Such characters are always within single quotes, which this leaves and enters again.
        return f"""'"$(printf '{octal}')"'"""

    return re.sub(r"[^\n -~]+", spelt, command)


def is_url(place: object) -> bool:
    return isinstance(place, str) and "://" in place
