"""The formats. A file's is told by its first bytes, and only failing that by its name."""

import importlib
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

from .stack import reading


class Format(NamedTuple):
    """A file format: its reader's module, and how its files are recognised.

    The module has `read(path, dataset)`, and `frames(path)` if a run may be a file a view.
    """

    module: str
    # Where in a file, and what is there.
    signatures: tuple[tuple[int, bytes], ...] = ()
    # Of compressed files, and of those with no signature.
    endings_alone: tuple[str, ...] = ()
    endings_in_a_run: tuple[str, ...] = ()

    @property
    def reader(self) -> ModuleType:
        return importlib.import_module(f".formats.{self.module}", __package__)


# Classic TIFF and BigTIFF, each in both byte orders.
_TIFF = tuple((0, mark) for mark in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"))
_FITS = (".fits", ".fit", ".fts", ".fits.gz", ".fz")
_EDF = (".edf", ".edf.gz", ".edf.bz2")
DICOM = Format("dicom", ((128, b"DICM"),))
SCANNER = Format("scanners", (), (".xtekct", ".pca", ".log"))
PICTURES = (
    Format("pictures", ((0, b"\x89PNG"),), (), (".png",)),
    Format("pictures", ((0, b"\xff\xd8\xff"),), (), (".jpg", ".jpeg")),
    Format("pictures", (), (".bmp",), (".bmp",)),
)
FORMATS = (
    Format("matlab", ((0, b"MATLAB"),)),
    Format("hdf5", ((0, b"\x89HDF"), (512, b"\x89HDF"))),
    Format("labelled", ((0, b"CDF"),)),
    Format("npy", ((0, b"\x93NUMPY"), (0, b"PK"))),
    DICOM,
    Format("tiff", _TIFF, (), (".tif", ".tiff")),
    Format("fits", ((0, b"SIMPLE  ="),), (".fits.gz",), _FITS),
    Format("zeiss", ((0, b"\xd0\xcf\x11\xe0"),), (), (".xrm",)),
    Format("mrc", ((208, b"MAP"),), (".mrc", ".st", ".ali", ".mdoc")),
    Format("nifti", ((344, b"n+1"), (4, b"n+2")), (".nii.gz", ".hdr")),
    Format("edf", (), _EDF, _EDF),
    Format("esrf", (), (".info",)),
    *PICTURES,
    SCANNER,
)
HEADERLESS = Format("headerless", (), (), (".raw", ".bin", ".img"))
# `--raw-frame`, while an input is being opened. Only with it is that a format.
RAW_FRAME: ContextVar[str | None] = ContextVar("raw_frame", default=None)
ZARR_FILES = ("zarr.json", ".zgroup", ".zarray")
# In bytes. It takes in the furthest signature, that of HDF5 after a user block of 512.
_HEAD = 520
NAMES = (
    "Zarr, HDF5, NeXus, EMD, netCDF, TIFF, PNG, JPEG, BMP, FITS, EDF, Zeiss, MRC, MATLAB, NumPy, "
    "NIfTI and DICOM, and the text files of Nikon, Bruker and Waygate scanners"
)


def format_of(path: Path) -> Format | None:
    """Recognise a file's format by its first bytes, or failing that by its name."""
    with reading(path), path.open("rb") as file:
        head = file.read(_HEAD)
    marked = (f for f in FORMATS if any(head[at:].startswith(mark) for at, mark in f.signatures))
    named = (f for f in FORMATS if path.name.lower().endswith(f.endings_alone))
    return next(marked, None) or next(named, HEADERLESS if RAW_FRAME.get() else None)


def run_format(path: Path) -> Format | None:
    """Recognise by its name the format of a file that may be one of a run."""
    known = (*FORMATS, HEADERLESS) if RAW_FRAME.get() else FORMATS
    return next((f for f in known if path.name.lower().endswith(f.endings_in_a_run)), None)
