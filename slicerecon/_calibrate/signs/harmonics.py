"""How well parallel views fit Helgason and Ludwig's conditions, at any angles.

A view's moment of order n has only the harmonics n, n - 2 and so on in the angle. That holds for
any object within the detector, and needs no image.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
from numpy.polynomial.legendre import legvander

from ..._common.robust import TINY_DOUBLE, deviation
from ..._geometry import in_wider_bins
from ..._projectors.arrays import HOST, even_runs

# These bound the time.
_MOST_VIEWS, _MOST_BINS, _MOST_ORDERS = 200, 192, 32
# Moments up to this order see an object that is nearly round, and change slowly with the angles.
LOW_ORDER = 8
# A total is averaged over this part of the views, which leaves little noise.
_RUNS = 12
# Without this ridge, the harmonics of under half a turn are too alike to be told apart.
_RIDGE = 1e-7
# A fitted value counts from so many times its variance.
ABOVE_NOISE = 4


class Fit(NamedTuple):
    """Harmonics that are fitted to the moments, at some angles and each row's centre."""

    angles: np.ndarray
    centers: np.ndarray
    # As (row, view, order), in units of the order's own deviation, since beam hardening and a
    # drifting beam spoil the low ones: the misfit, and what a radian or a bin more does to it.
    misfit: np.ndarray
    by_angle: np.ndarray
    by_center: np.ndarray
    # For each order, an orthonormal basis of its harmonics.
    bases: list[np.ndarray]
    # Of each order's misfit.
    log_variances: np.ndarray
    # Their typical variance over that of noise.
    excess: float
    # How many values were fitted to the angles.
    freedom: float = 0.0

    @property
    def cost(self) -> float:
        return float(self.log_variances.mean())


class Moments:
    """A few rows, in fewer views and bins, and the fitting of their moments."""

    def __init__(self, values: np.ndarray, angles: np.ndarray) -> None:
        runs = even_runs(len(angles), min(len(angles), _MOST_VIEWS))
        self.angles, values = HOST.run_means(angles, runs, 0), HOST.run_means(values, runs, 1)
        values = in_wider_bins(values.astype(float), -(-values.shape[2] // _MOST_BINS))
        total = values.sum(axis=0)
        highest = scipy.ndimage.uniform_filter(total, 3).max(axis=0)
        shadow = np.flatnonzero(highest >= min(2 * deviation(total), highest.max()))
        self._values = values[..., max(shadow[0] - 2, 0) : shadow[-1] + 3]
        self._bins, total = np.arange(self._values.shape[2]), self._values.sum(axis=0)
        self._positions = total @ self._bins / (total.sum(axis=1).mean() + TINY_DOUBLE)
        mass = scipy.ndimage.uniform_filter1d(total.sum(axis=1), len(total) // _RUNS + 1)
        self.mass_change = mass.std() / (abs(mass.mean()) + TINY_DOUBLE)
        self.order = min(_MOST_ORDERS, len(self.angles) // 2, len(self._bins) // 2)

    def fit(
        self, angles: np.ndarray, centers: np.ndarray | None = None, order: int = LOW_ORDER
    ) -> Fit:
        """By default the centre is that about which the centre of mass swings."""
        count, last = len(angles), self._bins[-1]
        if centers is None:
            swing = np.c_[np.ones(count), np.cos(angles), np.sin(angles)]
            centers = np.linalg.lstsq(swing, self._positions)[0][:1]
        centers = centers.clip(0, last)
        radius = np.maximum(centers, last - centers)[:, None] + 1
        places = (self._bins - np.array([centers, centers + 0.01])[..., None]) / radius
        moments, moved = self._values @ _polynomials(places, order)
        centers = np.broadcast_to(centers, len(moments))
        left, bases = np.array([moments, (moved - moments) / 0.01]), dict[int, np.ndarray]()
        by_angle, variances = np.empty_like(moments), np.empty(order + 1)
        for parity in (0, 1):
            orders, harmonics = np.arange(parity, order + 1, 2), np.arange(2 - parity, order + 1, 2)
            waves = np.exp(1j * angles[:, None] * harmonics)
            # A constant is allowed in every order, since stripes make one.
            terms = np.c_[np.ones(count), waves.view(float)]
            slopes = np.c_[np.zeros(count), (1j * harmonics * waves).view(float)]
            gram = terms.T @ terms + _RIDGE * count * np.eye(terms.shape[1])
            # This is triangular, so each order's basis is the last one's and two more terms.
            inverse = np.linalg.inv(np.linalg.cholesky(gram)).T
            basis, sizes = terms @ inverse, 1 + orders + parity
            weights = basis.T @ left[..., orders] * (np.arange(len(gram))[:, None] < sizes)
            left[..., orders] -= basis @ weights
            free = count - np.cumsum(np.sum(basis**2, axis=0))[sizes - 1]
            variances[orders] = np.sum(left[0][..., orders] ** 2, axis=1).mean(axis=0) / free
            # The angles would otherwise be fitted to the harmonics of noise.
            clear = weights[0] * (weights[0] ** 2 > ABOVE_NOISE * variances[orders])
            by_angle[..., orders] = -slopes @ inverse @ clear
            bases |= {int(n): basis[:, :size] for n, size in zip(orders, sizes, strict=True)}
        deviations = np.sqrt(variances + TINY_DOUBLE)
        misfit, by_angle, by_center = (part / deviations for part in (left[0], by_angle, left[1]))
        # Noise changes from one view to the next, with twice its variance.
        noise = np.mean(np.diff(misfit, axis=1) ** 2, axis=(0, 1)) / 2 + TINY_DOUBLE
        logs, excess = 2 * np.log(deviations), np.exp(-np.log(noise).mean())
        in_order = [bases[n] for n in range(order + 1)]
        return Fit(angles, centers, misfit, by_angle, by_center, in_order, logs, excess)


def _polynomials(places: np.ndarray, order: int) -> np.ndarray:
    """Return Legendre's, made orthonormal on these places, so that all have the same noise."""
    found = legvander(places, order)
    for parity in (0, 1):
        q, r = np.linalg.qr(found[..., parity::2])
        found[..., parity::2] = q * np.sign(np.diagonal(r, 0, -2, -1))[..., None, :]
    return np.asarray(found)


def normal_equations(fit: Fit, modes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return those of the modes' weights and the centres, with the harmonics eliminated."""
    turn, move = fit.by_angle, fit.by_center
    of_angles = np.diag(np.einsum("rvn,rvn->v", turn, turn))
    for order, basis in enumerate(fit.bases if modes.size else ()):
        of_angles -= (turn[..., order].T @ turn[..., order]) * (basis @ basis.T)
    mixed = modes.T @ np.einsum("rvn,rvn->vr", turn, move)
    of_centers = np.diag(np.einsum("rvn,rvn->r", move, move))
    slope = modes.T @ np.einsum("rvn,rvn->v", turn, fit.misfit)
    return (
        np.block([[modes.T @ of_angles @ modes, mixed], [mixed.T, of_centers]]),
        np.r_[slope, np.einsum("rvn,rvn->r", move, fit.misfit)],
    )
