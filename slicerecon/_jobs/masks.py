"""The masks that `--support` names."""

from collections.abc import Iterable

import numpy as np

from .._calibrate.fingerprints import digest
from .._common.text import shape_text
from .._errors import SliceReconError
from .._io.opening import open_source
from .._settings import DISC
from .._solvers.support import Mask
from .._tasks.job import Output
from .._tasks.plans import Plan


def read_masks(
    plans: Iterable[Plan], shape: tuple[int, int], is_mirrored: bool
) -> dict[object, Mask]:
    """Read each mask that the plans name, once, and return them by the value of `support`.

    Masks lie as the results do, so those of a mirrored detector are flipped for the solver.
    """
    names = dict.fromkeys(settings.support for plan in plans for settings in plan.all_settings)
    pixels = {name: _read_mask(str(name), shape) for name in names if name not in (None, DISC)}
    return {name: Mask.of(own[:, ::-1] if is_mirrored else own) for name, own in pixels.items()}


def masks_fingerprint(output: Output) -> str | None:
    """Hash the pixels of an output's masks, if it has any."""
    masks = [algorithm.mask for _, algorithm in output.algorithms if algorithm.mask]
    return digest(*(mask.on_grid(mask.shape) for mask in masks)) if masks else None


def _read_mask(name: str, shape: tuple[int, int]) -> np.ndarray:
    try:
        data = open_source(name).data
    except SliceReconError as error:
        raise SliceReconError(f"--support must be disc or a mask's file, but {error}") from None
    if [n for n in data.shape if n != 1] != [n for n in shape if n != 1]:
        raise SliceReconError(
            f"the mask {name} is {shape_text(data.shape)} but the image is {shape_text(shape)}; "
            "--support needs one mask of the image's shape"
        )
    values = data.read().reshape(shape)
    if not np.isfinite(values).all() or len(np.unique(values[values != 0])) > 1:
        raise SliceReconError(
            f"the mask {name} must hold 0 outside the support and one other number within it, "
            f"but has {len(np.unique(values))} values from {float(values.min()):g} to "
            f"{float(values.max()):g}"
        )
    if not values.any():
        raise SliceReconError(
            f"the mask {name} is 0 everywhere, which leaves no pixel to solve for"
        )
    return np.asarray(values != 0)
