"""From an image volume to a scan, by projecting it and adding noise."""

import json
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from .._errors import SliceReconError
from .._projectors.cpu import WIDTHS
from .._settings import SimulationSettings, select
from .._text import counted, shape_text
from .axes import VOLUME, arranged, volume_axes
from .scan import MOST_BINS, Record, Scan, Surroundings, digest
from .simulation import Simulator, add_noise
from .source import Source
from .spool import Slices

_BATCH_BYTES = 2**28


def simulated_scan(
    source: Source,
    axes: str | None,
    settings: SimulationSettings,
    span: str | None,
    around: Surroundings,
) -> Scan:
    roles, how = volume_axes(source, axes)
    volume = arranged(source.data, roles, VOLUME)
    count, height, width = volume.shape
    if max(height, width) * settings.oversample > MOST_BINS:
        raise SliceReconError(
            f"slices of {height} x {width} pixels, {settings.oversample} times finer, need more "
            f"than the {MOST_BINS:,} bins allowed"
        )
    rows, bins = select(span, count), max(height, width)
    say = around.listener.note
    say(f"Volume: {counted(count, 'slice')} of {shape_text((height, width))} pixels")
    say(f"Axes: {', '.join(filter(None, roles))} ({how})")
    say(
        f"Simulation: {counted(settings.views, 'view')}, {counted(bins, 'bin')}, "
        f"{100 * settings.noise:g}% {settings.noise_model.title()} noise, seed {settings.seed}"
    )

    def records() -> Iterator[Record]:
        slices = Slices(volume, around.scratch, around.listener)
        simulator = Simulator((height, width), settings)
        cost = 8 * settings.oversample * bins * (settings.oversample * bins + settings.views)
        batch = int(np.clip(_BATCH_BYTES // cost, 1, WIDTHS[-1]))
        blanks = 0
        for first in range(0, len(rows), batch):
            own = rows[first : first + batch]
            images = [slices[row].astype(np.float32) for row in own]
            for image in images:
                # NaN often marks the background. A slice of nothing else is left to fail.
                if not (blank := ~np.isfinite(image)).all():
                    blanks += int(blank.sum())
                    image[blank] = 0
            for row, image, clean in zip(own, images, simulator.project(images), strict=True):
                yield Record(*add_noise(clean, settings, row), image)
        if blanks:
            say(f"Repaired: {counted(blanks, 'pixel')} that were NaN or infinite became 0")

    facts: dict[str, Any] = {"geometry": "parallel", "simulation": json.dumps(asdict(settings))}
    if source.spacing:
        spacing = dict(zip(roles, source.spacing, strict=False))
        facts["voxel_size"] = [float(spacing.get(role) or 1) for role in VOLUME]
        if unit := source.facts.get("length_unit"):
            facts["length_unit"] = unit
    return Scan(
        count=count,
        rows=rows,
        labels=np.array(rows),
        angles_rad=np.arange(settings.views) * np.pi / settings.views,
        bins=bins,
        facts=facts,
        records=records,
        centers=lambda: np.full(len(rows), (bins - 1) / 2),
        fingerprint=lambda: digest(volume),
        truth_shape=(height, width),
    )
