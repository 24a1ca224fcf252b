"""Deciding what a detector's values are, and which of its frames are used."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from .._common.listener import Journal
from .._common.robust import stride
from .._common.text import counted, listed, plural, spans_text
from .._errors import SliceReconError
from .._preprocess.correction import CalibrationSample
from .._settings import ReadingSettings, select
from . import bad_frames
from .frames import is_declined, relative_exposures
from .recipe import Measurement
from .sampling import RawSample
from .signal import FEWEST_COUNTS, judge_signal
from .survey import Survey

# A run of lost views is warned of from this angle and count. Less hardly shows in an image.
_WEDGE_DEGREES, _WEDGE_VIEWS = 6, 4
# Values may be corrected already if this percentile of them is too low for counts, and below this
# share of the flat field. Raw counts would then have come through a thick object in every ray.
_BRIGHT_VALUES, _SHARE_OF_THE_FLAT = 99, 0.01
# Darks are held against the beam: this percentile of the patches of about so many views.
_BEAM_PERCENTILE, _VIEWS_FOR_THE_BEAM = 95, 16
# Fewer saturated pixels than this share are hot ones, which are mended.
_SATURATED_SHARE = 0.02
# In views. It keeps the times rising where all the views between two groups of flats are left out.
_TIE_BREAK = 1e-6


def decide_measurement(
    found: Survey, raw_sample: RawSample, settings: ReadingSettings, journal: Journal
) -> tuple[Measurement, CalibrationSample]:
    """Decide the signal and the frames to use, and gather the evidence for the corrections."""
    signal, how = _signal(found, raw_sample, settings)
    # A file's fields have been applied already to what is not counts.
    uses_fields = signal == "counts" or (signal == "transmission" and settings.flat is not None)
    raw_sample = raw_sample if uses_fields else replace(raw_sample, flats=None, darks=None)
    used = [
        f"; {counted(stack.shape[1], kind)} from {stack.name}" if stack else f"; no {kind} field"
        for kind, stack in (("flat", found.frames.flats), ("dark", found.frames.darks))
        if signal == "counts"
    ]
    journal.record("Signal", f"{signal} ({how}){''.join(used)}")
    if signal == "counts" and found.flats_nearby:
        journal.warn(
            f"these counts have no flat field, though there is {found.flats_nearby}; give the "
            "flats with --flat and the darks with --dark, or give --flat none"
        )
    journal.warn(_of_saturation(raw_sample))
    sample = CalibrationSample(
        settings, journal, found.geometry, found.frames.data.shape[0], signal
    )
    plain = Measurement(signal=signal, dezinger_flats=sample.may_repair)
    chosen, flat_times = _choose_frames(found, raw_sample, settings, plain, journal)
    return chosen, replace(
        sample,
        geometry=found.geometry.with_angles(found.angles_rad[list(chosen.views)]),
        has_flats=bool(chosen.flats),
        flat_times=flat_times,
        exposures=relative_exposures(found.frames, chosen, flat_times),
        is_from_electrons=found.source.is_from_electrons,
        energy_kev=found.source.energy_kev,
        distance_mm=found.source.distance_mm,
    )


def refuse_unmeasured(found: Survey, raw_sample: RawSample) -> NoReturn:
    """Name the reason why no ray of a sample has a line integral."""
    stacks = {
        "projections": raw_sample.data,
        "flat fields": raw_sample.flats,
        "dark fields": raw_sample.darks,
    }
    values = {name: part[np.isfinite(part)] for name, part in stacks.items() if part is not None}
    dark = np.mean(values["dark fields"]) if np.size(values.get("dark fields", [])) else 0
    advice = "check --flat, --dark and --signal"
    if lost := [name for name, part in values.items() if not part.size]:
        cause = f"its {lost[0]} hold only NaN or infinite values"
    elif "flat fields" in values and np.median(values["flat fields"]) <= dark:
        cause = f"its flat fields are no brighter than the dark level, {dark:.5g}"
    else:
        cause = f"its projections are no brighter than the dark level, {dark:.5g}"
    raise SliceReconError(f"{found.frames.data.name} measures nothing, since {cause}; {advice}")


def _of_saturation(raw_sample: RawSample) -> str:
    """Word a warning if the flats are more than the camera can count, or else return ''."""
    if (
        raw_sample.flats is None
        or raw_sample.data.dtype.kind != "u"
        or raw_sample.data.itemsize > 2
    ):
        return ""
    top = np.iinfo(raw_sample.data.dtype).max
    if (share := np.mean(raw_sample.flats == top)) < _SATURATED_SHARE:
        return ""
    return (
        f"{share:.0%} of the flat field is saturated, at {top:,} counts, so the line integrals are "
        "too low; only a scan with a shorter exposure mends that"
    )


def _signal(found: Survey, raw_sample: RawSample, settings: ReadingSettings) -> tuple[str, str]:
    """Decide what the values are, and say how that is known."""
    name, told = found.frames.data.name, (settings.flat, settings.dark)
    if settings.signal == "attenuation" and any(f is not None and not is_declined(f) for f in told):
        raise SliceReconError(
            "--flat and --dark correct counts, but --signal is attenuation; leave them out, or "
            "give --signal counts"
        )
    if settings.signal != "auto":
        return settings.signal, "from --signal"
    if raw_sample.flats is not None or raw_sample.darks is not None:
        _refuse_corrected(name, raw_sample)
        return "counts", "since there are flat or dark fields"
    if found.source.signal:
        return found.source.signal, "as the format has it"
    judged = judge_signal(raw_sample.data, found.source.is_from_electrons)
    if judged is None and not found.source.named_sinogram:
        raise SliceReconError(
            f"cannot tell whether {name} holds counts, transmission or line integrals, since it "
            "shows no clear air; say which with --signal counts, --signal transmission or "
            "--signal attenuation"
        )
    return judged or "attenuation", "judged by the values; --signal says otherwise"


def _refuse_corrected(name: str, raw_sample: RawSample) -> None:
    """Refuse values that come with a flat field, but seem to be divided by it already."""
    values = raw_sample.data[len(raw_sample.rows) // 2]
    if raw_sample.flats is None or values.dtype.kind != "f" or not np.isfinite(values).any():
        return
    brightest = np.percentile(values[np.isfinite(values)], _BRIGHT_VALUES)
    beam = np.median(np.nan_to_num(raw_sample.flats))
    if 0 < brightest < min(FEWEST_COUNTS, _SHARE_OF_THE_FLAT * beam):
        raise SliceReconError(
            f"the values of {name} reach {brightest:.3g} but the flat field is {beam:.5g}, so they "
            "may be corrected already; say what they are with --signal"
        )


def _choose_frames(
    found: Survey,
    raw_sample: RawSample,
    settings: ReadingSettings,
    plain: Measurement,
    journal: Journal,
) -> tuple[Measurement, tuple[float, ...]]:
    """Choose the views, flats and darks. Also returns each group of flats' time, in kept views."""

    def leave_out(kind: str, count: int, kept: list[int], why: str) -> None:
        if left := sorted(set(range(count)) - set(kept)):
            journal.record("Left out", f"{plural(kind, len(left))} {spans_text(left)}, {why}")

    count, darks, groups, offset = raw_sample.data.shape[1], [], {}, np.zeros(1)
    if raw_sample.darks is not None:
        patches = bad_frames.as_patches(raw_sample.darks)
        darks = list(range(len(patches)))
        if plain.dezinger_flats:
            lit = bad_frames.as_patches(raw_sample.data[:, :: stride(count, _VIEWS_FOR_THE_BEAM)])
            darks = bad_frames.good_darks(patches, np.percentile(lit, _BEAM_PERCENTILE))
        leave_out("dark", len(patches), darks, "far brighter than the other darks")
        offset = patches[darks].mean(axis=0)
    if raw_sample.flats is not None:
        patches = bad_frames.as_patches(raw_sample.flats) - offset
        groups = bad_frames.flat_groups(patches, found.frames.flat_places, count)
        if plain.dezinger_flats:
            sifted = {
                place: bad_frames.good_flats(patches, group) for place, group in groups.items()
            }
            groups = {place: group for place, group in sifted.items() if group}
        kept = [flat for group in groups.values() for flat in group]
        leave_out("flat", len(patches), kept, "unlike the other flats")
    chosen = replace(plain, darks=tuple(darks), flats=tuple(map(tuple, groups.values())))

    spans = settings.skip_views.split(",") if settings.skip_views else []
    skipped = {
        view for span in spans for view in select(span, count, "--skip-views", "projections")
    }
    views = [view for view in range(count) if view not in skipped]
    leave_out("view", count, views, "from --skip-views")
    if not views:
        raise SliceReconError(f"--skip-views leaves no view of the scan's {count:,}; skip fewer")
    if plain.dezinger_flats:
        wanted = replace(raw_sample, data=raw_sample.data[:, views])
        patches = bad_frames.as_patches(wanted.transmissions(chosen))
        bad = {views[place] for place in bad_frames.bad_views(patches, found.angles_rad[views])}
        leave_out(
            "view",
            count,
            sorted(set(range(count)) - bad),
            "with no beam or unlike the views nearby; --repair none keeps all",
        )
        journal.warn(_of_lost_views(sorted(bad), views, found.angles_rad))
        views = [view for view in views if view not in bad]
    times = tuple(
        (np.searchsorted(views, list(groups)) - 0.5 + _TIE_BREAK * np.arange(len(groups))).tolist()
    )
    if len(groups) > 1:
        places = listed(f"{place:g}" for place in groups)
        journal.record("Flats", f"interpolated between those taken after {places} views")
    return replace(chosen, views=tuple(views)), times


def _of_lost_views(lost: list[int], views: list[int], angles_rad: np.ndarray) -> str:
    """Word a warning if a run of lost views leaves a missing wedge, or else return ''."""
    runs = np.split(lost, np.flatnonzero(np.diff(np.searchsorted(views, lost)) > 1) + 1)
    run = max(runs, key=len).astype(int)
    step = np.median(np.diff(np.sort(angles_rad[views]))) if len(views) > 1 else 0
    degrees = np.degrees(len(run) * step)
    if len(run) < _WEDGE_VIEWS or degrees < _WEDGE_DEGREES:
        return ""
    cause = "The beam may have gone"
    if run[-1] == views[-1]:
        cause += ", or the scan is still being written"
    return (
        f"views {run[0]}-{run[-1]} are lost, a wedge of {degrees:.0f} degrees. {cause}; "
        "--prior tv --nonnegative makes the most of the rest"
    )
