"""PNG, JPEG and BMP: one frame to a file, in grey or in colour."""

from collections.abc import Callable
from pathlib import Path

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, ExifTags, ImageFile, ImageOps, JpegImagePlugin, PngImagePlugin

from ..._errors import SliceReconError
from .. import colour
from ..source import Source
from ..stack import Region, Stack, check_claim

# Image.open would put Pillow's own limit on sizes in place of ours.
_DECODERS: dict[bytes, Callable[[Path], ImageFile.ImageFile]] = {
    b"\x89P": PngImagePlugin.PngImageFile,
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
}
# The byte of a PNG file that gives the bits of a channel.
_PNG_DEPTH_AT = 24
# Exif's orientations that exchange rows and columns.
_SIDEWAYS = (5, 6, 7, 8)


def read(path: Path, dataset: str | None) -> Source:
    return Source(frames(path), framed=True)


def frames(path: Path) -> Stack:
    with path.open("rb") as file:
        head = file.read(_PNG_DEPTH_AT + 1)
    if not (decoder := _DECODERS.get(head[:2])):
        raise SliceReconError(f"{path} is damaged: it is no PNG, JPEG or BMP file")
    with decoder(path) as picture:
        shape, is_png = (picture.height, picture.width), picture.format == "PNG"
        if _is_sideways(picture):
            shape = shape[::-1]
        if getattr(picture, "n_frames", 1) > 1:
            raise SliceReconError(f"{path} is an animation; save each frame as a file of its own")
        note = colour.NOTE if picture.mode in ("RGB", "RGBA", "CMYK") else ""
    bits = head[_PNG_DEPTH_AT] if is_png else 8
    check_claim(str(path), shape, bits / 8, path.stat().st_size)

    def fetch(region: Region) -> np.ndarray:
        if is_png:
            # Pillow would keep only 8 of a colour channel's 16 bits.
            values = imagecodecs.png_decode(path.read_bytes())
        else:
            with decoder(path) as picture:
                upright = ImageOps.exif_transpose(picture)
                values = np.asarray(upright if upright.mode == "L" else upright.convert("RGB"))
        return colour.luma(values[region]) if values.ndim == 3 else np.asarray(values[region])

    return Stack(str(path), shape, np.dtype("u2" if bits > 8 else "u1"), shape, fetch, note=note)


def _is_sideways(picture: ImageFile.ImageFile) -> bool:
    return (
        picture.format == "JPEG" and picture.getexif().get(ExifTags.Base.Orientation) in _SIDEWAYS
    )
