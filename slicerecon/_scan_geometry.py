"""The geometry of a whole scan: what its file states, completed by the flags and the angles."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ._common.text import Attributes
from ._geometry import FanGeometry, Geometry, ParallelGeometry


@dataclass(frozen=True)
class Cone:
    """What a cone beam has beyond the fan in its source's plane."""

    # The detector row that the beam meets squarely, if it is known.
    middle_row: float | None = None
    # A row's height over a bin's width.
    aspect: float = 1.0
    # Whether the maker may have counted that row from the bottom.
    may_count_upwards: bool = False


@dataclass(frozen=True, kw_only=True)
class ScanGeometry:
    """A scan's beam, lengths and angles, with None for what is unknown.

    A reader fills in what its file states, and the survey the rest.
    """

    # parallel, fan or cone. A cone that is taken for fans keeps its `cone`.
    beam: str = "parallel"
    bin_size: float | None = None
    source_origin: float | None = None
    source_detector: float | None = None
    length_unit: str | None = None
    cone: Cone | None = None
    # What is off the central ray, if the centre is not the detector's middle: stage or detector.
    offset_part: str | None = None
    # 1 in a scan store whose sinograms are the fans that were made from a cone's rows.
    from_cone: int | None = None
    # 1 if the frames are mirror images of what the source sees, so that images are flipped back.
    mirror: int | None = None
    # Of an image volume, or of a scan simulated from one: the spacing along (slice, y, x), and
    # the 3 x 4 map from (x, -y, slice, 1) to a place in space, with NIfTI's code for that space.
    voxel_size: tuple[float, ...] | None = None
    affine: tuple[float, ...] | None = None
    affine_code: int | None = None
    angles_rad: tuple[float, ...] = ()
    bins: int = 0

    @classmethod
    def fan(
        cls,
        bin_size: float,
        source_origin: float,
        source_detector: float,
        length_unit: str | None,
        cone: Cone | None = None,
    ) -> Self:
        """Make the geometry of a fan beam, or with `cone` of a cone beam."""
        return cls(
            beam="cone" if cone else "fan",
            bin_size=bin_size,
            source_origin=source_origin,
            source_detector=source_detector,
            length_unit=length_unit,
            cone=cone,
        )

    @property
    def of_slice(self) -> Geometry:
        """The geometry of one slice, with the axis at the detector's middle and a square image."""
        angles, bins, size = self.angles_rad, self.bins, self.bin_size or 1.0
        if self.beam not in ("fan", "cone"):
            return ParallelGeometry(angles_rad=angles, bins=bins, bin_size=size)
        return FanGeometry(
            angles_rad=angles,
            bins=bins,
            bin_size=size,
            source_origin=self.source_origin or 0.0,
            source_detector=self.source_detector or 0.0,
        )

    @property
    def as_fans(self) -> Self:
        """The geometry of the stored sinograms, in which a cone has become fans."""
        converted = replace(self, beam="fan", from_cone=1) if self.beam == "cone" else self
        return replace(converted, cone=None, offset_part=None)

    def with_angles(self, angles_rad: np.ndarray) -> Self:
        return replace(self, angles_rad=tuple(angles_rad.tolist()))

    def binned(self, factor: int) -> Self:
        """Return the geometry after `factor` x `factor` detector pixels are averaged."""
        if factor == 1:
            return self
        return replace(
            self,
            bins=self.bins // factor,
            bin_size=self.bin_size and factor * self.bin_size,
            voxel_size=self.voxel_size and tuple(factor * size for size in self.voxel_size),
            affine=None,
            affine_code=None,
        )

    def as_attributes(self) -> Attributes:
        """Return the attributes that a store records. Its arrays give the angles and bins."""
        values = {stored: getattr(self, name) for stored, (name, _) in _ATTRIBUTES.items()}
        return {
            stored: list(value) if isinstance(value, tuple) else value
            for stored, value in values.items()
            if value is not None
        }

    def with_attributes(self, attributes: Attributes) -> Self:
        """Replace the fields that a store's attributes state."""
        stated = {
            name: convert(attributes[stored])
            for stored, (name, convert) in _ATTRIBUTES.items()
            if attributes.get(stored) is not None
        }
        return replace(self, **stated)


def _numbers(values: list[float]) -> tuple[float, ...]:
    return tuple(map(float, values))


# A store's name for each field, and the field's type.
_ATTRIBUTES: Attributes = {
    "geometry": ("beam", str),
    "pixel_size": ("bin_size", float),
    "source_origin": ("source_origin", float),
    "source_detector": ("source_detector", float),
    "length_unit": ("length_unit", str),
    "from_cone": ("from_cone", int),
    "mirror": ("mirror", int),
    "voxel_size": ("voxel_size", _numbers),
    "affine": ("affine", _numbers),
    "affine_code": ("affine_code", int),
}
