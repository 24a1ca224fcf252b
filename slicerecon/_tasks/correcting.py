"""A user's own correction, which is applied to a stored sinogram just before it is solved."""

import numpy as np

from .._functions import UserFunction
from .._geometry import Geometry
from .._solvers.noise import measure_noise
from .._solvers.own_parts import checked_array
from .._store.scans import Record


def corrected_sinogram(sinogram: np.ndarray, correction: UserFunction | None) -> np.ndarray:
    """Applies a user's correction, if there is one, and checks what it gives."""
    if correction is None:
        return sinogram
    # The function may write into its argument.
    found = checked_array(correction, correction(sinogram.copy()), sinogram.shape)
    return np.array(found, np.float32, order="C")


def corrected(record: Record, correction: UserFunction | None, geometry: Geometry) -> Record:
    """Corrects a slice's sinogram. A known noise norm changes as the estimate of it does."""
    sinogram, noise_norm = corrected_sinogram(record.sinogram, correction), record.noise_norm
    if correction and np.isfinite(noise_norm) and np.isfinite(record.sinogram).all():
        before, after = (
            measure_noise(values, geometry.angles_rad).norm
            for values in (record.sinogram, sinogram)
        )
        noise_norm *= after / before if before else 1
    return record._replace(sinogram=sinogram, noise_norm=noise_norm)
