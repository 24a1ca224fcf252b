"""Finding the rotation axis: in each of a sample of slices, then as one line through them all."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from .._geometry import (
    Geometry,
    angular_gaps,
    convergence,
    fan_angles,
    is_full_turn,
)
from .._listener import WARNING
from .._solvers.noise import measure_noise
from .._solvers.truncation import is_truncated
from .mirroring import Estimate, has_blank_ends, mirror_center
from .opposite_rays import fan_center

# Views are reduced to so many a half turn, since fitting harmonics costs the cube of their number.
_MOST_VIEWS = 400
# The energy is oversampled so many times, which places a centre to 1/64 of a bin.
_FINE = 32
# In bins. With a greater error, the detector's middle is the better guess.
_VAGUE = 2.0
# As shares of the detector.
_UNEVEN_AIR, _ASTRAY = 1e-3, 0.07
# A shift by this share of the finest wavelength that stands above the noise hardly shows.
_UNSEEN_SHIFT = 0.1
# In cycles a bin. Views without finer detail can be blank by their object's nature.
_SMOOTH = 0.3
# Over up to 120 degrees, all but this share of a wrong centre merely moves the image.
_MOSTLY_A_MOVE = 0.19


class RotationAxis(NamedTuple):
    """The centre of rotation in each row, with its error and the line that reports it."""

    centers: np.ndarray
    note: str
    # Center if it is sure. A doubt is a Warning, or a Hint if the image could hardly show it.
    topic: str
    # In bins a row, before any rounding.
    slope: float = 0.0
    # One standard error of the centres, in bins.
    error: float = 0.0

    @property
    def sure(self) -> bool:
        return self.topic == "Center"


def find_axis(
    sinograms: Mapping[int, np.ndarray], geometry: Geometry, count: int, first_bin: int = 0
) -> RotationAxis:
    """Find the centre of rotation of each of `count` slices, from a few of them.

    The note counts the file's bins, of which the sinograms start at `first_bin`.
    """
    middle = (geometry.bins - 1) / 2
    contrasts = {index: contrast(sinogram) for index, sinogram in sinograms.items()}
    threshold = 0.05 * max(contrasts.values(), default=0)
    useful = [index for index, value in contrasts.items() if value > threshold]
    estimate = _estimator(geometry) if useful else None
    found = {i: e for i in useful if estimate and (e := estimate(sinograms[i].astype(float)))}
    found = {index: center for index, center in found.items() if center.error < _VAGUE}
    slope, best, scatter = _line_through(found) if found else (0.0, None, 0.0)
    sure = bool(best and best.error < 0.5 and scatter < 1.5 and 2 * len(found) >= len(useful))
    if best and not sure:
        best = best._replace(error=max(best.error, scatter))
    if useful and not slope and not convergence(geometry):
        best, sure = _checked_against_pool(best, sure, [sinograms[row] for row in useful], geometry)
    is_harmless = False
    if useful and not sure:
        shown, angles = [sinograms[row] for row in useful], np.array(geometry.angles_rad)
        bandwidth = _usual_bandwidth(sinograms[max(useful, key=contrasts.__getitem__)], geometry)
        is_harmless = bool(best and best.error * bandwidth < _UNSEEN_SHIFT)
        if not convergence(geometry):
            is_harmless |= bandwidth < _SMOOTH and has_blank_ends(shown, angles)
        # A vague centre far from the middle is more likely the mark of a fault.
        is_harmless &= best is None or abs(best.center - middle) < _ASTRAY * geometry.bins
        is_harmless |= not convergence(geometry) and _beyond_a_move(angles) < _MOSTLY_A_MOVE
    topic = "Center" if sure else "Hint" if is_harmless else WARNING
    if best is None or best.error > _VAGUE:
        why = "the data does not settle it" if useful else "no slice shows an object"
        used = f"the detector's middle, {first_bin + middle:g}, is used"
        note = f"{why}, so {used}; give --center if it is known"
        return RotationAxis(np.full(count, middle), note, topic, 0.0, geometry.bins / 20)

    start, error = best
    advice = f", but only to {error:.1f} bins; check the image, or give --center"
    if slope:
        # Slices with the same centre can share a batch of the direct kernels.
        line = np.round(4 * (start + slope * np.arange(count))) / 4
        ends = f"{first_bin + line[0]:g} to {first_bin + line[-1]:g}"
        return RotationAxis(
            line, f"{ends}, found along a tilted axis{advice * (not sure)}", topic, slope, error
        )
    center = middle if abs(start - middle) < np.clip(2.5 * error, 0.15, 1.0) else round(start, 2)
    note = f"{first_bin + center:g}, found from the data{advice * (not sure)}"
    return RotationAxis(np.full(count, center), note, topic, 0.0, error)


def _checked_against_pool(
    by_row: Estimate | None, is_sure: bool, sinograms: Sequence[np.ndarray], geometry: Geometry
) -> tuple[Estimate | None, bool]:
    """Check the rows' own estimate against that of all rows pooled.

    Returns the better of the two, and whether it is sure.
    """
    angles, is_cut = np.array(geometry.angles_rad), any(map(is_truncated, sinograms))
    pooled = mirror_center(sinograms, angles)
    if by_row and is_sure and pooled:
        # The pool continues views in angle, which is inexact by their motion from view to view.
        motion = np.median(np.diff(np.sort(angles))) * geometry.bins / 2
        agree = abs(by_row.center - pooled.center) < 3 * pooled.error + max(0.5, motion)
        if agree or by_row.error < 2 * pooled.error:
            return by_row, True
    elif by_row and is_sure:
        # An object that is cut off can fool the rows' own estimates, all alike.
        return by_row, is_full_turn(geometry.angles_rad) or not is_cut
    by_mass = (
        None if is_cut else _by_center_of_mass(_shadow_alone(np.mean(sinograms, axis=0)), angles)
    )
    best = min(filter(None, (pooled, by_mass)), key=lambda found: found.error, default=by_row)
    return best, bool(best and best is not by_row and best.error < 0.5)


def _shadow_alone(sinogram: np.ndarray) -> np.ndarray:
    """Set the air to zero, since its noise would outweigh a faint object's mass."""
    smooth = scipy.ndimage.uniform_filter(sinogram, 7)
    noise = np.median(np.abs(np.diff(sinogram))) / 0.6745 / np.sqrt(2) / 7
    return np.asarray(sinogram * scipy.ndimage.maximum_filter(smooth > 4 * noise, 9))


def _usual_bandwidth(sinogram: np.ndarray, geometry: Geometry) -> float:
    """Measure the bandwidth, in cycles a bin, of all but the sharpest views.

    A plate is sharp only edge on, and a wrong centre would merely move it.
    """
    smooth = scipy.ndimage.uniform_filter1d(sinogram, 3, axis=1)
    sharpness = np.square(np.diff(smooth, 2)).sum(axis=1)
    sharpness = scipy.ndimage.uniform_filter1d(sharpness, len(sinogram) // 12 + 1)
    usual = sharpness <= np.percentile(sharpness, 60)
    angles = np.array(geometry.angles_rad)[usual].tolist()
    return measure_noise(sinogram[usual].astype(np.float32), angles).bandwidth


def _beyond_a_move(angles: np.ndarray) -> float:
    """Return the share of a shift of every view that no move of the object could make."""
    moves, shift = np.column_stack([np.cos(angles), np.sin(angles)]), np.ones(len(angles))
    return float(np.sqrt(np.mean((shift - moves @ np.linalg.lstsq(moves, shift)[0]) ** 2)))


def _line_through(found: Mapping[int, Estimate]) -> tuple[float, Estimate, float]:
    """Fit a line to the rows' centres. Returns its slope, its centre in row 0 and the scatter."""
    rows, (centers, errors) = np.array(list(found)), np.transpose(list(found.values()))
    slope = _robust_slope(rows, centers) if len(rows) > 2 else 0.0
    scatter = _scatter(centers - slope * rows)
    # A few points often fall on a line by chance.
    margin = 4 if len(rows) > 5 else 8
    is_clear = abs(slope) * np.ptp(rows) >= max(
        0.5, margin * max(scatter, float(np.median(errors)))
    )
    if not is_clear or abs(slope) > 1 or (len(rows) <= 5 and np.median(errors) > 0.15):
        slope, scatter = 0.0, _scatter(centers)
    error = max(float(np.median(errors)), scatter) / np.sqrt(len(rows))
    return slope, Estimate(float(np.median(centers - slope * rows)), error), scatter


def _robust_slope(x: np.ndarray, y: np.ndarray) -> float:
    """Fit a slope by Siegel's repeated median. SciPy's takes most of a second to import."""
    slopes = [np.delete(y - y[i], i) / np.delete(x - x[i], i) for i in range(len(x))]
    return float(np.median(np.median(slopes, axis=1)))


def _scatter(values: np.ndarray) -> float:
    """Estimate a standard deviation from the median absolute deviation."""
    return 1.5 * float(np.median(np.abs(values - np.median(values))))


def contrast(sinogram: np.ndarray) -> float:
    """Measure how much a sinogram varies across the detector beyond its noise; 0 if empty."""
    if min(sinogram.shape) < 3 or not np.isfinite(sinogram).all():
        return 0.0
    sinogram = sinogram.astype(float)
    smooth = scipy.ndimage.uniform_filter1d(sinogram, 5, axis=1)
    # White noise, and stripes, leave a fifth of their variance after this smoothing.
    # A thin fibre is as rough as they are, but it lasts from view to view and then moves on.
    bends = np.diff(sinogram, 2, axis=1)
    moving = bends - bends.mean(axis=0)
    noise = (np.mean(bends**2) - max(np.mean(moving[1:] * moving[:-1]), 0)) / 6
    return float(np.sqrt(max(smooth.var(axis=1).mean() - 0.4 * noise, 0)))


def _estimator(geometry: Geometry) -> Callable[[np.ndarray], Estimate | None]:
    angles = np.array(geometry.angles_rad)
    if is_full_turn(geometry.angles_rad):
        return lambda sinogram: _by_overlap(sinogram, geometry)
    if convergence(geometry):
        return lambda sinogram: _of_a_short_fan(sinogram, geometry)
    gaps = angular_gaps(geometry.angles_rad, np.pi)[1]
    half_turn = gaps.max() < max(np.radians(12), 2.5 * np.median(gaps))
    if half_turn and geometry.views >= 12:
        symmetry = _Symmetry(angles)
        return lambda sinogram: _with_center_of_mass(symmetry.estimate(sinogram), sinogram, angles)
    return lambda sinogram: _by_center_of_mass(sinogram, angles)


def _of_a_short_fan(sinogram: np.ndarray, geometry: Geometry) -> Estimate | None:
    """Find a short fan scan's centre by opposite rays, or an uncut one's by its centre of mass."""
    found = fan_center(sinogram, geometry)
    if found and found.error < 0.5:
        return found
    if is_truncated(sinogram):
        return None
    return _by_center_of_mass(sinogram, np.array(geometry.angles_rad)) or found


def _with_center_of_mass(
    found: Estimate | None, sinogram: np.ndarray, angles: np.ndarray
) -> Estimate | None:
    """Combine an estimate with that from the centre of mass, weighted by their variances.

    Noise troubles the centre of mass less, but uneven air shifts it by some tenths of a bin.
    """
    is_cut = is_truncated(sinogram)
    if (
        is_cut
        or (found and found.error < 0.1)
        or not (mass := _by_center_of_mass(sinogram, angles))
    ):
        return found
    mass = mass._replace(error=float(np.hypot(mass.error, _UNEVEN_AIR * sinogram.shape[1])))
    centers, errors = np.transpose([found, mass] if found else [mass])
    weights = errors**-2.0
    return Estimate(float(centers @ weights / weights.sum()), float(weights.sum() ** -0.5))


class _Symmetry:
    """The centre of half a turn, from the symmetry of views that are half a turn apart.

    The part of a sinogram that is even about the centre holds only even angular harmonics,
    the odd part only odd ones, and at detector frequency w none above w r. The energy beyond
    that limit is `constant + Re sum g(w) exp(2 i w c)` for a centre c, which one FFT evaluates.
    """

    def __init__(self, angles: np.ndarray) -> None:
        self._order = np.argsort(angles)
        self._starts = np.unique(
            np.linspace(0, len(angles), _MOST_VIEWS, endpoint=False).astype(int)
        )
        self._sizes = np.diff(self._starts, append=len(angles))
        angles = np.add.reduceat(angles[self._order], self._starts) / self._sizes
        self._bases = []
        for parity in (0, 1):
            harmonics = np.repeat(np.arange(parity, len(angles) + 2, 2), 2)[1 - parity :]
            phases = np.resize([0, np.pi / 2], len(harmonics) + 1)[1 - parity :][: len(harmonics)]
            phases[0] = 0
            terms = np.cos(angles[:, None] * harmonics - phases)[:, : len(angles)]
            self._bases.append((np.linalg.qr(terms)[0].T, harmonics[: len(angles), None]))

    def estimate(self, sinogram: np.ndarray) -> Estimate | None:
        views = np.add.reduceat(sinogram[self._order], self._starts) / self._sizes[:, None]
        # Slopes have no step at the detector's edges, even where the object goes beyond them.
        slopes, bins = np.diff(views, axis=1), views.shape[1]
        found = self._best_centre(slopes, 0.6 * bins)
        # Such an object moves faster, and only what lies on both sides of the axis can agree.
        for _ in range(3 if is_truncated(views) else 0):
            center = found.center if found else (bins - 1) / 2
            reach = max(min(center, bins - 1 - center), 1)
            depth = 1 - np.abs(np.arange(bins - 1) + 0.5 - center) / reach
            found = self._best_centre(
                slopes * np.sin(np.pi / 2 * np.clip(3 * depth, 0, 1)) ** 2, bins
            )
        return found

    def _best_centre(self, slopes: np.ndarray, radius: float) -> Estimate | None:
        bins = slopes.shape[1] + 1
        length = scipy.fft.next_fast_len(2 * bins)
        frequencies = 2 * np.pi * np.fft.rfftfreq(length)
        limit = radius * frequencies + 3
        usable = limit < len(slopes)
        spectrum = scipy.fft.rfft(slopes, length)[:, usable]
        even, odd = (
            np.sum((basis @ spectrum) ** 2 * (harmonics > limit[usable]), axis=0)
            for basis, harmonics in self._bases
        )
        frequencies = frequencies[usable]
        terms = (even - odd) / (frequencies**2 + (2 * np.pi * 4 / bins) ** 2)
        # Differencing swaps the even and the odd part's roles, and moves the bins by a half.
        energy = -scipy.fft.ifft(terms, _FINE * length).real[: 2 * _FINE * (bins - 2) + 1]
        center = int(np.argmin(energy)) / (2 * _FINE)
        turned = terms * np.exp(2j * frequencies * center)
        curvature = np.sum(frequencies**2 * turned.real)
        if turned.real.sum() <= 0.5 * np.abs(terms).sum() or curvature <= 0:
            return None
        return Estimate(center + 0.5, float(np.linalg.norm(frequencies * turned.imag) / curvature))


def _by_overlap(sinogram: np.ndarray, geometry: Geometry) -> Estimate | None:
    """Find a full turn's centre from the rays that are measured once from each end.

    Each bin's mean holds all of its stripe, and is left out unless little else is there.
    """
    if not np.ptp(sinogram, axis=0).any():
        return _best_overlap(sinogram, geometry)
    moving = _best_overlap(sinogram - sinogram.mean(axis=0), geometry)
    return moving if moving and moving.error < 0.3 else _best_overlap(sinogram, geometry) or moving


def _best_overlap(sinogram: np.ndarray, geometry: Geometry) -> Estimate | None:
    bins = geometry.bins
    center = (bins - 1) / 2
    for _ in range(3 if convergence(geometry) else 1):
        views = _as_parallel(sinogram, geometry, center)
        mismatch = _mismatch(*np.split(views, 2))
        best = int(np.argmin(mismatch))
        if not 0 < best < len(mismatch) - 1 or not mismatch[best] < 0.5:
            return None
        before, least, after = mismatch[best - 1 : best + 2]
        bend = before - 2 * least + after
        if not 0 < bend < np.inf:
            return None
        center = (best + (before - after) / (2 * bend)) / 2
    overlap = len(views) / 2 * min(best + 1, 2 * bins - 1 - best)
    return Estimate(center, float(np.sqrt(max(least, 0) / bend / overlap) * 2))


def _as_parallel(sinogram: np.ndarray, geometry: Geometry, center: float) -> np.ndarray:
    """Rebin a full turn of a fan beam to evenly spaced parallel views."""
    angles = np.array(geometry.angles_rad)
    even = np.linspace(0, 2 * np.pi, 2 * min(geometry.views // 2 + 1, _MOST_VIEWS), endpoint=False)
    turned = [
        np.interp(even + tilt, angles, column, period=2 * np.pi)
        for tilt, column in zip(
            fan_angles(replace(geometry, center=center)), sinogram.T, strict=True
        )
    ]
    # Smoothing evens out how much noise is left at whole and at half bins.
    return scipy.ndimage.gaussian_filter1d(np.transpose(turned), 0.7, axis=1, mode="nearest")


def _mismatch(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """For each s, sum (one[k] - other[s - k])^2 over the bins that both have, over their spread."""
    bins = one.shape[1]
    length = scipy.fft.next_fast_len(2 * bins)
    products = (scipy.fft.rfft(one, length) * scipy.fft.rfft(other, length)).sum(axis=0)
    cross = scipy.fft.irfft(products, length)[: 2 * bins - 1]
    count, total, squares = (
        np.convolve(values.sum(axis=0), np.ones(bins))
        for values in (np.full(one.shape, 2.0), one + other, one**2 + other**2)
    )
    spread = squares - total**2 / count
    # A sliver of overlap, or one that holds only air, matches anything.
    is_informative = (count >= 2 * len(one) * max(4, bins // 100)) & (
        spread / count > 1e-3 * one.var()
    )
    return np.where(is_informative, (squares - 2 * cross) / np.maximum(spread, 1e-300), np.inf)


def _by_center_of_mass(sinogram: np.ndarray, angles: np.ndarray) -> Estimate | None:
    """Find the centre by fitting a sinusoid to the views' centres of mass, at any angles."""
    mass = sinogram.sum(axis=1)
    if (
        len(angles) < 5
        or mass.min() <= 0
        or np.std(scipy.ndimage.uniform_filter1d(mass, len(mass) // 20 + 1)) > 0.1 * mass.mean()
    ):
        return None
    positions = sinogram @ np.arange(sinogram.shape[1]) / mass
    terms = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    inverse = np.linalg.pinv(terms)
    fit = inverse @ positions
    deviation = np.sqrt(np.sum((positions - terms @ fit) ** 2) / (len(angles) - 3))
    return Estimate(float(fit[0]), float(deviation * np.linalg.norm(inverse[0])))
