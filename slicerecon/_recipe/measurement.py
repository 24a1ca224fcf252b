"""Deciding how a detector's values become line integrals, and which frames are used."""

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np

from .._corrections.chain import Corrections, Repairs, line_integrals
from .._corrections.fields import Fields, transmission
from .._errors import SliceReconError
from .._formats.stack import Stack
from .._settings import ReadingSettings, select
from .._text import counted, spans_text
from . import bad_frames
from .frames import Frames, is_declined, mean_fields
from .recipe import Journal
from .sample import Gather, read_rows, sample_rows
from .signal import air_profile, judge_air, judge_signal
from .survey import Survey


@dataclass(frozen=True)
class Sample:
    """Some detector rows, each array as (row, frame, bin)."""

    rows: list[int]
    data: np.ndarray
    flats: np.ndarray | None
    darks: np.ndarray | None

    @classmethod
    def of(cls, frames: Frames, rows: list[int], gather: Gather | None) -> "Sample":
        flats, darks = (
            read_rows(part, rows) if part else None for part in (frames.flats, frames.darks)
        )
        return cls(rows, read_rows(frames.data, rows, gather), flats, darks)

    def of_rows(self, part: slice) -> "Sample":
        flats, darks = (
            None if array is None else array[part] for array in (self.flats, self.darks)
        )
        return Sample(self.rows[part], self.data[part], flats, darks)


@dataclass(frozen=True)
class Measurement:
    """As in a recipe."""

    views: tuple[int, ...]
    darks: tuple[int, ...]
    flats: tuple[tuple[int, ...], ...]
    corrections: Corrections

    def fields(self, sample: Sample) -> Fields:
        flats, darks = (
            None if a is None else Stack.of("", a) for a in (sample.flats, sample.darks)
        )
        return mean_fields(flats, darks, self.flats, self.darks, self.corrections.mends_pixels)

    def transmissions(self, sample: Sample) -> np.ndarray:
        """Of all the sample's frames, unrepaired, and with one flat field for the whole scan."""
        fields = self.fields(sample).steady()
        rows = enumerate(sample.data)
        return np.array([transmission(raw, fields.of_rows(row), None) for row, raw in rows])

    def sinograms(self, sample: Sample, repairs: Repairs) -> list[np.ndarray]:
        """With their air as it was measured."""
        fields, views = self.fields(sample), list(self.views)
        return [
            line_integrals(raw[views], 0, fields.of_rows(row), self.corrections, repairs)
            for row, raw in enumerate(sample.data)
        ]


def decide_measurement(
    found: Survey, settings: ReadingSettings, journal: Journal, gather: Gather | None
) -> tuple[Measurement, dict[int, np.ndarray]]:
    """And the sample's sinograms, by row."""
    sample = Sample.of(found.frames, sample_rows(found.frames.data), gather)
    signal, how = _signal(found, sample, settings)
    # A file's fields have been applied already to what is not counts.
    uses_fields = signal == "counts" or (signal == "transmission" and settings.flat is not None)
    sample = sample if uses_fields else replace(sample, flats=None, darks=None)
    used = [
        f"; {counted(stack.shape[1], kind)} from {stack.name}" if stack else f"; no {kind} field"
        for kind, stack in (("flat", found.frames.flats), ("dark", found.frames.darks))
        if signal == "counts"
    ]
    journal.record("Signal", f"{signal} ({how}){''.join(used)}")
    mends = settings.repair == "auto" and signal != "attenuation"
    chosen = _choose_frames(
        found, sample, settings, Corrections(signal, mends_pixels=mends), journal
    )

    repairs: Repairs = Counter()
    sinograms = chosen.sinograms(sample, repairs)
    among = f"in the {counted(len(sample.rows), 'row')} looked at; all are filled in"
    if repairs["zingers"]:
        journal.record("Zingers", f"{repairs['zingers']:,} {among}")
    if repairs["stuck"]:
        journal.record("Stuck pixels", f"{repairs['stuck'] // len(chosen.views):,} {among}")
    if signal != "attenuation":
        is_normalised = signal == "transmission" or sample.flats is not None
        air, text = judge_air(sinograms, is_normalised)
        journal.record("Air", text)
        if mends and is_normalised and (profile := air_profile(sinograms, air.level)):
            air, rise = replace(air, profile=profile), np.expm1(np.ptp(profile))
            journal.record("Air", f"varies by {rise:.0%} across the detector, and was levelled")
        chosen = replace(chosen, corrections=replace(chosen.corrections, air=air))
    return chosen, dict(zip(sample.rows, sinograms, strict=True))


def _signal(found: Survey, sample: Sample, settings: ReadingSettings) -> tuple[str, str]:
    name, told = found.frames.data.name, (settings.flat, settings.dark)
    if settings.signal == "attenuation" and any(f is not None and not is_declined(f) for f in told):
        raise SliceReconError("--flat and --dark correct counts, but --signal is attenuation")
    if settings.signal != "auto":
        return settings.signal, "from --signal"
    if sample.flats is not None or sample.darks is not None:
        _refuse_corrected(name, sample)
        return "counts", "since there are flat or dark fields"
    if found.source.signal:
        return found.source.signal, "as the format has it"
    judged = judge_signal(sample.data)
    if judged is None and not found.source.named_sinogram:
        raise SliceReconError(
            f"cannot tell whether {name} holds counts, transmission or line integrals, since it "
            "shows no clear air; say which with --signal counts, --signal transmission or "
            "--signal attenuation"
        )
    return judged or "attenuation", "judged by the values; --signal says otherwise"


def _refuse_corrected(name: str, sample: Sample) -> None:
    values = sample.data[len(sample.rows) // 2]
    if sample.flats is None or values.dtype.kind != "f" or not np.isfinite(values).any():
        return
    brightest = np.percentile(values[np.isfinite(values)], 99)
    beam = np.median(np.nan_to_num(sample.flats))
    if 0 < brightest < min(20, 0.01 * beam):
        raise SliceReconError(
            f"the values of {name} reach {brightest:.3g} but the flat field is {beam:.5g}, so they "
            "may be corrected already; say what they are with --signal"
        )


def _choose_frames(
    found: Survey, sample: Sample, settings: ReadingSettings, plain: Corrections, journal: Journal
) -> Measurement:
    def leave_out(kind: str, count: int, kept: list[int], why: str) -> None:
        if left := sorted(set(range(count)) - set(kept)):
            journal.record("Left out", f"{kind}{'s' * (len(left) > 1)} {spans_text(left)}, {why}")

    count, darks, groups, offset = sample.data.shape[1], [], {}, np.zeros(1)
    if sample.darks is not None:
        patches, lit = map(
            bad_frames.as_patches, (sample.darks, sample.data[:, :: count // 16 + 1])
        )
        darks = list(range(len(patches)))
        darks = (
            bad_frames.good_darks(patches, np.percentile(lit, 95)) if plain.mends_pixels else darks
        )
        leave_out("dark", len(patches), darks, "far brighter than the other darks")
        offset = patches[darks].mean(axis=0)
    if sample.flats is not None:
        patches = bad_frames.as_patches(sample.flats) - offset
        groups = bad_frames.flat_groups(patches, found.frames.flat_places, count)
        if plain.mends_pixels:
            sifted = {
                place: bad_frames.good_flats(patches, group) for place, group in groups.items()
            }
            groups = {place: group for place, group in sifted.items() if group}
        kept = [flat for group in groups.values() for flat in group]
        leave_out("flat", len(patches), kept, "unlike the other flats")
    chosen = Measurement((), tuple(darks), tuple(map(tuple, groups.values())), plain)

    spans = settings.skip_views.split(",") if settings.skip_views else []
    skipped = {
        view for span in spans for view in select(span, count, "--skip-views", "projections")
    }
    views = [view for view in range(count) if view not in skipped]
    leave_out("view", count, views, "from --skip-views")
    if not views:
        raise SliceReconError(f"--skip-views leaves none of the {count} projections")
    if plain.mends_pixels:
        wanted = replace(sample, data=sample.data[:, views])
        patches = bad_frames.as_patches(chosen.transmissions(wanted))
        bad = {views[place] for place in bad_frames.bad_views(patches, found.angles_rad[views])}
        leave_out(
            "view",
            count,
            sorted(set(range(count)) - bad),
            "with no beam or unlike the views nearby",
        )
        views = [view for view in views if view not in bad]
    times = tuple(
        (np.searchsorted(views, list(groups)) - 0.5 + 1e-6 * np.arange(len(groups))).tolist()
    )
    if len(groups) > 1:
        places = ", ".join(f"{place:g}" for place in list(groups)[:8]) + " ..." * (len(groups) > 8)
        journal.record("Flats", f"interpolated between those taken after {places} views")
    return replace(chosen, views=tuple(views), corrections=replace(plain, flat_times=times))
