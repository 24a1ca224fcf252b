"""Frames with no header, whose size and type `--raw-frame` gives."""

from pathlib import Path

import numpy as np

from ..._errors import SliceReconError
from ..._settings.kinds import frame_layout
from ..registry import RAW_FRAME
from ..source import Source
from ..stack import Stack


def read(path: Path, dataset: str | None) -> Source:
    return Source(frames(path), framed=True)


def frames(path: Path) -> Stack:
    width, height, kind, offset = frame_layout(told := RAW_FRAME.get())
    dtype, size = np.dtype(kind).newbyteorder("<"), path.stat().st_size
    count, rest = divmod(size - offset, each := width * height * dtype.itemsize)
    if rest or count < 1:
        raise SliceReconError(
            f"{path} has {size:,} bytes, but --raw-frame {told} means {offset:,} and then whole "
            f"frames of {each:,}"
        )
    shape = (count, height, width) if count > 1 else (height, width)
    return Stack.of_file(path, offset, shape, dtype)
