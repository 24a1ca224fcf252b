"""Cone beams: FDK beside RTK's, the default's cost at real size, and its error beside true fans."""

import math
import subprocess
import sys
import time
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil

import slicerecon
from slicerecon import FanGeometry
from slicerecon._calibrate.recipe import ConeBeam, Recipe
from slicerecon._projectors.arrays import HOST
from slicerecon._projectors.cone.fdk import RampFilter, fdk
from slicerecon._projectors.cone.geometry import LANES, ConeGeometry
from slicerecon._projectors.cone.projector import EACH, SOURCE, ConeProjector
from slicerecon._scan_geometry import ScanGeometry
from slicerecon._store.pieces import write_piece
from slicerecon._store.scans import Record
from slicerecon._tasks.cone_stages import ConeStages, stage_bytes

from .common import solve_all, table, verdict
from .foam import Scanner, counted, foam
from .real_size import BINS, VIEWS, fft_seconds, sandstone

HUBER = {"prior": "huber", "nonnegative": True, "method": "ba-gmres"}


def fan_of(scanner: Scanner) -> FanGeometry:
    return FanGeometry(
        angles_rad=np.radians(scanner.degrees),
        bins=scanner.bins,
        center=scanner.center,
        source_origin=scanner.source,
        source_detector=scanner.source,
    )


def by_rtk(lines: np.ndarray, scanner: Scanner, slices: range) -> tuple[np.ndarray, float]:
    """The images, and the seconds of one core. RTK turns about y, from a source on +z."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(1)
    orbit, width = RTK.ThreeDCircularProjectionGeometry.New(), scanner.bins
    for degrees in scanner.degrees:
        orbit.AddProjection(scanner.source, scanner.source, float(degrees))
    views = itk.image_from_array(np.ascontiguousarray(lines.transpose(1, 0, 2)))
    views.SetOrigin([-scanner.center, -scanner.middle_row, 0.0])
    volume = itk.image_from_array(np.zeros((width, len(slices), width), np.float32))
    volume.SetOrigin([(1 - width) / 2, slices.start - scanner.middle_row, (1 - width) / 2])
    method = RTK.FDKConeBeamReconstructionFilter[type(volume)].New()
    method.SetInput(0, volume)
    method.SetInput(1, views)
    method.SetGeometry(orbit)
    start = time.process_time()
    method.Update()
    seconds = time.process_time() - start
    return itk.array_from_image(method.GetOutput()).transpose(1, 0, 2), seconds


def against_rtk() -> None:
    scanner = Scanner(320, 96, np.arange(240) * 1.5, 10, 0.8, -40)
    lines, slices = counted(scanner.scan(foam(320, 96, 3, 400), fine=1), 2e4), range(96)
    cone, times = ConeGeometry.of(fan_of(scanner), 96, scanner.middle_row), []
    for _ in range(3):
        start = time.process_time()
        ours = fdk(ConeProjector(cone), RampFilter(cone), lines, 0, slices).transpose(2, 0, 1)
        times.append(time.process_time() - start)
    theirs, seconds = by_rtk(lines, scanner, slices)
    # Where every view sees the voxel.
    seen = replace(cone, radius=cone.radius - 2).disc & (cone.coverage(slices) == 1)[:, None, None]
    apart, ratio = (
        np.linalg.norm((ours - theirs)[seen]) / np.linalg.norm(theirs[seen]),
        seconds / min(times),
    )
    row = [f"{seconds:.1f}", f"{min(times):.2f}", f"{ratio:.0f}", f"{apart:.2%}"]
    table(
        "FDK of 96 slices of 320 pixels from 240 views, on a core (target: 20 times, within 2%)",
        ["RTK, s", "slicerecon, s", "Times as fast", "Images differ by", ""],
        [[*row, verdict(ratio >= 20 and apart < 0.02)]],
    )


def real_slab(first: int) -> None:
    """Prints the seconds a slice of each stage, and the peak of memory. It runs in its own process.

    One stage of each kind is run and timed. The scratch files of its neighbours are links to its
    own, which take as long to read.
    """
    scanner = Scanner(BINS, BINS, np.arange(VIEWS) * 360 / VIEWS)
    discs = np.array([(0.3, x, y, 0, r) for _, x, y, r in sandstone(0)[1:]])
    sample = replace(foam(BINS, 1, count=1), spheres=discs)
    row = counted(replace(scanner, rows=1).scan(sample, fine=1)[0], 3000)
    geometry = ScanGeometry.fan(1.0, scanner.source, scanner.source, None)
    recipe = Recipe(
        axes=(),
        count=BINS,
        first=first,
        labels=tuple(range(LANES)),
        centers=(scanner.center,) * LANES,
        geometry=replace(geometry, bins=BINS).with_angles(np.radians(scanner.degrees)),
        decisions=(),
        cone=ConeBeam(center=scanner.center, middle_row=scanner.middle_row, attenuation=1e-3),
    )
    stages, seconds = ConeStages(str(Path(f"slab{first}").absolute()), recipe, LANES, HOST), []
    Path(f"slab{first}/ingest").mkdir(parents=True)
    for kind, spans in stages.slabs.items():
        own = next(span for span in spans if first in span)
        for span in (own, spans[-1]) if len(spans[-1]) < LANES else (own,):
            start = time.process_time()
            is_filter = kind == "filter"
            if is_filter or span is own:
                rows = [row] * len(span)
                for piece in (
                    stages.filter(rows, span) if is_filter else stages.fetch_volume(span)()
                ):
                    write_piece(*piece)
                seconds += [time.process_time() - start] * (span is own)
            else:
                blank = {"shrunk": (len(span), 256, 256), "volume": (BINS, BINS + 2, len(span))}
                for place, shape in zip(stages.pieces(kind, span), blank.values(), strict=True):
                    dtype = np.dtype("<f4" if "shrunk" in place else "<i2")
                    write_piece(place, np.zeros(shape, dtype), dtype)
        for span in spans:
            for place, same in zip(
                stages.pieces(kind, span), stages.pieces(kind, own), strict=True
            ):
                if not Path(place).exists():
                    Path(place).hardlink_to(same)
    start = time.process_time()
    all(stages.fetch_slices(recipe.rows, lambda _: [Record(row)] * LANES)(Counter()))
    seconds = [value / LANES for value in (*seconds, time.process_time() - start)]
    for _ in range(2):
        start = time.process_time()
        solve_all([row], fan_of(scanner))
    print(*seconds, time.process_time() - start, stage_bytes(recipe))


def real_size() -> None:
    # The slab at a quarter of the height has the mean halo of a whole scan.
    code = f"from benchmarks.cone import real_slab; real_slab({BINS // 4})"
    root, unit = (
        f"import sys; sys.path.insert(0, {str(Path(__file__).parents[1])!r}); ",
        fft_seconds(),
    )
    child, peak = psutil.Popen([sys.executable, "-c", root + code], stdout=subprocess.PIPE), 0
    while child.poll() is None:
        peak = max(peak, child.memory_info().rss)
        time.sleep(0.1)
    *seconds, stated = map(float, child.stdout.read().split())
    ffts = np.array(seconds) / min(unit, fft_seconds())
    sizes = (f"{size / 1e9:.1f}" for size in (peak, stated))
    is_met = ffts.sum() <= 600 and peak < 3e9
    rows = [[*(f"{value:.0f}" for value in (*ffts, ffts.sum())), *sizes, verdict(is_met)]]
    table(
        f"FFTs a slice, from one slab of {LANES} in a cone of 10 degrees, at real size, "
        "without reading and correcting the input (target: 600, and 3 GB)",
        ["Filter", "FDK", "To fans", "Default solve", "All", "Peak GB", "Planned GB", ""],
        rows,
    )


def errors() -> None:
    width, rows = 128, []
    # Two thirds of the way from the middle to the detector's end.
    sample, slices = foam(width, width, 7), range(19, 23)
    truth, axis = sample.images(width, slices), np.arange(width) - (width - 1) / 2
    disc = np.hypot(axis, axis[:, None]) < 0.47 * width

    def error(lines: np.ndarray, options: dict) -> float:
        found = slicerecon.reconstruct(lines, quiet=True, **options)["reconstruction"].values
        return float(np.linalg.norm((found - truth)[:, disc]) / np.linalg.norm(truth[:, disc]))

    for name, half_angle in [(n, a) for n in ("Full turn", "Short scan") for a in (2.5, 5, 10, 15)]:
        span = 360 if name == "Full turn" else 184 + 2 * half_angle
        scanner = Scanner(width, width, np.arange(math.ceil(span / 1.2)) * 1.2, half_angle, 1.3)
        lines, ideal = (
            counted(b, 3000) for b in (scanner.scan(sample), scanner.as_true_fans(sample, slices))
        )
        given = scanner.options | {"center": scanner.center}
        fans, cone = given | {"geometry": "fan"}, given | {"middle_row": scanner.middle_row}
        best = [error(ideal, fans | more) for more in ({}, HUBER)]
        ratios = [
            error(lines, cone | more | {"slices": slices}) / b
            for more, b in zip(({}, HUBER), best, strict=True)
        ]
        plain = error(lines, fans | {"slices": slices}) / best[0]
        judged = verdict(ratios[0] <= 1.15 and ratios[1] <= 1.3) if half_angle <= 10 else ""
        rows.append([name, half_angle, *(f"{r:.2f}" for r in (plain, *ratios)), judged])
    table(
        "Error over that of true fan scans (target, up to 10 degrees: 1.15, and 1.3 with Huber)",
        ["", "Degrees to each side", "As fans", "Default", "Huber", ""],
        rows,
    )


def instructions() -> None:
    from .gpu import ARCHITECTURES, disassembled, inner_loop

    names, rows = ("cone_back", "cone_forward", "cone_difference"), []
    for architecture in ARCHITECTURES:
        code = disassembled(SOURCE, architecture)
        rows.append([architecture, *(f"{inner_loop(code[n]).total() / EACH:.1f}" for n in names)])
    table("CUDA instructions a voxel and view", ["", *names], rows)


def run() -> None:
    warnings.simplefilter("ignore")
    against_rtk()
    real_size()
    errors()
    instructions()
