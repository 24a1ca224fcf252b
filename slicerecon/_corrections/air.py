"""Where the air is in a sinogram, and bringing it to zero."""

from dataclasses import dataclass

import numpy as np
import scipy.ndimage


@dataclass(frozen=True)
class Air:
    """What air reads, in line integrals, where a flat field is missing or does not match."""

    level: float = 0.0
    # Each view's addition to that.
    drift: tuple[float, ...] = ()
    # With no flat field, each detector row has a brightness of its own.
    is_by_slice: bool = False
    # The addition at even places from one edge of the detector to the other.
    profile: tuple[float, ...] = ()


def remove_air(sinogram: np.ndarray, air: Air) -> None:
    """In place."""
    if air.drift:
        sinogram -= np.array(air.drift, np.float32)[:, None]
    if air.profile:
        places, knots = (np.linspace(0, 1, n) for n in (sinogram.shape[1], len(air.profile)))
        sinogram -= np.interp(places, knots, air.profile).astype(np.float32)
    found = air_by_view(sinogram) if air.is_by_slice else None
    if level := (air.level if found is None else found.mean()):
        sinogram -= np.float32(level)


def air_by_view(sinogram: np.ndarray) -> np.ndarray | None:
    """Each view's level at the detector's edges, or None if neither edge is in air."""
    columns = columns_in_air(sinogram)
    return None if columns is None else np.median(columns, axis=1)


def columns_in_air(sinogram: np.ndarray) -> np.ndarray | None:
    band = edge_band(sinogram.shape[1])
    if sinogram.shape[1] < 4 * band or not np.isfinite(sinogram).all():
        return None
    centred = sinogram - np.median(sinogram[:, [0, -1]].min(axis=1))
    profile = centred.mean(axis=0)
    tolerance = (
        0.04 * np.ptp(profile)
        + 3 * np.median(np.abs(np.diff(profile))) / np.sqrt(band) * 0.3
        + 1e-6
    )
    edges = []
    for side in (slice(None), slice(None, None, -1)):
        outer, inner = profile[side][:band].mean(), profile[side][band : 2 * band].mean()
        level = (
            abs(inner - outer) <= tolerance and outer <= np.percentile(profile, 5) + 2 * tolerance
        )
        if level:
            edges.append(sinogram[:, side][:, :band])
    return np.hstack(edges) if edges else None


def reaches_edge(*edges: np.ndarray, within: np.ndarray) -> bool:
    """Whether these columns of a sinogram absorb, beyond their noise, in more than a few views."""
    window = max(1, len(within) // 8)
    columns = np.hstack(edges).astype(float)
    levels = [
        scipy.ndimage.uniform_filter1d(edge.mean(axis=1, dtype=float), window) for edge in edges
    ]
    noise = np.std(np.diff(columns, axis=0)) if len(columns) > 1 else 0
    profile = within.mean(axis=0, dtype=float)
    # Stripes do not average out over the views, and are all that an empty slice shows.
    stripes = np.median(np.abs(np.diff(profile, 2))) if len(profile) > 2 else 0
    if profile.max() < 4 * stripes:
        return False
    least = 0.15 * profile.max() + max(3 * noise / np.sqrt(6 * window), 1.5 * stripes)
    return bool(np.max(levels) > least > 0)


def lies_below_zero(sinogram: np.ndarray) -> bool:
    """Whether a fifth of the bins do on average, by an amount that matters beside the object."""
    profile = sinogram.mean(axis=0, dtype=float)
    noise = np.median(np.abs(np.diff(profile))) if len(profile) > 1 else 0
    return bool(np.percentile(profile, 20) < -3 * noise - 0.1 * max(profile.max(), 0))


def edge_band(bins: int) -> int:
    return max(min(3, bins), bins // 32)
