"""Colour images as grey ones, by their luma."""

from dataclasses import replace

import numpy as np

from .stack import Region, Stack

NOTE = "Colour: red, green and blue are read as one grey value"
# Of red, green and blue, from ITU-R BT.601. They add up to 1, so a grey pixel keeps its value.
_LUMA = np.array([0.299, 0.587, 0.114])


def luma(values: np.ndarray, axis: int = -1) -> np.ndarray:
    """Convert grey or RGB channels along `axis`, with or without alpha, to luma of their type."""
    channels = np.moveaxis(values, axis, -1)
    if channels.shape[-1] < len(_LUMA):
        return channels[..., 0]
    grey = channels[..., : len(_LUMA)] @ _LUMA
    return np.asarray(grey if values.dtype.kind == "f" else np.rint(grey), values.dtype)


def as_grey(stack: Stack, axis: int) -> Stack:
    """Convert a stack of colour images to grey, which removes its `axis` of channels."""

    def fetch(region: Region) -> np.ndarray:
        return luma(np.asarray(stack.fetch((*region[:axis], slice(None), *region[axis:]))), axis)

    shape = stack.shape[:axis] + stack.shape[axis + 1 :]
    chunks = (*[1] * (len(shape) - 2), *shape[-2:])
    return replace(stack, shape=shape, chunks=chunks, fetch=fetch, note=NOTE)
