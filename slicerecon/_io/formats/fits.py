"""FITS, as neutron sources write it: a frame or a stack in each image extension."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from astropy.io import fits

from ..._common.text import listed, shape_text
from ..._errors import SliceReconError
from ..source import Source
from ..stack import Region, Stack, check_claim, stated_exposure


def read(path: Path, dataset: str | None) -> Source:
    return Source(frames(path, dataset), framed=True)


def frames(path: Path, dataset: str | None = None) -> Stack:
    with _opened(path) as units:
        images = {
            (str(index), unit.name.lower()): _image(path, index, unit.shape, unit.header)
            for index, unit in enumerate(units)
            if unit.is_image and len(unit.shape) >= 2
        }
    chosen = [image for names, image in images.items() if (dataset or names[0]).lower() in names]
    # Extensions with names of their own, such as FLAT or MASK, are no further frames.
    kinds = {name.rstrip("0123456789_") for _, name in images} - {"primary", ""}
    if len(chosen) == 1 or (len({i.shape[-2:] for i in chosen}) == 1 and _are_alike(kinds)):
        return Stack.joined(str(path), chosen)
    if not images:
        raise SliceReconError(f"{path} holds no image with 2 or 3 axes")
    choices = listed(f"{name or n} ({shape_text(i.shape)})" for (n, name), i in images.items())
    raise SliceReconError(f"{path} holds {choices}; choose one with --dataset")


def _are_alike(kinds: set[str]) -> bool:
    return len(kinds) <= 1 and not kinds & {"flat", "dark", "mask", "err", "error", "weight", "dq"}


@contextmanager
def _opened(path: Path) -> Iterator[fits.HDUList]:
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        with fits.open(path, memmap=False, lazy_load_hdus=False, ignore_blank=False) as units:
            last = units.fileinfo(len(units) - 1)
            # Cameras often leave out the padding at the end, of which astropy warns too.
            is_short = 0 < last["file"].size < last["datLoc"] + units[-1].size
            is_packed = isinstance(units[-1], fits.CompImageHDU)
            texts = " ".join(str(warning.message) for warning in said)
            if (("truncated" in texts) if is_packed else is_short) or "validating header" in texts:
                raise SliceReconError(f"{path} is cut short: its header claims more than follows")
            yield units


def _image(path: Path, index: int, shape: tuple[int, ...], header: fits.Header) -> Stack:
    def fetch(region: Region) -> np.ndarray:
        with _opened(path) as units:
            # A section reads whole rows at once, and parts of rows one by one.
            return np.asarray(units[index].section[region[:-1]][..., region[-1]], dtype)

    bits, offset = header["BITPIX"], header.get("BZERO", 0)
    is_plain = header.get("BSCALE", 1) == 1 and "BLANK" not in header
    is_unsigned = is_plain and (bits, offset) in ((8, 0), (16, 2**15))
    dtype = np.dtype(f"u{bits // 8}" if is_unsigned else "f4" if bits in (8, 16, -32) else "f8")
    if path.suffix.lower() == ".gz" and "ZIMAGE" not in header:
        check_claim(str(path), shape, abs(bits) / 8, path.stat().st_size)
    is_packed = path.suffix.lower() in (".gz", ".fz")
    chunks = (*[1] * (len(shape) - 2), *shape[-2:])
    exposures = stated_exposure(header.get("EXPTIME", header.get("EXPOSURE")))
    return Stack(str(path), shape, dtype, chunks, fetch, not is_packed, exposures=exposures)
