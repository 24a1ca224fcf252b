"""Scans of many kinds of object, sound or spoiled, with line integrals in closed form."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

KINDS = ("rod", "plate", "tube", "shell", "fibres", "laminate", "inclusions", "pieces")
FAULTS = ("slip", "drift", "growth", "stall", "span", "wedge", "turns")
# These are too small to be sure to show.
SMALL_FAULTS = ("end view", "lost views")
DARK, FLATS, _RAYS_A_BIN = 100, 10, 3


class Shape(NamedTuple):
    """Lengths are in half widths of the detector, and heights in its half heights."""

    density: float
    x: float
    y: float
    a: float
    b: float
    turn: float = 0.0
    is_box: bool = False
    # An ellipsoid's middle and half height. With the default it is a prism.
    z: float = 0.0
    c: float = np.inf


class Motion(NamedTuple):
    """For each view: the true angle, the object's own displacement, and what its parts grow by."""

    angles: np.ndarray
    x: np.ndarray
    y: np.ndarray
    # Of the picture on the detector.
    across: np.ndarray
    growth: np.ndarray


def _inside(random, radius, count, sizes, densities):
    """Spheres within a disc, which do not overlap."""
    found = []
    for _ in range(count):
        size, turn = random.uniform(*sizes) * radius, random.uniform(0, 2 * np.pi)
        out = (0.95 * radius - size) * np.sqrt(random.random())
        x, y, z = out * np.cos(turn), out * np.sin(turn), random.uniform(-1, 1)
        if all(np.hypot(x - s.x, y - s.y) > size + s.a for s in found):
            height = random.uniform(0.8, 4)
            found.append(Shape(random.choice(densities), x, y, size, size, z=z, c=height))
    return found


def make_shapes(kind: str, size: float, random: np.random.Generator) -> list[Shape]:
    """An object that reaches about `size` from its middle."""
    turn, rod = random.uniform(0, np.pi), Shape(1, 0, 0, size, size)
    if kind == "rod":
        body = rod._replace(b=size * random.uniform(0.6, 1), turn=turn)
        return [body, *_inside(random, body.b, 60, (0.04, 0.16), [-1, -1, -0.4, 1])]
    if kind == "plate":
        plate = Shape(1, 0, 0, size, size * random.uniform(0.03, 0.3), turn, random.random() < 0.5)
        return [plate._replace(c=random.choice([np.inf, random.uniform(1.1, 2)]))]
    if kind == "tube":
        inner = size * random.uniform(0.7, 0.96)
        contents = _inside(random, inner, random.integers(0, 10), (0.08, 0.3), [0.05, 0.3, 1])
        return [rod, Shape(-1, 0, 0, inner, inner), *contents]
    if kind == "shell":
        outer = Shape(1, 0, 0, size, size * random.uniform(0.7, 1), turn, c=random.uniform(0.7, 2))
        share, filling = random.uniform(0.75, 0.95), random.choice([0, 0.2])
        inner = outer._replace(a=share * outer.a, b=share * outer.b, c=share * outer.c)
        return [outer, inner._replace(density=filling - 1)]
    if kind == "fibres":
        fibres = _inside(random, size, random.integers(3, 80), (0.015, 0.05), [1, 1, 3])
        matrix = [rod._replace(density=0.1)] * int(random.random() < 0.4)
        return [*matrix, *(fibre._replace(c=np.inf) for fibre in fibres)]
    if kind == "laminate":
        block = Shape(1, 0, 0, 0.8 * size, 0.5 * size, turn, True)
        places = np.linspace(-0.4, 0.4, random.integers(2, 6)) * size
        width = random.uniform(0.004, 0.03)
        crack = block._replace(density=-1, a=0.75 * size, b=width * size)
        return [block, *(crack._replace(x=-d * np.sin(turn), y=d * np.cos(turn)) for d in places)]
    if kind == "inclusions":
        dense = _inside(random, size, random.integers(1, 6), (0.04, 0.16), [3, 8, 20, 60])
        return [rod, *dense]
    pieces = _inside(random, size, random.integers(1, 7), (0.12, 0.4), [0.1, 0.3, 1, 3])
    return [
        piece._replace(a=0.7 * piece.a, b=piece.b * random.uniform(0.2, 0.7), turn=turn, is_box=box)
        for piece, box, turn in zip(
            pieces, random.random(9) < 0.5, random.random(9) * 3, strict=False
        )
    ]


@dataclass(frozen=True)
class Scan:
    kind: str
    seed: int
    bins: int = 96
    views: int = 120
    rows: int = 4
    photons: float = 10_000
    degrees: float = 180
    # Of the object, and how far it is from the axis, in half widths of the detector.
    size: float = 0.7
    offset: float = 0.0
    # The line integral of the thickest path, with any dense inclusions left out.
    depth: float = 1.5
    empty_rows: int = 0
    fault: str | None = None
    # From 0 to 1.
    severity: float = 0.5

    @classmethod
    def drawn(cls, seed: int) -> "Scan":
        random = np.random.default_rng([seed, 0])
        bins, degrees, rows = (
            int(random.choice(values)) for values in ((64, 96, 128, 192), (180, 360), (1, 3, 6))
        )
        return cls(
            kind=KINDS[seed % len(KINDS)],
            seed=seed,
            bins=bins,
            views=int(bins * random.uniform(0.6, 1.6) * (degrees / 180) ** 0.5),
            rows=rows,
            photons=float(np.exp(random.uniform(np.log(300), np.log(50_000)))),
            degrees=degrees,
            size=random.uniform(1.05, 2.2) if random.random() < 0.25 else random.uniform(0.3, 0.9),
            offset=random.choice([0, random.uniform(0, 0.1), random.uniform(0.1, 0.45)]),
            depth=float(np.exp(random.uniform(np.log(0.2), np.log(3)))),
            empty_rows=int(random.integers(0, rows // 2 + 1)) * int(random.random() < 0.4),
        )

    def _random(self, purpose: int) -> np.random.Generator:
        return np.random.default_rng([self.seed, purpose])

    @cached_property
    def center(self) -> float:
        return (self.bins - 1) / 2 + self._random(1).uniform(-3, 3)

    @cached_property
    def angles_deg(self) -> np.ndarray:
        """As the file states them."""
        return np.arange(self.views) * self.degrees / self.views

    @cached_property
    def shapes(self) -> list[Shape]:
        """With densities per pixel."""
        random = self._random(2)
        x, y = self.offset * np.array([np.cos(turn := random.uniform(0, 7)), np.sin(turn)])
        found = [
            s._replace(x=s.x + x, y=s.y + y) for s in make_shapes(self.kind, self.size, random)
        ]
        light = found[:1] if self.kind == "inclusions" else found
        thickest = self._project([s._replace(z=0) for s in light], self._still, [0.0]).max()
        return [shape._replace(density=shape.density * self.depth / thickest) for shape in found]

    @cached_property
    def heights(self) -> list[float]:
        return ((np.arange(self.rows) + 0.5) * 2 / self.rows - 1).tolist()

    @cached_property
    def _still(self) -> Motion:
        return Motion(np.radians(self.angles_deg), *np.zeros((4, self.views)))

    @cached_property
    def motion(self) -> Motion:
        random, still, time = self._random(3), self._still, np.arange(self.views) / self.views
        start, turn = random.uniform(0.15, 0.85), random.uniform(0, 2 * np.pi)
        bins = (0.5 + 7.5 * self.severity) * 2 / self.bins
        if self.fault in ("slip", "drift"):
            path = bins * (time >= start) if self.fault == "slip" else 2 * bins * time
            if random.random() < 0.4:
                return still._replace(across=path)
            return still._replace(x=path * np.cos(turn), y=path * np.sin(turn))
        if self.fault in ("growth", "turns"):
            states = time if self.fault == "growth" else np.floor(self.angles_deg / 180)
            return still._replace(growth=0.4 * self.severity * states / max(states.max(), 1))
        if self.fault == "stall":
            share, start = 0.4 * self.severity, start * random.choice([1, 9])
            first = min(start, 1 - share)
            held = np.where((time >= first) & (time < first + share), first, time)
            resumed = time - np.clip(time - first, 0, share)
            chosen = held if random.random() < 0.5 else resumed
            return still._replace(angles=np.radians(self.degrees) * chosen)
        if self.fault == "span":
            factor = random.choice([0.5, 2, *[1 + 0.25 * self.severity * k for k in (-1, 1) * 3]])
            return still._replace(angles=factor * still.angles)
        if self.fault == "end view":
            return still._replace(angles=still.angles * self.views / (self.views - 1))
        if self.fault == "lost views":
            lost = 1 + int(4 * self.severity)
            places = np.arange(self.views) + lost * (time >= start)
            return still._replace(angles=np.radians(self.degrees) * places / (self.views + lost))
        return still

    def _project(self, shapes: list[Shape], motion: Motion, heights: list[float]) -> np.ndarray:
        half, angles = self.bins / 2, motion.angles[:, None]
        places = (np.arange(self.bins * _RAYS_A_BIN) + 0.5) / _RAYS_A_BIN - 0.5
        moved = motion.across + motion.x * np.cos(motion.angles) + motion.y * np.sin(motion.angles)
        t = ((places - self.center) / half - moved[:, None]).astype(np.float32)
        total = np.zeros((len(heights), *t.shape), np.float32)
        for index, s in enumerate(shapes):
            miss = t - (s.x * np.cos(angles) + s.y * np.sin(angles)).astype(np.float32)
            cos, sin = (np.abs(f(angles - s.turn)).astype(np.float32) for f in (np.cos, np.sin))
            chords = {}
            for row, height in enumerate(heights):
                share = self._share(s, height)
                if share and share not in chords:
                    scale = share * self._grown(index, motion.growth[:, None]).astype(np.float32)
                    chords[share] = _chords(s.is_box, s.a * scale, s.b * scale, cos, sin, miss)
                total[row] += s.density * half * chords.get(share, 0)
        return total.reshape(len(heights), len(t), self.bins, -1).mean(axis=3)

    def _grown(self, index: int, growth: np.ndarray) -> np.ndarray:
        """An object's first shape holds the others, and stays, unless it is alone."""
        return 1 + growth * (index > 0 or self.kind == "plate")

    @staticmethod
    def _share(shape: Shape, height: float) -> float:
        return float(np.sqrt(max(1 - ((height - shape.z) / shape.c) ** 2, 0)))

    @cached_property
    def line_integrals(self) -> np.ndarray:
        """As (row, view, bin)."""
        lines = self._project(self.shapes, self.motion, self.heights).clip(0)
        lines[: self.empty_rows] = 0
        return lines

    @cached_property
    def frames(self) -> dict[str, np.ndarray]:
        """Counts as (row, frame, bin): of the projections, flats and darks."""
        random, passed = self._random(4), np.exp(-self.line_integrals.astype(float))
        if self.fault == "wedge":
            count = int(0.4 * self.severity * self.views)
            first = random.integers(0, self.views - count + 1)
            passed[:, first : first + count] = 0
        ones = np.ones((self.rows, FLATS, self.bins))
        shares = {"data": passed, "flat": ones, "dark": 0 * ones[:, :2]}
        return {
            name: (DARK + random.poisson(self.photons * share)).astype(np.uint16)
            for name, share in shares.items()
        }

    def masks(self, row: int, fine: int = 3) -> list[np.ndarray]:
        """Each shape's share of each pixel of a slice, in its mean place and size."""
        motion = self.motion
        x = ((np.arange(self.bins * fine) + 0.5) / fine * 2 / self.bins - 1).astype(np.float32)
        # A misstated angle turns the image.
        late = np.mean(motion.angles - self._still.angles)
        cos, sin = np.cos(late), np.sin(late)
        x, y = (
            x * cos + x[:, None] * sin - motion.x.mean(),
            x * sin - x[:, None] * cos - motion.y.mean(),
        )
        found = []
        for index, s in enumerate(self.shapes):
            scale = self._share(s, self.heights[row]) * self._grown(index, motion.growth.mean())
            scale *= row >= self.empty_rows
            cos, sin = np.cos(s.turn), np.sin(s.turn)
            u = ((x - s.x) * cos + (y - s.y) * sin) / s.a
            v = ((y - s.y) * cos - (x - s.x) * sin) / s.b
            reach = np.maximum(np.abs(u), np.abs(v)) if s.is_box else np.sqrt(u * u + v * v)
            found.append(
                (reach < scale).reshape(self.bins, fine, self.bins, fine).mean(axis=(1, 3))
            )
        return found

    def truth(self, row: int) -> np.ndarray:
        return sum(s.density * mask for s, mask in zip(self.shapes, self.masks(row), strict=True))

    def spoiled(self, fault: str) -> "Scan":
        """With this fault, of a severity that the seed draws."""
        scan = replace(self, fault=fault, severity=float(self._random(5).uniform(0.05, 1)))
        if fault == "turns" and scan.degrees == 180:
            return replace(scan, degrees=540, views=3 * scan.views)
        return scan


def _chords(is_box, a, b, cos, sin, miss):
    """The lengths within an ellipse or a box, of rays that miss its middle by so much."""
    if is_box:
        longest = 2 * np.minimum(a / (sin + 1e-6), b / (cos + 1e-6))
        return np.clip((a * cos + b * sin - np.abs(miss)) / (cos * sin + 1e-6), 0, longest)
    reach = (a * cos) ** 2 + (b * sin) ** 2
    return 2 * a * b * np.sqrt(np.maximum(reach - miss * miss, 0)) / reach
