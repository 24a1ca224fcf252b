"""Plots of a result, a comparison, a `Solution`, or a mapping of names to those.

`slice` is a slice's number, by default the middle one. Each function reads only what it draws.
One that takes `ax` returns the axes; the others return their figure.
"""

from ._curves import across_slices, convergence, gcv, history, lcurve
from ._pictures import images, orthogonal
from ._spectrum import spectrum

__all__ = [
    "across_slices",
    "convergence",
    "gcv",
    "history",
    "images",
    "lcurve",
    "orthogonal",
    "spectrum",
]
