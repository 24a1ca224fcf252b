"""The number of slicerecon's own store format, and which stores this version reads."""

from .._errors import SliceReconError
from .._text import Attributes

FORMAT = 1


def check_format(attrs: Attributes, name: str) -> None:
    found = attrs.get("slicerecon_format", FORMAT)
    if found != FORMAT:
        raise SliceReconError(
            f"{name} is in slicerecon's format {found}, but this version reads format {FORMAT}; "
            "upgrade slicerecon"
        )
    if "slicerecon_format" in attrs and attrs.get("unfinished"):
        raise SliceReconError(f"{name} is not finished; wait for its job, or run its command again")
