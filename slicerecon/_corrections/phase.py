"""Paganin's phase retrieval: 1 / (1 + (2 pi length f)^2) on each frame's transmission."""

import math

import numpy as np
import scipy.fft

# The filter's kernel falls as exp(-distance / length).
_REACH = 10
_KEV_MM = 1.239842e-6


def rows_reached(length: float) -> int:
    return math.ceil(_REACH * length)


def length_in_mm(delta_beta: float, energy_kev: float, distance_mm: float) -> float:
    return math.sqrt(delta_beta * _KEV_MM / energy_kev * distance_mm / (4 * math.pi))


def retrieved(transmission: np.ndarray, length: float) -> np.ndarray:
    """`length` is in bins. The frame is mirrored at its edges."""
    down, across = (
        np.square(np.pi * length * np.arange(size, dtype=np.float32) / size)
        for size in transmission.shape
    )
    spectrum = scipy.fft.dctn(transmission)
    spectrum /= 1 + down[:, None] + across
    return np.asarray(scipy.fft.idctn(spectrum, overwrite_x=True))
