"""Each ray's weight in a filtered back projection that takes a fan's views as they are."""

import numpy as np

from .._geometry import Geometry, angular_gaps, fan_angles, is_offset_scan
from .filters import view_gaps

# In radians. A short scan's weights rise over at least this, since a step in them leaves streaks.
_LEAST_RISE = 0.15


def scanned_arc(geometry: Geometry) -> tuple[float, float]:
    """The first angle and the span, to half a step beyond the end views. A full turn spans 2 pi."""
    order, gaps = angular_gaps(geometry.angles_rad, 2 * np.pi)
    widest, step = int(np.argmax(gaps)), float(np.sort(gaps)[-2:][0])
    # As in `view_gaps`, the views beside a narrower gap stand in for it.
    if gaps[widest] <= 4 * step:
        return 0.0, 2 * np.pi
    first = geometry.angles_rad[order[(widest + 1) % len(order)]]
    return first - step / 2, float(2 * np.pi - gaps[widest] + step)


def ray_weights(geometry: Geometry) -> np.ndarray:
    """As (view, bin): the angle that a view stands for, times the ray's share of its line.

    The ray at fan angle g in the view at a lies on one line with that at -g in the view at
    a + pi - 2 g. Their shares add up to 1 and vary smoothly, in a full turn, a short scan or an
    offset scan (Noo, Defrise, Clackdoyle and Kudo, Phys. Med. Biol. 47, 2002).
    """
    angles, tilts = np.array(geometry.angles_rad)[:, None], fan_angles(geometry)
    first, span = scanned_arc(geometry)
    rise = max(min(span - np.pi, 2 * np.pi - span) / 2, _LEAST_RISE)

    def trust(angle: np.ndarray, tilt: np.ndarray) -> np.ndarray:
        found = np.ones((1, len(tilt)), np.float32)
        if span < 2 * np.pi:
            along = ((angle - first) % (2 * np.pi)).astype(np.float32)
            found = found * _rising(np.minimum(along, np.float32(span) - along) / np.float32(rise))
        if is_offset_scan(geometry):
            near = min(tilts[0], tilts[-1], key=abs)
            inwards = (near - tilt) * np.sign(-tilts[0] - tilts[-1])
            found = found * _rising(inwards / max(2 * abs(near), 1e-9)).astype(np.float32)
        return found

    own, other = trust(angles, tilts) + 1e-9, trust(angles + np.pi - 2 * tilts, -tilts)
    gaps = view_gaps(geometry.angles_rad, 2 * np.pi)[0].astype(np.float32)
    return np.asarray(gaps[:, None] * (own / (own + other)))


def _rising(share: np.ndarray) -> np.ndarray:
    return np.asarray(np.sin(np.pi / 2 * np.clip(share, 0, 1)) ** 2)
