"""Flat and dark fields in other files than the scan's."""

import os
import re

import numpy as np

from .._common.names import is_url, local_path
from .._common.text import listed
from .._errors import SliceReconError
from .opening import open_source
from .source import Source
from .stack import Stack

# NeXus's `image_key` of each kind.
IMAGE_KEYS = {"flat": 1, "dark": 2}
# Frames that differ in shape by more than this share of their level show something that moves.
_MOVING = 0.03
# That is judged on so many frames, each averaged to so many bands of columns, against noise.
_FRAMES, _BANDS = 5, 16
_NAMED_LIKE_FLATS = re.compile(r"(?<![a-z])(flat|white|open_?beam)(_?fields?|s)?(?![a-z])", re.I)
# This bounds the time that a folder of very many files costs, for what is only a warning.
_MOST_NAMES = 20_000


def split_name(given: str) -> tuple[str, str | None]:
    """Split `FILE:/path` into the file and the array's name. Any other text is a file alone."""
    file, mark, name = given.rpartition(":/")
    if mark and not name.startswith("/") and not os.path.exists(given):
        is_a_file = is_url(file) or os.path.exists(os.path.expanduser(file))
        return (file, name) if is_a_file else (given, None)
    return given, None


def open_fields(given: object, kind: str, raw_frame: str | None = None) -> Stack:
    """Open the `flat` or `dark` frames of a file that holds some, or else all of its frames."""
    if not isinstance(given, str | os.PathLike):
        return open_source(given).data
    file, name = split_name(os.fspath(given))
    if name:
        return open_source(file, name).data
    try:
        source = open_source(file, None, raw_frame)
    except SliceReconError as error:
        # A container may hold nothing but fields.
        try:
            return open_source(file, kind).data
        except SliceReconError:
            raise error from None
    is_a_scan = source.angles is not None and np.size(source.angles.values) > 1
    own: Stack | None = getattr(source, kind)
    if own and (source.arrays or is_a_scan):
        return own
    if source.image_key is not None and (source.image_key == IMAGE_KEYS[kind]).any():
        return source.data.taken(np.flatnonzero(source.image_key == IMAGE_KEYS[kind]))
    if is_a_scan and _shows_motion(source.data):
        raise SliceReconError(
            f"--{kind} is {file}, which holds projections but no {kind} fields; name another "
            f"file, or an array as in --{kind} FILE:/path"
        )
    return source.data


def _shows_motion(data: Stack) -> bool:
    if data.ndim != 3 or data.shape[0] < 3:
        return False
    frames = data.taken(np.unique(np.linspace(0, data.shape[0] - 1, _FRAMES).astype(int))).read()
    starts = np.arange(0, data.shape[2], max(data.shape[2] // _BANDS, 1))
    bands = np.add.reduceat(np.nan_to_num(frames).mean(axis=1, dtype=float), starts, axis=1)
    shapes = bands / np.maximum(bands.mean(axis=1, keepdims=True), 1e-30)
    return bool(np.ptp(shapes, axis=0).max() > _MOVING)


def flats_nearby(given: object, source: Source) -> str:
    """Name what looks like flat fields in a scan's file or near it. The text may be empty."""
    frame = source.data.shape[-1]
    found = [
        name
        for name, stack in source.arrays.items()
        if _NAMED_LIKE_FLATS.search(name.rpartition("/")[2]) and stack.shape[-1:] == (frame,)
        if stack.ndim >= 2 and stack.name != source.data.name
    ]
    if not isinstance(given, str | os.PathLike) or is_url(given):
        return listed(found, 3)
    path = local_path(given).absolute()
    own = _NAMED_LIKE_FLATS.search(path.name)
    # A pattern's folder stands where a folder that is named would.
    folders = [path.parent, *([] if path.exists() else [path.parent.parent])]
    for folder in folders:
        try:
            names = sorted(os.listdir(folder)[:_MOST_NAMES])
        except OSError:
            continue
        marks = ((name, _NAMED_LIKE_FLATS.search(name)) for name in names if name[0] != ".")
        found += [
            os.path.relpath(folder / name)
            for name, mark in marks
            if mark and not (own and own[0] == mark[0]) and ".recon." not in name
        ]
    return listed(found, 3)
