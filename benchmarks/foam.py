"""A long rod with round pores and grains, and its exact line integrals in a laboratory scanner.

Lengths are in pixels, and the detector is scaled to the rotation axis. Heights count rows.
"""

import math
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from slicerecon._projectors.jit import kernel


@dataclass(frozen=True)
class Foam:
    radius: float
    # Of the rod, per pixel.
    attenuation: float
    # Rows of (contrast, x, y, height, radius).
    spheres: np.ndarray

    def images(self, width: int, slices: range) -> np.ndarray:
        """Each voxel is the mean over 3 x 3 x 3 points."""
        fine = (np.arange(3 * width) - 1) / 3 - (width - 1) / 2
        images = np.zeros((len(slices), 3 * width, 3 * width), np.float32)
        images += np.hypot(fine, fine[:, None]) < self.radius
        for image, row in zip(images, slices, strict=True):
            for height in (row - 1 / 3, row, row + 1 / 3):
                for contrast, x, y, z, r in self.spheres[
                    abs(self.spheres[:, 3] - height) < self.spheres[:, 4]
                ]:
                    down, right = (np.flatnonzero(abs(fine - at) < r)[:, None] for at in (-y, x))
                    inside = (fine[down] + y) ** 2 + (fine[right.T] - x) ** 2 < r**2 - (
                        z - height
                    ) ** 2
                    image[down, right.T] += contrast / 3 * inside
        return self.attenuation * images.reshape(-1, width, 3, width, 3).mean(axis=(2, 4))


@cache
def foam(width: int, rows: int, seed: int = 0, count: int = 0, across: float = 0.88) -> Foam:
    """It reaches past both ends of the detector, and its thickest path is about 1.5 deep."""
    random, radius, reach = np.random.default_rng(seed), across * width / 2, 0.65 * rows + 4
    placed = np.empty((0, 5))
    for size in np.geomspace(0.075, 0.008, count or int(1500 * reach / width)) * width:
        for share, turn, height in random.random((10, 3)):
            out = np.sqrt(share) * (0.96 * radius - size) * np.exp(2j * np.pi * turn)
            place = out.real, out.imag, (rows - 1) / 2 + reach * (2 * height - 1)
            if (np.linalg.norm(placed[:, 1:4] - place, axis=1) > placed[:, 4] + size).all():
                contrast = random.choice([-1, -0.4, 0.25, 0.8], p=[0.45, 0.2, 0.15, 0.2])
                placed = np.vstack([placed, [contrast, *place, size]])
                break
    return Foam(radius, 0.8 / radius, placed)


@dataclass(frozen=True)
class Scanner:
    bins: int
    rows: int
    degrees: np.ndarray
    # From the central ray to the detector's side. 0 is a parallel beam.
    half_angle: float = 10.0
    # From the detector's middle: the bins to the centre, and the rows to the middle row.
    off_center: float = 0.0
    off_middle: float = 0.0
    # Whether the stage is what is off the central ray, and not the detector.
    is_stage_off: bool = False
    # In degrees, by which the axis leans clockwise in the frames.
    roll: float = 0.0
    # As (view, across or along).
    shifts: np.ndarray | None = None

    @property
    def source(self) -> float:
        return self.bins / 2 / math.tan(math.radians(self.half_angle or 1e-6))

    @property
    def center(self) -> float:
        return (self.bins - 1) / 2 + self.off_center

    @property
    def middle_row(self) -> float:
        return (self.rows - 1) / 2 + self.off_middle

    @property
    def options(self) -> dict:
        """With a magnification of 2, so that a pixel is the unit of length."""
        known = {"angles": self.degrees, "angle_units": "deg", "signal": "attenuation"}
        lengths = {
            "source_origin": self.source,
            "source_detector": 2 * self.source,
            "pixel_size": 2,
        }
        return known | (lengths | {"geometry": "cone"} if self.half_angle else {})

    def scan(self, sample: Foam, rows: range | None = None, fine: int = 2) -> np.ndarray:
        """As (row, view, bin), over `fine` x `fine` rays a pixel."""
        rows = range(self.rows) if rows is None else rows
        lines = np.empty((len(rows), len(self.degrees), self.bins), np.float32)
        shifts = np.zeros((len(self.degrees), 2)) if self.shifts is None else self.shifts
        stage, roll = self.off_center * self.is_stage_off, math.radians(self.roll)
        for view, (angle, (across, along)) in enumerate(
            zip(np.radians(self.degrees), shifts, strict=True)
        ):
            u = (np.arange(fine * self.bins) + 0.5) / fine - self.bins / 2 - across
            v = (np.arange(fine * len(rows)) + 0.5) / fine + rows.start - self.rows / 2 - along
            rig = (self.source, stage, self.off_center - stage, self.off_middle, self.middle_row)
            chords = _chords(
                sample.spheres, sample.radius, u, v, angle, roll, tuple(map(float, rig))
            )
            lines[:, view] = chords.reshape(len(rows), fine, -1, fine).mean(axis=(1, 3))
        return lines * np.float32(sample.attenuation)

    def as_true_fans(self, sample: Foam, slices: range) -> np.ndarray:
        """Each slice, scanned in the source's plane."""
        level = (replace(self, off_middle=row - (self.rows - 1) / 2) for row in slices)
        return np.concatenate(
            [one.scan(sample, range(k, k + 1)) for k, one in zip(slices, level, strict=True)]
        )


def counted(lines: np.ndarray, photons: float, seed: int = 0) -> np.ndarray:
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-lines))
    return -np.log(np.maximum(counts, 0.5) / photons).astype(np.float32)


@kernel
def _chords(spheres, radius, u, v, angle, roll, rig):
    """Of the pixels at `u` and `v` from the detector's middle. The source is at the origin of
    (side, depth, height), and the axis is `stage` to its side."""
    source, stage, facing, off_middle, middle_row = rig
    cos, sin, step = math.cos(roll), math.sin(roll), u[1] - u[0]
    sides = u * cos + v.reshape(-1, 1) * sin - facing
    heights = v.reshape(-1, 1) * cos - u * sin - off_middle
    level = sides**2 + source**2
    misses = ((sides - stage) * source) ** 2 / level
    chords = 2 * np.sqrt(np.maximum(radius**2 - misses, 0) * (1 + heights**2 / level))
    for contrast, x, y, z, size in spheres:
        side, depth = (
            stage + x * math.cos(angle) + y * math.sin(angle),
            y * math.cos(angle) - x * math.sin(angle),
        )
        zoom, height = source / (source + depth), z - middle_row
        a, b, reach = (
            side * zoom + facing,
            height * zoom + off_middle,
            1.25 * size * zoom / step + 1,
        )
        column, row = (a * cos - b * sin - u[0]) / step, (a * sin + b * cos - v[0]) / step
        for i in range(max(int(row - reach), 0), min(int(row + reach) + 1, len(v))):
            for j in range(max(int(column - reach), 0), min(int(column + reach) + 1, len(u))):
                p, q = sides[i, j] / source, heights[i, j] / source
                # From where the ray passes the sphere's depth.
                dp, dq = side - p * (source + depth), height - q * (source + depth)
                miss = dp * dp + dq * dq - (dp * p + dq * q) ** 2 / (1 + p * p + q * q)
                chords[i, j] += 2 * contrast * math.sqrt(max(size * size - miss, 0))
    return chords
