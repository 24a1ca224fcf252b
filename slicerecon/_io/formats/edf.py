"""The ESRF's data format: a header in braces before each frame."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from fabio.edfimage import EdfImage

from ..._errors import SliceReconError
from ..source import Source
from ..stack import Stack, check_claim, stated_exposure


def read(path: Path, dataset: str | None) -> Source:
    return Source(frames(path), framed=True)


def frames(path: Path) -> Stack:
    with EdfImage().read(str(path)) as file:
        if file.incomplete_file or not file.nframes:
            raise SliceReconError(f"{path} is cut short: its header claims more than follows")
        stacks = [_frame(path, file, index) for index in range(file.nframes)]
    if len({stack.shape for stack in stacks}) > 1:
        raise SliceReconError(f"the frames of {path} are not all of one size")
    return Stack.joined(str(path), stacks)


def _frame(path: Path, file: EdfImage, index: int) -> Stack:
    frame = file.get_frame(index)
    header = {name.lower(): str(value).lower() for name, value in frame.header.items()}
    shape, dtype = tuple(frame.shape), np.dtype(frame.dtype)
    exposures = stated_exposure(header.get("count_time"))
    is_packed = header.get("compression", "none") not in ("none", "nocompression", "uncompressed")
    if path.suffix.lower() == ".edf" and not is_packed and "edf_binaryfilename" not in header:
        order = ">" if header.get("byteorder", "").startswith("high") else "<"
        stack = Stack.of_file(path, frame.start, shape, dtype.newbyteorder(order))
        return replace(stack, exposures=exposures)
    if path.suffix.lower() == ".gz" and not is_packed and "edf_binaryfilename" not in header:
        check_claim(str(path), shape, dtype.itemsize, path.stat().st_size)

    def fetch(region: tuple[slice, ...]) -> np.ndarray:
        with EdfImage().read(str(path)) as opened:
            values = opened.get_frame(index).data
            if opened.incomplete_file:
                raise SliceReconError(f"{path} is cut short: its header claims more than follows")
            return np.asarray(values[region])

    return Stack(str(path), shape, dtype, shape, fetch, exposures=exposures)
