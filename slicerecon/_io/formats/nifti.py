"""NIfTI image volumes. Axes i, j and k become x, y and slice."""

import importlib
from pathlib import Path

import numpy as np

from ..._scan_geometry import ScanGeometry
from ..source import Source
from ..stack import Stack, check_claim


def read(path: Path, dataset: str | None) -> Source:
    image = importlib.import_module("nibabel").load(path, mmap=False, keep_file_open=True)
    values, shape = image.dataobj, image.shape
    held = Path(image.file_map["image"].filename)
    is_compressed = held.suffix.lower() == ".gz"
    check_claim(str(path), shape, values.dtype.itemsize, held.stat().st_size, is_compressed)
    stack = Stack.of(str(path), values, (*shape[:2], *[1] * (len(shape) - 2)))
    if (values.slope, values.inter) != (1, 0):
        stack = stack.mapped(lambda block: block.astype(float), float)
    source = Source(stack, ("x", "y", "slice", "t", "u", "v", "w")[: len(shape)])
    source.spacing = tuple(map(float, image.header.get_zooms()))
    unit = image.header.get_xyzt_units()[0] if hasattr(image.header, "get_xyzt_units") else None
    codes = [int(image.header.get(f"{form}_code", 0)) for form in ("sform", "qform")]
    if any(codes) and len(shape) >= 3:
        source.affine = np.insert(image.affine[:3], [3] * (len(shape) - 3), 0, axis=1)
    code = None if source.affine is None else codes[0] or codes[1]
    source.geometry = ScanGeometry(
        length_unit=None if unit == "unknown" else unit, affine_code=code
    )
    return source
