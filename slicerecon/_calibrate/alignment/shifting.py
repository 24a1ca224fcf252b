"""Deciding the views' shifts: from a table, from the scan's file, or from the data."""

import itertools
from dataclasses import replace

import numpy as np
import scipy.ndimage

from ..._geometry import is_offset_scan
from ..._preprocess.binning import Binning
from ..._preprocess.chain import in_order
from ..._preprocess.correction import CalibrationSample
from ..._preprocess.shifts import Shifts
from ..._preprocess.stripes import StripeRemoval
from ..._preprocess.zingers import Zingers
from ..._projectors.cone.geometry import ConeGeometry
from ..._solvers.truncation import is_truncated
from ..contrast import quick_contrast
from ..corrected import CorrectedScan, moved
from ..sampling import spread
from ..survey import Survey
from .centering import find_axis
from .matching import RowBand, find_shifts, wiener_filtered, without_moves

# In bins. Shifts whose root mean square is below this do less harm than interpolating for them.
_NEGLIGIBLE = 0.1
# The band that is matched has at most so many bins and rows, after binning, which bounds the time.
_BAND_BINS, _BAND_ROWS = 384, 64
# A smaller scan gives too poor a reconstruction to match its views against.
_FEWEST_VIEWS, _FEWEST_BINS = 16, 24
# Rows are binned with the bins, but only while so many are left to show a shift along the axis.
_FEWEST_BAND_ROWS = 16
# The band lies about the middlemost row that has this share of the best row's contrast.
_RICH_CONTRAST = 0.5
# Truncation is looked for in so many of the band's rows, and so many bins at each edge.
_ROWS_FOR_TRUNCATION, _EDGE_BINS = 4, 3
# An object that shades an edge by less than this share merely grazes it, as a shaken one may.
_GRAZING = 0.3
# In pixels. A file's shifts have a jitter if a second difference is larger than this.
_LEAST_JITTER = 1
# So many runs of three views then tell their signs, if one choice leaves less than this share of
# the roughness that the file's own does. A smaller gain may be noise.
_TRIPLES, _CLEARLY_LESS = 4, 0.85
# In pixels. Interpolation smooths noise, and without this blur would favour any choice that moves.
_ROUGHNESS_BLUR = 1.5
# A file's drift is negated if the drift that is found lies within this share of its negative.
_DRIFT_TOLERANCE = 0.5


def decide_shifts(found: Survey, sample: CalibrationSample, scan: CorrectedScan) -> Shifts | None:
    """Decide the step that moves each view back, or return None if no view needs it."""
    journal, told = sample.journal, sample.settings.shifts
    if isinstance(told, str) and told == "auto":
        table = _from_the_data(sample, scan)
        if table is None:
            journal.warn(
                "--shifts auto found no shifts that settle, so no view is moved. It needs some "
                f"detail, and at least {_FEWEST_VIEWS} views of {_FEWEST_BINS} bins; check --angles"
            )
            return None
        if sample.settings.center is None:
            # What all views share is the centre, which is found next.
            table[:, 0] -= table[:, 0].mean()
        table, how = table * _are_worth_undoing(table), "found from the data"
    elif found.shifts is None or not found.has_sure_shifts:
        return None
    else:
        table, how = (
            found.shifts.values[list(scan.measurement.views)],
            f"from {found.shifts.origin}",
        )
        if told is None:
            if not _are_worth_undoing(table - table.mean(axis=0)).any():
                return None
            signs = _signs(table, sample, scan)
            turned = [
                name for name, sign in zip(("across", "along"), signs, strict=True) if sign < 0
            ]
            table, how = table * signs, f"{how}; --shifts none leaves them"
            if turned:
                how += f". The data shows those {' and '.join(turned)} to have the other sign"
    if not table.any():
        journal.record("Shifts", "the data shows none that matter, so no view is moved")
        return None
    across, along = np.abs(table).max(axis=0)
    journal.record(
        "Shifts", f"up to {across:.2f} bins across the axis and {along:.2f} rows along it, {how}"
    )
    return Shifts.of(table)


def _are_worth_undoing(table: np.ndarray) -> np.ndarray:
    """Tell whether the shifts across are worth undoing, and whether those along are."""
    return np.asarray(np.sqrt(np.mean(table**2, axis=0)) > _NEGLIGIBLE)


def _from_the_data(sample: CalibrationSample, scan: CorrectedScan) -> np.ndarray | None:
    """Find the shifts in the file's pixels, about the given centre or else a rough one."""
    geometry, height = sample.geometry, sample.height
    if (
        not sample.sinograms
        or len(geometry.angles_rad) < _FEWEST_VIEWS
        or geometry.bins < _FEWEST_BINS
    ):
        return None
    wide = -(-geometry.bins // _BAND_BINS)
    tall = min(wide, max(min(height, scan.most_rows) // _FEWEST_BAND_ROWS, 1))
    # A large band takes half as many rows, which are one pass of the kernels.
    count = min(_BAND_ROWS // min(wide, 2), min(height, scan.most_rows) // tall)
    is_cone = geometry.beam == "cone"
    middle = sample.middle_row if is_cone else _richest_row(sample)
    first = int(np.clip(round(middle / tall - count / 2), 0, height // tall - count))
    steps = [s for s in scan.measurement.steps if not isinstance(s, Zingers | StripeRemoval)]
    if wide > 1:
        steps.append(Binning(tall, wide, False))
    values = np.stack(list(scan.sinograms(in_order(steps), [range(first, first + count)])), axis=1)
    if not np.isfinite(values).all():
        return None
    center = sample.settings.center
    if isinstance(center, float):
        center -= scan.frames.first_bin
    else:
        center = float(find_axis(sample.sinograms, geometry.of_slice, height).centers[int(middle)])
    fan = replace(geometry.binned(wide).of_slice, center=(center + 0.5) / wide - 0.5)
    cone = ConeGeometry.of(fan, count, (middle + 0.5) / tall - 0.5 - first, is_cone * tall / wide)
    profile = values.mean(axis=(0, 1))
    edges = np.array([profile[:_EDGE_BINS].mean(), profile[-_EDGE_BINS:].mean()])
    truncated = any(
        is_truncated(values[:, row], fan) for row in spread(count, _ROWS_FOR_TRUNCATION)
    )
    truncated &= bool(
        (edges.min() if is_offset_scan(fan) else edges.max()) > _GRAZING * profile.max()
    )
    found = find_shifts(RowBand(values, cone, truncated))
    if found and truncated:
        sample.journal.record(
            "Hint", "the object is wider than the detector, so a slow drift may go unseen"
        )
    return None if found is None else wiener_filtered(*found) * [wide, tall]


def _richest_row(sample: CalibrationSample) -> int:
    """Choose the sample's row of high contrast that is nearest to the middle."""
    shown = {row: quick_contrast(s) for row, s in sample.sinograms.items()}
    rich = [row for row, value in shown.items() if value >= _RICH_CONTRAST * max(shown.values())]
    return min(rich, key=lambda row: abs(row - sample.middle_row))


def _signs(table: np.ndarray, sample: CalibrationSample, scan: CorrectedScan) -> np.ndarray:
    """Find from the data the signs of a file's shifts, which makers do not publish.

    Zeros mean that the frames have been moved back already.
    """
    if len(table) < _FEWEST_VIEWS:
        return np.ones(2)
    # A jitter shows from one view to the next.
    bends = np.abs(np.diff(table, 2, axis=0))
    if bends.max() > _LEAST_JITTER:
        starts = {int(k) for side in bends.T for k in np.argsort(-side)[: _TRIPLES // 2]}
        frames = {view: scan.frame(view) for start in starts for view in range(start, start + 3)}
        choices = [np.array(signs) for signs in (*itertools.product((1, -1), repeat=2), (0, 0))]
        margin = np.ceil(np.abs(table).max(axis=0)).astype(int)
        left = [_roughness(frames, starts, Shifts.of(table * s), margin) for s in choices]
        best = next(k for k, value in enumerate(left) if min(left) >= _CLEARLY_LESS * value)
        return choices[best]
    # A drift shows only against a reconstruction.
    found = _from_the_data(sample, scan)
    if found is None:
        return np.ones(2)
    stated = without_moves(table, np.array(sample.geometry.angles_rad))
    stated, found = (values - values.mean(axis=0) for values in (stated, found))
    is_against = np.sum((found + stated) ** 2, axis=0) < _DRIFT_TOLERANCE**2 * np.sum(
        stated**2, axis=0
    )
    return np.where(is_against, -1, 1)


def _roughness(
    frames: dict[int, np.ndarray], starts: set[int], shifts: Shifts, margin: np.ndarray
) -> float:
    """Sum the variance of the second differences of runs of three frames, once moved back."""
    total = 0.0
    for start in starts:
        height, bins = frames[start].shape
        one, two, three = (moved([shifts], frames[view], view) for view in range(start, start + 3))
        # Edges that were filled in are left out, but never more than half of the frame.
        across, along = np.minimum(margin, (bins // 4, height // 4))
        bend = (one - 2 * two + three)[along : height - along, across : bins - across]
        total += float(scipy.ndimage.gaussian_filter(bend, _ROUGHNESS_BLUR).var())
    return total
