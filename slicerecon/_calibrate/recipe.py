"""The recipe: all that was decided about an input. It is printed, stored and resumed."""

import json
from dataclasses import asdict, dataclass, field, replace

from .._common.listener import WARNING, Decision
from .._common.text import Attributes, frozen
from .._io.versions import stored_simulation
from .._preprocess.binning import Binning
from .._preprocess.chain import correction_as_json, correction_from_json
from .._preprocess.correction import Correction
from .._preprocess.shifts import Shifts
from .._projectors.arrays import HOST, Arrays
from .._projectors.cone.fans import Conversion
from .._projectors.cone.geometry import ConeGeometry
from .._scan_geometry import ScanGeometry
from .._settings import SimulationSettings
from .._solvers.coupling import AxialFilter
from .._solvers.tuning import Tuning
from .migration import upgraded


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """Which of a file's frames are used, what their values are, and how they are corrected."""

    # counts, transmission or attenuation.
    signal: str = "attenuation"
    # Projections, darks, and flats for each time that has some.
    views: tuple[int, ...] = ()
    darks: tuple[int, ...] = ()
    flats: tuple[tuple[int, ...], ...] = ()
    # Whether zingers are left out of the means of those.
    dezinger_flats: bool = False
    steps: tuple[Correction, ...] = ()

    @property
    def binning(self) -> tuple[int, int]:
        """How many rows, and how many bins, are averaged."""
        return next(((s.tall, s.wide) for s in self.steps if isinstance(s, Binning)), (1, 1))

    @property
    def shifts(self) -> Shifts | None:
        return next((step for step in self.steps if isinstance(step, Shifts)), None)


@dataclass(frozen=True, kw_only=True)
class ConeBeam:
    """How a cone's corrected rows become the sinograms of its slices. Places are after binning."""

    center: float
    middle_row: float
    # A row's height over a bin's width.
    aspect: float = 1.0
    is_truncated: bool = False
    # The object's usual attenuation per pixel.
    attenuation: float = 0.0
    # Whether FDK's images are stored too, for `--method fbp`.
    keeps_fdk: bool = False


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Every decision about an input, from which any worker makes the same sinograms."""

    # The role of each axis of the input's array.
    axes: tuple[str, ...]
    # The input's slices, after any binning; then the first of those wanted.
    count: int
    first: int
    # For each slice wanted: the number that it goes by, and its centre.
    labels: tuple[int, ...]
    centers: tuple[float, ...]
    # Of the corrected scan.
    geometry: ScanGeometry
    decisions: tuple[Decision, ...]
    truth_shape: tuple[int, int] | None = None
    # How the scan was made from an image volume, or is to be.
    simulation: SimulationSettings | None = None
    # The grid of pixels that the object is made of, where the scan is a simulation's, whole.
    object_shape: tuple[int, int] | None = None
    # It has no views where the input is that volume.
    measurement: Measurement = field(default_factory=Measurement)
    # As `--center` counts them: before any crop, roll or binning. A simulation has none.
    input_centers: tuple[float, ...] = ()
    # Whether wanted slices reach past the detector, once a sample is seen. No image depends on it.
    is_truncated: bool | None = None
    # Of all the input, where a job asks for it, and whether `--tuning auto` takes it.
    tuning: Tuning | None = None
    is_one_volume: bool = False
    # Whether neighbouring slices of the raw input are alike, if that was measured.
    are_neighbours_alike: bool | None = None
    couplings: tuple[AxialFilter, ...] = ()
    cone: ConeBeam | None = None

    def conversion(self, arrays: Arrays = HOST) -> Conversion:
        """Build the conversion from cone rows to fans. The recipe must have a cone."""
        beam = self.cone
        assert beam is not None
        fan = replace(self.geometry.of_slice, center=beam.center)
        cone = ConeGeometry.of(fan, self.count, beam.middle_row, beam.aspect)
        return Conversion(cone, beam.is_truncated, beam.attenuation, arrays)

    @property
    def corrected_rows(self) -> range:
        """The corrected rows that go into its slices: their own, and in a cone many more."""
        return self.conversion().rows_for(self.rows) if self.cone else self.rows

    @property
    def rows(self) -> range:
        return range(self.first, self.first + len(self.labels))

    def narrowed(self, rows: range) -> "Recipe":
        """Restrict the recipe to these of its slices."""
        part = slice(rows.start - self.first, rows.stop - self.first)
        each: Attributes = {
            n: getattr(self, n)[part] for n in ("labels", "centers", "input_centers")
        }
        return replace(self, first=rows.start, **each)

    @property
    def to_simulate(self) -> SimulationSettings | None:
        """The simulation, if the input is an image volume."""
        return None if self.measurement.views else self.simulation

    @property
    def warnings(self) -> list[str]:
        return [text for topic, text in self.decisions if topic == WARNING]

    def as_json(self) -> Attributes:
        values = asdict(self)
        del values["simulation"]
        values["geometry"] = scan_attributes(self.geometry, self.simulation)
        values |= {"angles_rad": self.geometry.angles_rad, "bins": self.geometry.bins}
        values["measurement"]["steps"] = list(map(correction_as_json, self.measurement.steps))
        return dict(json.loads(json.dumps(values)))

    @classmethod
    def from_json(cls, stored: Attributes) -> "Recipe":
        values = frozen(upgraded(stored))
        stated, measurement = values["geometry"], frozen(values["measurement"])
        geometry = ScanGeometry(angles_rad=values.pop("angles_rad"), bins=values.pop("bins"))
        measurement["steps"] = tuple(map(correction_from_json, measurement["steps"]))
        values["geometry"] = geometry.with_attributes(stated)
        values["measurement"] = Measurement(**measurement)
        values["decisions"] = tuple(Decision(*decision) for decision in values["decisions"])
        values["tuning"] = _tuning(values.get("tuning"))
        values["couplings"] = tuple(
            AxialFilter(tuple(map(tuple, c["taps"])), c["keeps_edges"], _tuning(c["tuning"]))
            for c in values.get("couplings", ())
        )
        values["cone"] = values.get("cone") and ConeBeam(**values["cone"])
        return cls(**values, simulation=stored_simulation(stated))


def _tuning(stored: Attributes | None) -> Tuning | None:
    return Tuning(**frozen(stored)) if stored else None


def scan_attributes(geometry: ScanGeometry, simulation: SimulationSettings | None) -> Attributes:
    """Return the attributes in which a store records a scan's geometry and simulation."""
    made = {"simulation": json.dumps(asdict(simulation))} if simulation else {}
    return geometry.as_attributes() | made
