"""Whether a job's sinograms go through a scan of its own, and what becomes of that."""

import os
from dataclasses import replace

from .._common.listener import Listener
from .._common.text import Attributes
from .._settings import is_plain_fbp
from .._store import metadata, places
from .._store.discarding import discard_scan, is_discarded
from .._store.lease import Claim
from .._store.progress import read_progress
from .._tasks.plans import make_plan
from .request import Request
from .scan_input import ScanInput

# The attribute of a result that says whether its scan stays. Earlier releases kept every one.
KEEP = "keep_scan"


def with_scan_keeping(
    given: ScanInput, request: Request, stored: Attributes | None, can_read: bool = True
) -> ScanInput:
    """Settle what is stored of an input. `can_read` tells whether the workers can read it."""
    volume, recipe, place = request.volume, given.recipe, request.place
    keeps, has_sinograms = bool(recipe.to_simulate), False
    if stored is not None:
        with places.accessing(place):
            keeps = bool(stored.get(KEEP, True)) and not is_discarded(place)
            has_sinograms = "sinogram" in places.children(f"{place}/scan")
    keeps = (keeps or volume.keep_scan) and not volume.discard_scan
    # The runs of a comparison would each correct the rows again.
    is_needed = recipe.to_simulate or request.grid or not can_read
    if recipe.cone:
        # A cone's fans are made in thick slabs, which few workers could share as blocks to solve.
        choices = make_plan(volume.plan, request.solver, recipe.count).all_settings
        is_fdk = all(is_plain_fbp(choice) and not choice.across_slices for choice in choices)
        is_needed = is_needed or not is_fdk or volume.validate or request.python.correction
    return replace(given, stores_scan=bool(keeps or has_sinograms or is_needed), keeps_scan=keeps)


def drop_scan(claim: Claim, listener: Listener) -> None:
    """Remove a result's scan, unless a slice is still to be solved or has failed."""
    with places.accessing(claim.place, "write"):
        if not metadata.is_ours(f"{claim.place}/scan"):
            return
        claim.sign(read_progress(claim.place).done, os.getpid())
        if not discard_scan(claim.place):
            listener.note("Kept", "what was read of the input, since not every slice is solved")
