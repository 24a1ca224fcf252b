"""The words by which flat and dark fields are named, and when their names say they were taken."""

import re
from collections.abc import Sequence

import numpy as np

MARKS = {
    "flat": re.compile(r"(flat|white|bright|ff|openbeam|ob|ref|refhst)(fields?|s)?"),
    "dark": re.compile(r"(dark|df|dc|di|darkhst)(fields?|s)?"),
}
BEFORE, AFTER = ("before", "pre", "start", "begin", "initial"), ("after", "post", "end", "final")
# Words that name no sample.
PLAIN = re.compile("|".join([*BEFORE, *AFTER, "fields?|images?|img|frames?|beam|current"]))
# Words for what is made of a scan, or taken to set it up.
_BYPRODUCT = re.compile(
    r"recon|^rec$|slice|^vol(ume)?s?$|^norm|^corr(ect|$)|^(pre|post)?proc(ess|$)|^result|^output"
    r"|preview|thumb|^calib|^align"
)


def words_of(name: str) -> set[str]:
    """Split a name into its words, in lower case and without digits."""
    return set(re.findall(r"[^\W\d_]+", re.sub("open[_ -]beam", "openbeam", name.lower())))


def kind_of(words: set[str]) -> str | None:
    """Return `flat` or `dark`, if one of the words marks it."""
    # "dark_ref" is a dark.
    return next((kind for kind in ("dark", "flat") if any(map(MARKS[kind].fullmatch, words))), None)


def is_a_byproduct(name: str) -> bool:
    """Whether a name is that of a reconstruction, a preview, a calibration or the like."""
    return any(map(_BYPRODUCT.search, words_of(name)))


def flat_places(names: Sequence[str], counts: Sequence[int]) -> np.ndarray | None:
    """Tell from their parts' names how many views came before each flat; infinity means all.

    None unless only some of the parts are named as taken after the scan.
    """
    is_late = [bool(words_of(name) & set(AFTER)) for name in names]
    return np.repeat(np.where(is_late, np.inf, 0), counts) if len(set(is_late)) > 1 else None
