"""Hashes by which a resumed job knows its input again."""

import hashlib

import numpy as np

from .._io.stack import Stack
from .alignment.centers import per_slice
from .survey import Survey

# Of a larger array, only so many planes count, so that a job starts without reading all of it.
_ALL_BYTES, _PLANES = 2**26, 8


def fingerprint(found: Survey, is_read_in_place: bool, is_of_all: bool = False) -> str:
    """Hash an input's angles and values.

    Workers check each slice of a store that `is_read_in_place`, so only its shape counts.
    """
    frames = found.frames
    data, flats, darks = (
        stack if is_of_all or stack is None else thinned(stack)
        for stack in (frames.data, frames.flats, frames.darks)
    )
    if found.is_a_volume:
        return digest(data)
    count = frames.data.shape[0]
    known = [
        per_slice(name, getattr(found.source, name), count) for name in ("noise_norm", "center")
    ]
    values = np.array(frames.data.shape) if is_read_in_place else data
    # Fingerprints are stored, so what goes into one cannot change.
    table = [found.shifts.values] if found.shifts and found.has_given_shifts else []
    return digest(found.angles_rad, *known, values, flats, darks, *table)


def thinned(stack: Stack) -> Stack:
    """Return a small stack whole, and a large one as a few evenly spread planes."""
    if stack.nbytes <= _ALL_BYTES:
        return stack
    axis = stack.storage_axis
    return stack.taken(np.unique(np.linspace(0, stack.shape[axis] - 1, _PLANES).astype(int)), axis)


def digest(*parts: Stack | np.ndarray | None) -> str:
    """Hash the shapes and values of some arrays."""
    total = hashlib.sha256()
    for part in parts:
        total.update(repr(None if part is None else part.shape).encode())
        if isinstance(part, Stack):
            axis = part.storage_axis
            for slab in part.slabs(axis):
                for plane in np.moveaxis(slab, axis, 0):
                    total.update(np.ascontiguousarray(plane).tobytes())
        elif part is not None:
            total.update(np.ascontiguousarray(part, float).tobytes())
    return total.hexdigest()[:32]
