"""The halo of a task's slices: neighbours that it only reads."""

from collections.abc import Callable

import numpy as np

from .._errors import SliceReconError
from .._solvers.coupling import HALO, AxialFilter, spectrum


class Neighbours:
    """Keeps the spectra around the latest slice, since the next one needs all but one of them."""

    def __init__(self, read: Callable[[int], np.ndarray], readable: range) -> None:
        self._read, self._readable = read, readable
        self._spectra: dict[int, np.ndarray | None] = {}

    def coupled(self, row: int, coupling: AxialFilter) -> np.ndarray | None:
        """Returns a slice's sinogram filtered along the axis.

        A slice that is blank or not finite gives None, and then ends as it would alone.
        """
        rows = range(row - HALO, row + HALO + 1)
        self._spectra = {r: self._spectra[r] for r in rows if r in self._spectra}
        self._spectra |= {r: self._spectrum(r) for r in rows if r not in self._spectra}
        is_fit = self._spectra[row] is not None
        return coupling.apply([self._spectra[r] for r in rows]) if is_fit else None

    def _spectrum(self, row: int) -> np.ndarray | None:
        try:
            return spectrum(self._read(row)) if row in self._readable else None
        except SliceReconError:
            # That slice fails, and says why. Its neighbours do without it.
            return None
