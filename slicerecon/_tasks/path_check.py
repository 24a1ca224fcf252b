"""A tiny block through a GPU's whole path, held to the CPU's result before any work is taken."""

from collections import Counter

import numpy as np

from .._calibrate.frames import Frames
from .._calibrate.reader import RowReader
from .._calibrate.recipe import Measurement
from .._errors import SliceReconError
from .._geometry import ParallelGeometry, half_turn
from .._io.stack import Stack
from .._preprocess.air import Air
from .._preprocess.binning import Binning
from .._preprocess.hardening import Hardening
from .._preprocess.logarithm import Logarithm
from .._preprocess.phase import PhaseRetrieval
from .._preprocess.pixels import BadPixels
from .._preprocess.roll import Roll
from .._preprocess.shifts import Shifts
from .._preprocess.stripes import StripeRemoval
from .._preprocess.zingers import Zingers
from .._projectors.backends import Backend, open_backend
from .._settings import SolverSettings
from .._solvers.algorithm import resolve
from .._store.scans import Record
from .batches import Outcome, SliceInput, Solver
from .memory import NoRoomError
from .turns import Tick, in_turn

_ROWS, _VIEWS, _BINS, _FIELDS = 6, 40, 64, 3
# The steps amplify the devices' different rounding, so this is far above float32's.
_TOLERANCE = 5e-3


def check_whole_path(backend: Backend) -> float:
    """Read, copy, correct, solve and copy back on both devices. Returns how far they differ."""
    # ASTRA's own projectors differ between the devices, and `self_check` holds them.
    projector = "native" if backend.projector == "astra" else backend.projector
    expected = _images(open_backend("cpu", projector))
    try:
        found = _images(Backend(backend.arrays, projector))
    except SliceReconError as failure:
        if isinstance(failure, NoRoomError):
            raise
        # The CPU took the same scan, so the fault is not in that.
        found = np.nan * expected
    error = float(np.linalg.norm(found - expected) / np.linalg.norm(expected))
    if not error < _TOLERANCE:
        raise SliceReconError(
            f"the GPU failed its self-check and will not be used: a small scan's images differ "
            f"from the CPU's by {error:.1e}. Run `slicerecon doctor`, or use --device cpu"
        )
    return error


def _images(backend: Backend) -> np.ndarray:
    arrays, slices = backend.arrays, range(_ROWS // 2)
    geometry = ParallelGeometry(angles_rad=half_turn(_VIEWS), bins=_BINS // 2)
    reader, choices = RowReader(*_scan(), arrays), (resolve(SolverSettings(max_iter=2)),)
    fetched = reader.fetch(slices)

    def solve(tick: Tick) -> list[Outcome]:
        records = [Record(sinogram) for sinogram in reader.correct(fetched, Counter())]
        inputs = SliceInput.all(arrays, records, [geometry] * len(slices), [choices] * len(slices))
        solver = Solver(backend, geometry.shape, np.inf, len(slices), tick)
        return sorted(solver.solve(dict(enumerate(inputs))), key=lambda outcome: outcome.row)

    images = []
    for outcomes, mark in in_turn(backend, solve):
        planes = [outcome.result()[0].image for outcome in outcomes]
        images += [np.array(group) for group in arrays.download(planes, mark)]
    return np.concatenate(images)


def _scan() -> tuple[Frames, Measurement]:
    """Make the counts of a rod off the axis, with a fault and a correction of every kind."""
    random, angles = np.random.default_rng(0), np.array(half_turn(_VIEWS))[:, None]
    across = np.linspace(-1, 1, _BINS) - 0.2 * np.cos(angles + 1)
    widths = np.linspace(0.5, 0.6, _ROWS)[:, None, None]
    counts = random.poisson(20_000 * np.exp(-2 * np.sqrt(np.maximum(widths**2 - across**2, 0))))
    flats = random.poisson(20_000, (_ROWS, _FIELDS, _BINS))
    counts[1, 9, 30], counts[2, :, 20], flats[3, :, 40] = 60_000, 5000, 0
    data, flat, dark = (Stack.of("", (100 + a).astype("u2")) for a in (counts, flats, 0 * flats))
    shifts = tuple(np.resize([0.3, -0.2, 0], _VIEWS).tolist())
    on_rows = (Logarithm(), BadPixels(True), Zingers(1.0), Air(0.01), StripeRemoval())
    on_frames = (Shifts(shifts, shifts), Roll(0.5), PhaseRetrieval(0.2), Binning(2, 2, True))
    return Frames(data, flat, dark), Measurement(
        signal="counts",
        flats=(tuple(range(_FIELDS)),),
        darks=tuple(range(_FIELDS)),
        dezinger_flats=True,
        steps=(*on_rows, *on_frames, Hardening(0.1)),
    )
