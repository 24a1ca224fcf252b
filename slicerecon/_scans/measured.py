"""From a source with angles to a scan."""

import os
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import SliceReconError
from .._settings import ReadingSettings, flag, select
from .._text import counted, shape_text
from . import corrections
from .angles import Spread, in_radians
from .axes import SCAN, arranged, scan_axes
from .centering import contrast, find_axis
from .readers import open_source
from .scan import Record, Scan, Surroundings, digest, geometry_of
from .source import Angles, Source
from .spool import Slices
from .stack import SLAB_BYTES, Stack
from .stripes import remove_stripes

# Decisions rest on the same few slices whichever are wanted, so --slices changes no image.
_SAMPLE = 16
_SAMPLE_BYTES = 2**27
_WIDEST_SEARCH = 128
_CHANGING_VALUES = ("angles", "axes", "flat", "dark", "signal", "rings")


def measured_scan(
    source: Source,
    angles: Angles | Spread,
    settings: ReadingSettings,
    span: str | None,
    around: Surroundings,
    repair: bool,
) -> Scan:
    """With `repair` off, a dataset of `sinogram` and `angle` is taken just as it is."""
    say = around.listener.note
    roles, how = scan_axes(source, settings.axes, angles if isinstance(angles, Angles) else None)
    frames = arranged(source.data, roles, SCAN)
    fields = {kind: _field(kind, source, settings, roles) for kind in ("flat", "dark")}
    data, angles = _projections(source, frames, angles, fields)
    fields = {
        kind: None if _is_none(getattr(settings, kind)) else own for kind, own in fields.items()
    }
    angles_rad, about_angles = in_radians(angles, settings.angle_units)
    count, views, bins = data.shape
    say(f"Scan: {counted(count, 'slice')}, {counted(views, 'view')}, {counted(bins, 'bin')}")
    say(f"Axes: {', '.join(filter(None, roles))} ({how})")
    say(f"Angles: {about_angles}")
    facts = _facts(source, settings)
    geometry_of(angles_rad, bins, facts)
    if facts.get("geometry") == "fan":
        say(
            f"Geometry: fan beam, source to axis {facts['source_origin']:g}, to detector "
            f"{facts['source_detector']:g}, bin {facts['pixel_size']:g} "
            f"{facts.get('length_unit', '')}".rstrip()
        )

    as_it_is = source.is_scan_dataset and not repair
    as_it_is &= not any(name in settings._changed() for name in _CHANGING_VALUES)
    rows = select(span, count)
    own = _Measured(source, data, angles_rad, fields, facts, settings, rows, around, as_it_is)
    # Workers read a slice at a time, so a chunk of many slices would be read over and over.
    direct = as_it_is and (data.chunks[0] <= 16 or data.nbytes <= SLAB_BYTES // 8)
    return Scan(
        count=count,
        rows=rows,
        labels=(np.arange(count) if source.labels is None else source.labels)[rows],
        angles_rad=angles_rad,
        bins=bins,
        facts=facts,
        records=own.records,
        centers=own.centers,
        fingerprint=lambda: digest(
            angles_rad,
            own.per_slice("noise_norm"),
            own.per_slice("center"),
            np.array(data.shape) if direct and source.store else data,
            *fields.values(),
        ),
        truth_shape=(source.truth.shape[1], source.truth.shape[2]) if source.truth else None,
        store=source.store if direct else None,
    )


class _Measured:
    def __init__(
        self,
        source: Source,
        data: Stack,
        angles_rad: np.ndarray,
        fields: dict[str, Stack | None],
        facts: dict[str, Any],
        settings: ReadingSettings,
        rows: range,
        around: Surroundings,
        as_it_is: bool,
    ) -> None:
        self._source, self._data, self._angles, self._fields = source, data, angles_rad, fields
        self._facts, self._settings, self._rows, self._around = facts, settings, rows, around
        self._as_it_is, self._say = as_it_is, around.listener.note
        self._raw = Slices(data, around.scratch, around.listener)

    def records(self) -> Iterator[Record]:
        noise, truth = self.per_slice("noise_norm"), self._source.truth
        truths = Slices(truth, self._around.scratch, self._around.listener) if truth else None
        repaired = 0
        for row in self._rows:
            sinogram, count = self._sinogram(row)
            repaired += count
            if self._settings.rings:
                sinogram = remove_stripes(sinogram)
            known = np.nan if noise is None else float(noise[row])
            yield Record(
                sinogram, known, None if truths is None else truths[row], self._open_beam(row)
            )
        if repaired:
            self._say(
                f"Repaired: {counted(repaired, 'value')} that were dead, NaN or below the dark"
            )

    def _open_beam(self, row: int) -> np.ndarray | None:
        if self._source.open_beam:
            return self._source.open_beam.read(0, slice(row, row + 1))[0]
        if self._as_it_is or self._signal != "counts":
            return None
        flat, dark = self._means
        if flat is None:
            return np.full(self._data.shape[2], self._air.counts if self._air else 1, np.float32)
        return flat[row] - (0 if dark is None else dark[row])

    def centers(self) -> np.ndarray:
        count, _, bins = self._data.shape
        told, stored = self._settings.center, self.per_slice("center")
        if isinstance(told, float):
            centers = np.full(count, told)
        elif isinstance(told, tuple):
            if len(told) not in (count, len(self._rows)):
                raise SliceReconError(
                    f"center has {len(told)} values but the scan has {counted(count, 'slice')}"
                )
            centers = np.empty(count)
            centers[slice(None) if len(told) == count else self._rows] = told
        elif told is None and self._source.centred:
            centers = np.full(count, (bins - 1) / 2)
        elif told is None and stored is not None and np.isfinite(stored[self._rows]).all():
            centers = stored
        else:
            geometry = geometry_of(self._angles, bins, self._facts)
            axis = find_axis(self._telling_slices(), geometry, count)
            self._say(f"Center: {axis.note}" if axis.sure else f"Warning: the center: {axis.note}")
            return axis.centers[self._rows]
        low, high = centers[self._rows].min(), centers[self._rows].max()
        if not -0.5 <= low <= high <= bins - 0.5:
            raise SliceReconError(
                f"the center, {low if low < 0 else high:g}, is off the detector; --center is a "
                f"column from 0 to {bins - 1}, not an offset from the middle"
            )
        how = "as stored" if told is None else "from --center"
        self._say(f"Center: {low:g}{f' to {high:g}' * bool(high > low)}, {how}")
        return centers[self._rows]

    def per_slice(self, name: str) -> np.ndarray | None:
        values, count = getattr(self._source, name), self._data.shape[0]
        if values is not None and values.size not in (1, count):
            raise SliceReconError(
                f"{name} has {values.size} values but the scan has {count} slices"
            )
        return None if values is None else np.broadcast_to(values, count)

    def _sinogram(self, row: int) -> tuple[np.ndarray, int]:
        """A slice's line integrals, and how many of them were repaired."""
        if self._as_it_is:
            return self._raw[row].astype(np.float32), 0
        sinogram, repaired = self._logged(row)
        if self._air is not None:
            self._air.remove(sinogram)
        return sinogram, repaired

    def _logged(self, row: int) -> tuple[np.ndarray, int]:
        if self._signal == "attenuation":
            sinogram = self._raw[row].astype(np.float32)
        else:
            flat, dark = (None if mean is None else mean[row] for mean in self._means)
            sinogram = corrections.line_integrals(self._raw[row], flat, dark)
        return sinogram, corrections.repair(sinogram)

    def _spread_rows(self, most: int) -> list[int]:
        count = self._data.shape[0]
        return np.unique((np.arange(most) + 0.5) * count // most).astype(int).tolist()

    @cached_property
    def _sample_rows(self) -> list[int]:
        _, views, bins = self._data.shape
        return self._spread_rows(int(np.clip(_SAMPLE_BYTES // (8 * views * bins), 5, _SAMPLE)))

    def _telling_slices(self) -> dict[int, np.ndarray]:
        """The sample's sinograms or, where few of them show an object, others that do."""
        found: dict[int, np.ndarray] = {}
        for rows in (self._sample_rows, self._spread_rows(_WIDEST_SEARCH)):
            for row in rows if len(found) < 3 else ():
                try:
                    sinogram = self._sinogram(row)[0]
                except SliceReconError:
                    # Workers will report a chunk that cannot be read, and solve the others.
                    if not self._as_it_is:
                        raise
                    continue
                if len(found) < len(self._sample_rows) and contrast(sinogram):
                    found[row] = sinogram
        return found

    @cached_property
    def _means(self) -> list[np.ndarray | None]:
        """The flat and the dark field, as (slice, bin)."""
        return [_mean_frame(stack) if stack else None for stack in self._fields.values()]

    @cached_property
    def _signal(self) -> str:
        flat, dark = self._fields.values()
        signal, how = self._settings.signal, "from --signal"
        told = (self._settings.flat, self._settings.dark)
        if signal == "attenuation" and not all(own is None or _is_none(own) for own in told):
            raise SliceReconError("--flat and --dark correct counts, but --signal is attenuation")
        if signal == "auto" and (flat or dark):
            signal, how = "counts", "since there are flat or dark fields"
            self._check_counts()
        elif signal == "auto" and self._source.signal:
            signal, how = self._source.signal, "as the format has it"
        elif signal == "auto":
            judged = corrections.judge_signal([self._raw[row] for row in self._sample_rows])
            if judged is None and not self._source.named_sinogram:
                raise SliceReconError(
                    f"cannot tell whether {self._data.name} holds counts, transmission or line "
                    "integrals, since it shows no clear air; say which with --signal counts, "
                    "--signal transmission or --signal attenuation"
                )
            signal, how = judged or "attenuation", "judged by the values; --signal says otherwise"
        if signal == "transmission" and self._settings.flat is None:
            # The file's own fields have been applied already.
            self._fields = dict.fromkeys(self._fields)
        used = [
            f"; {counted(stack.shape[1], kind)} from {stack.name}"
            if stack
            else f"; no {kind} field"
            for kind, stack in self._fields.items()
            if signal == "counts"
        ]
        self._say(f"Signal: {signal} ({how}){''.join(used)}")
        return signal

    def _check_counts(self) -> None:
        flat, row = self._means[0], self._sample_rows[len(self._sample_rows) // 2]
        values = self._raw[row]
        if flat is None or values.dtype.kind != "f" or not np.isfinite(values).any():
            return
        brightest, beam = np.percentile(values[np.isfinite(values)], 99), np.nanmedian(flat)
        if 0 < brightest < min(20, 0.01 * beam):
            raise SliceReconError(
                f"the values of {self._data.name} reach {brightest:.3g} but the flat field is "
                f"{beam:.5g}, so they may be corrected already; say what they are with --signal"
            )

    @cached_property
    def _air(self) -> corrections.Air | None:
        if self._signal == "attenuation":
            return None
        normalised = self._signal == "transmission" or self._fields["flat"] is not None
        air = corrections.Air([self._logged(row)[0] for row in self._sample_rows], normalised)
        if air.note:
            self._say(f"Air: {air.note}")
        return air


def _projections(
    source: Source, frames: Stack, angles: Angles | Spread, fields: dict[str, Stack | None]
) -> tuple[Stack, Angles]:
    """The projections among the frames, and their angles. Flats and darks go into `fields`."""
    key = source.image_key
    if key is not None:
        if not (key == 0).any():
            raise SliceReconError(f"the image_key of {frames.name} marks no frame as a projection")
        for kind, value in (("flat", 1), ("dark", 2)):
            if fields[kind] is None and (key == value).any():
                fields[kind] = frames.taken(np.flatnonzero(key == value), axis=1)
        frames = frames.taken(np.flatnonzero(key == 0), axis=1)
        if isinstance(angles, Angles) and len(angles.values) == len(key):
            angles = replace(angles, values=angles.values[key == 0])
    views = frames.shape[1]
    if isinstance(angles, Spread):
        return frames, angles.over(views)
    if len(angles.values) != views:
        raise SliceReconError(
            f"{angles.origin} has {len(angles.values)} values but the scan has {views} projections "
            f"({frames.name}, {shape_text(source.data.shape)}); {_advice(angles.values, views)}"
        )
    return frames, angles


def _advice(values: np.ndarray, views: int) -> str:
    moving = np.flatnonzero(np.abs(np.diff(values)) > 1e-3 * np.ptp(values) / len(values))
    if moving.size and moving[-1] - moving[0] + 2 == views:
        first, last = moving[0], moving[-1] + 1
        return (
            "the repeats at its ends may belong to flats and darks: keep values "
            f"{first + 1} to {last + 1}, or, if those are evenly spaced, give "
            f"--angles {values[first]:.4g}:{values[last]:.4g} --endpoint"
        )
    return "give one angle a projection with --angles, or name the axes with --axes"


def _field(
    kind: str, source: Source, settings: ReadingSettings, roles: tuple[str, ...]
) -> Stack | None:
    """The flat or dark frames, as (slice, frame, bin)."""
    given, stack = getattr(settings, kind), getattr(source, kind)
    if _is_none(given):
        return None
    if isinstance(given, str | os.PathLike) and not Path(given).exists():
        stack = (
            source.arrays.get(str(given).strip("/")) or open_source(given, ReadingSettings()).data
        )
    elif given is not None:
        stack = open_source(given, ReadingSettings()).data
    if stack is None:
        return None
    sizes = dict(zip(roles, source.data.shape, strict=True))
    frame = [role for role in roles if role in ("slice", "detector") and sizes[role] != 1]
    lengths = tuple(size for size in stack.checked().shape if size != 1)
    in_place = [role for role in roles if role in frame or role == "angle"]
    for order in (frame, in_place, ["angle", *frame]):
        pairs = zip(order, lengths, strict=False)
        if len(order) == len(lengths) and all(r == "angle" or sizes[r] == n for r, n in pairs):
            return arranged(stack.reshaped(lengths), order, SCAN)
    raise SliceReconError(
        f"the {kind} field, {stack.name}, is {shape_text(stack.shape)} but a projection is "
        f"{shape_text([sizes[role] for role in frame])}; give the right one with {flag(kind)}"
    )


def _is_none(given: Any) -> bool:
    return isinstance(given, str) and given.lower() == "none"


def _mean_frame(frames: Stack) -> np.ndarray:
    total, count = np.zeros((2, frames.shape[0], frames.shape[2]))
    for slab in frames.slabs(1):
        for frame in slab.transpose(1, 0, 2):
            total += np.nan_to_num(frame, posinf=0, neginf=0)
            count += np.isfinite(frame)
    with np.errstate(invalid="ignore"):
        return (total / count).astype(np.float32)


def _facts(source: Source, settings: ReadingSettings) -> dict[str, Any]:
    names = ("pixel_size", "geometry", "source_origin", "source_detector")
    told = {name: value for name, value in settings._changed().items() if name in names}
    facts = {name: value for name, value in source.facts.items() if value is not None} | told
    if told.get("pixel_size", source.facts.get("pixel_size")) != source.facts.get("pixel_size"):
        facts.pop("voxel_size", None)
        facts.pop("length_unit", None)
    distances = [name for name in names[2:] if name in told]
    if distances and facts.setdefault("geometry", "fan") != "fan" and "geometry" in told:
        raise SliceReconError(f"{flag(distances[0])} is for a fan beam, but --geometry is parallel")
    if distances:
        facts["geometry"] = "fan"
    if facts.setdefault("geometry", "parallel") == "parallel":
        return {name: value for name, value in facts.items() if name not in names[2:]}
    if missing := [flag(name) for name in names[2:] if name not in facts]:
        raise SliceReconError(
            f"a fan beam needs {' and '.join(missing)}, in the unit of --pixel-size"
        )
    return {"pixel_size": 1.0} | facts
