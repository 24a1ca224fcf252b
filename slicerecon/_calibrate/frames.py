"""An input's arrays in one order of axes, with the projections apart from the flats and darks."""

import os
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._common.text import shape_text
from .._errors import SliceReconError
from .._io.field_files import IMAGE_KEYS, open_fields
from .._io.source import Source
from .._io.stack import Stack
from .._settings import ReadingSettings, flag, select
from .axes import SCAN, VOLUME, arranged
from .recipe import Measurement


@dataclass(frozen=True)
class Frames:
    """An input's projections, flats and darks, as lazy arrays in one order of axes."""

    # As (row, frame, bin); or, of an image volume, (slice, y, x).
    data: Stack
    flats: Stack | None = None
    darks: Stack | None = None
    # How many projections came before each flat, where the file says.
    flat_places: np.ndarray | None = None
    # What a scan store knows besides, each with the slice first.
    truth: Stack | None = None
    noise_norm: Stack | None = None
    open_beam: Stack | None = None
    # Of the file's bins, the first that is kept.
    first_bin: int = 0
    # The exposure time of each projection, and of each flat, where the files say.
    exposures: np.ndarray | None = None
    flat_exposures: np.ndarray | None = None


def arrange(source: Source, axes: Sequence[str], settings: ReadingSettings) -> Frames:
    """Separate a source's projections from its fields, order their axes and crop them."""
    if "angle" not in axes:
        return Frames(arranged(source.data, axes, VOLUME))
    data, key, places = arranged(source.data, axes, SCAN), source.image_key, None
    fields = {kind: _field(kind, source, settings, axes) for kind in ("flat", "dark")}
    seconds = _exposures(data, axes[0] == "angle")
    flat_seconds = _exposures(fields["flat"], True) if fields["flat"] else None
    if key is not None:
        if not (key == 0).any():
            raise SliceReconError(
                f"the image_key of {data.name} marks no frame as a projection; if the file holds "
                "another scan's fields, give it with --flat or --dark"
            )
        for kind, value in IMAGE_KEYS.items():
            if not (fields[kind] or is_declined(getattr(settings, kind))) and (key == value).any():
                fields[kind] = data.taken(np.flatnonzero(key == value), axis=1)
                if kind == "flat":
                    places = np.cumsum(key == 0)[key == 1]
                    flat_seconds = None if seconds is None else seconds[key == 1]
        data = data.taken(np.flatnonzero(key == 0), axis=1)
        seconds = None if seconds is None else seconds[key == 0]
    if settings.flat is None and source.flat and source.flat_places is not None:
        places = np.minimum(source.flat_places, data.shape[1])
    bins = select(settings.crop, data.shape[2], "--crop", "bins")

    def cropped(stack: Stack | None) -> Stack | None:
        return stack.taken(bins, axis=stack.ndim - 1) if stack and settings.crop else stack

    flats, darks, beams = map(cropped, (*fields.values(), source.open_beam))
    is_whole = not (settings.crop or settings.bin > 1 or settings.skip_views or settings.roll)
    extras = (source.truth if is_whole else None, source.noise_norm if is_whole else None, beams)
    return Frames(
        cropped(data) or data, flats, darks, places, *extras, bins.start, seconds, flat_seconds
    )


def _exposures(stack: Stack, is_by_frame: bool) -> np.ndarray | None:
    """Return each frame's exposure time. The stack is (row, frame, bin)."""
    seconds = stack.exposures
    if seconds is None or len(seconds) not in (1, stack.shape[1] * is_by_frame):
        return None
    return np.resize(seconds, stack.shape[1])


def relative_exposures(
    frames: Frames, chosen: Measurement, flat_times: tuple[float, ...]
) -> tuple[float, ...]:
    """Return each view's exposure time over its flats' or the usual view's; () if unknown."""
    if frames.exposures is None or (chosen.flats and frames.flat_exposures is None):
        return ()
    seconds = frames.exposures[list(chosen.views)]
    usual = np.median(seconds)
    if chosen.flats and frames.flat_exposures is not None:
        means = [frames.flat_exposures[list(group)].mean() for group in chosen.flats]
        usual = np.interp(np.arange(len(seconds)), flat_times, means)
    with np.errstate(all="ignore"):
        ratios = seconds / usual
    return (
        tuple(ratios.tolist())
        if np.isfinite(ratios).all() and seconds.min() > 0 < ratios.min()
        else ()
    )


def is_declined(given: object) -> bool:
    """Tell whether `--flat` or `--dark` was given as `none`."""
    return isinstance(given, str) and given.lower() == "none"


def _field(
    kind: str, source: Source, settings: ReadingSettings, axes: Sequence[str]
) -> Stack | None:
    """Open the flat or dark frames, as (row, frame, bin)."""
    given, stack = getattr(settings, kind), getattr(source, kind)
    if is_declined(given):
        return None
    if given is not None:
        is_a_name = isinstance(given, str | os.PathLike) and not os.path.exists(given)
        named = is_a_name and source.arrays.get(str(given).strip("/"))
        stack = named or open_fields(given, kind, settings.raw_frame)
    if stack is None:
        return None
    sizes = dict(zip(axes, source.data.shape, strict=True))
    frame = [role for role in axes if role in ("slice", "detector") and sizes[role] != 1]
    lengths = tuple(size for size in stack.checked().shape if size != 1)
    in_place = [role for role in axes if role in frame or role == "angle"]
    for order in (frame, in_place, ["angle", *frame]):
        pairs = zip(order, lengths, strict=False)
        if len(order) == len(lengths) and all(r == "angle" or sizes[r] == n for r, n in pairs):
            return arranged(stack.reshaped(lengths), order, SCAN)
    raise SliceReconError(
        f"the {kind} field, {stack.name}, is {shape_text(stack.shape)} but a projection is "
        f"{shape_text([sizes[role] for role in frame])}; give the right one with {flag(kind)}"
    )
