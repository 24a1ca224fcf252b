"""Plots of a result, of a comparison, or of a mapping of names to results.

`slice` is a slice's number, by default the middle one. Each function reads only what it draws.
One that takes `ax` returns the axes; the others return their figure.
"""

from ._curves import across_slices, convergence, gcv, history, lcurve
from ._pictures import images, orthogonal

__all__ = ["across_slices", "convergence", "gcv", "history", "images", "lcurve", "orthogonal"]
